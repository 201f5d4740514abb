#include "storage/precision.h"

#include <string.h>

/* A row gets an offset if float32 moves a value by more than this share of its deviation. */
#define ROW_TOLERANCE 0x1p-15

/* How far rounding may move a value, as a share of the range of the DUMPY_LONGEST_SHAPE steps
 * around it. Over a quarter of them a range is often small by chance, so 8 times as much is allowed
 * there. */
typedef struct {
    double share;
    double negligible;  /* an error that passes whatever the range */
    double level_error; /* what passes where the values are equal, and so have no shape to lose */
} Tolerance;

static const Tolerance IN_A_RECORDING = {0x1p-14, 0, 0x1p-15}, IN_A_ROW = {0x1p-14, 0, INFINITY};
/* One wide row makes all of SERIES(n) wide in the end, so that takes a worse loss. */
static const Tolerance AT_WORST_IN_A_ROW = {0x1p-9, 0x1p-15, INFINITY};

static bool keeps_shape(const double *values, size_t length, double offset, double share,
                        const Tolerance *tolerance) {
    double low = INFINITY, high = -INFINITY, error = 0;
    for (size_t i = 0; i < length; i++) { /* a gap fails every comparison */
        double wanted = values[i] - offset;
        low = MIN(values[i], low);
        high = MAX(values[i], high);
        error = MAX(fabs((float)wanted - wanted), error);
    }
    return error <= tolerance->negligible ||
           error <= (low < high ? share * (high - low) : tolerance->level_error);
}

/* `error` is at least the largest of any value. Neighbouring stretches share a sample. */
static bool keeps_shapes(const double *values, size_t length, double offset, double error,
                         const Tolerance *tolerance) {
    if (error <= tolerance->negligible) return true;
    double share = tolerance->share;
    for (size_t steps = DUMPY_LONGEST_SHAPE; steps >= DUMPY_LONGEST_SHAPE / 4;
         steps /= 4, share *= 8) {
        size_t size = MIN(steps + 1, length);
        for (size_t first = 0; first < length; first += steps) {
            const double *stretch = values + MIN(first, length - size);
            if (!(error <= share * fabs(stretch[0] - stretch[size - 1])) &&
                !keeps_shape(stretch, size, offset, share, tolerance))
                return false;
        }
    }
    return true;
}

bool recording_needs_float64(const double *values, size_t length, Scratch scratch) {
    bool has_gaps = isnan(kernels->range(values, length).low);
    double error = has_gaps ? INFINITY : kernels->narrow(values, length, 0, 1, scratch.samples);
    return !keeps_shapes(values, length, 0, error, &IN_A_RECORDING);
}

static Moments moments_of(const double *values, size_t length, double *scratch) {
    memcpy(scratch, values, length * sizeof *values);
    return kernels->normalize(scratch, length);
}

/* The median of a few values. It is a float32, so that a zero among them comes back as zero. */
static double usual_level(const double *values, size_t length) {
    enum { FEW = 9 };
    double sorted[FEW];
    for (size_t i = 0; i < FEW; i++) {
        double value = values[(2 * i + 1) * length / (2 * FEW)];
        size_t at = i;
        for (; at > 0 && sorted[at - 1] > value; at--) sorted[at] = sorted[at - 1];
        sorted[at] = value;
    }
    return (float)sorted[FEW / 2];
}

/* Fills the samples, the offset and the exponent. False if a stretch loses its shape even so. */
static bool narrow_row(const double *values, size_t length, Scratch scratch, Header *header) {
    header->offset = 0;
    header->exponent = 0;
    double error = kernels->narrow(values, length, 0, 1, scratch.samples);
    if (error == 0) return true;
    double deviation = moments_of(values, length, scratch.values).deviation;
    if (error > ROW_TOLERANCE * (deviation > 0 ? deviation : 1)) {
        header->offset = values[0];
        if (deviation > 0 && deviation < 0x1p-100) header->exponent = MAX(ilogb(deviation), -1000);
        error =
            kernels->narrow(values, length, header->offset, 1 / unit_of(header), scratch.samples);
    }
    if (header->exponent || keeps_shapes(values, length, header->offset, error, &IN_A_ROW))
        return true;
    /* An outlier inflates the deviation, and so hides what the other samples need. */
    bool will_do = keeps_shapes(values, length, header->offset, error, &AT_WORST_IN_A_ROW);
    double level = usual_level(values, length);
    error = kernels->narrow(values, length, level, 1, (float *)scratch.values);
    if (!keeps_shapes(values, length, level, error, will_do ? &IN_A_ROW : &AT_WORST_IN_A_ROW))
        return will_do;
    header->offset = level;
    memcpy(scratch.samples, scratch.values, length * sizeof(float));
    return true;
}

bool row_needs_float64(const double *values, size_t length, Scratch scratch) {
    Header header;
    double error = kernels->narrow(values, length, 0, 1, scratch.samples);
    return error > AT_WORST_IN_A_ROW.negligible && !narrow_row(values, length, scratch, &header);
}

static Scaling normalizing(Moments moments) {
    float center = (float)moments.mean;
    if (moments.deviation == 0) return (Scaling){center, 0, 0};
    if (moments.deviation < 1e-30 || moments.deviation > 1e30) return NO_SCALING;
    return (Scaling){center, (float)(1 / moments.deviation),
                     (float)((center - moments.mean) / moments.deviation)};
}

void store_row(const double *values, size_t length, double *scratch, Header *header) {
    float *samples = (float *)(header + 1);
    narrow_row(values, length, (Scratch){scratch, samples}, header);
    kernels->widen(samples, length, 1, 0, scratch);
    header->scaling = normalizing(kernels->normalize(scratch, length));
}

void round_as_stored(const dumpy_table *table, double *values, size_t length, Scratch scratch) {
    Header header = {0};
    if (table->wide_rows) return;
    if (holds_recordings(table) ? !recording_needs_float64(values, length, scratch)
                                : narrow_row(values, length, scratch, &header))
        kernels->widen(scratch.samples, length, unit_of(&header), header.offset, values);
}
