#include "storage/precision.h"

#include <string.h>

/* A row gets an offset if float32 moves a value by more than this share of its deviation. */
#define ROW_TOLERANCE 0x1p-15

/* A stored copy of a query is within this share of its deviation, as a root mean square. */
#define COPY_TOLERANCE 0x1p-12

/* How far rounding may move a value, as a share of the range of the DUMPY_LONGEST_SHAPE steps
 * around it. Over a quarter of them a range is often small by chance, so 8 times as much is allowed
 * there. */
typedef struct {
    double share;
    double negligible;  /* an error that passes whatever the range */
    double level_error; /* what passes where the values are equal, and so have no shape to lose */
} Tolerance;

static const Tolerance IN_A_RECORDING = {0x1p-14, 0, 0x1p-15};
/* One wide row makes all of SERIES(n) wide in the end, so that takes a worse loss. */
static const Tolerance IN_A_ROW = {0x1p-9, 0x1p-15, INFINITY};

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

/* Fills the samples, the offset and the exponent, and returns the largest error. Queries repeat
 * this rounding, so it can never change: it is that of every row that any release has stored. */
static double narrow_row(const double *values, size_t length, Scratch scratch, Header *header) {
    header->offset = 0;
    header->exponent = 0;
    double error = kernels->narrow(values, length, 0, 1, scratch.samples);
    if (error == 0) return 0;
    double deviation = moments_of(values, length, scratch.values).deviation;
    if (error <= ROW_TOLERANCE * (deviation > 0 ? deviation : 1)) return error;
    header->offset = values[0];
    if (deviation > 0 && deviation < 0x1p-100) header->exponent = MAX(ilogb(deviation), -1000);
    return kernels->narrow(values, length, header->offset, 1 / unit_of(header), scratch.samples);
}

bool round_row(double *values, size_t length, Scratch scratch) {
    Header header;
    double error = narrow_row(values, length, scratch, &header);
    if (!header.exponent && !keeps_shapes(values, length, header.offset, error, &IN_A_ROW))
        return false;
    kernels->widen(scratch.samples, length, unit_of(&header), header.offset, values);
    return true;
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

bool rounds_to_itself(const double *values, size_t length, Scratch scratch) {
    return kernels->narrow(values, length, 0, 1, scratch.samples) == 0;
}

double round_query(const dumpy_table *table, const double *given, size_t length, Scratch scratch,
                   double *values) {
    if (rounds_to_itself(given, length, scratch)) return 0;
    if (!holds_recordings(table))
        round_row(values, length, scratch);
    else if (!recording_needs_float64(values, length, scratch))
        kernels->widen(scratch.samples, length, 1, 0, values);

    /* Another rounding moves a value by 2^-24 of its distance from an offset, which is 0 or like
     * the values themselves. One that would have lost the shape does not count. */
    Range range = kernels->range(given, length);
    double deviation = moments_of(given, length, scratch.values).deviation;
    double error = fmin(0x1p-22 * fmax(range.high, -range.low),
                        deviation > 0 ? COPY_TOLERANCE * deviation : IN_A_RECORDING.level_error);
    double distance = 2 * kernels->euclidean(given, values, length) + error * sqrt((double)length);
    return !table->normalized ? distance : deviation > 0 ? distance / deviation : 0;
}

static bool is_copy_in(Piece piece, const double *given) {
    const Header *record = piece.record;
    double unit = unit_of(record);
    for (size_t i = 0; i < piece.count; i++) {
        double value = given[i];
        if (!piece.wide) {
            double offset = record->offset,
                   stored = ((const float *)piece.samples)[i] * unit + offset;
            if (stored != (float)((value - offset) * (1 / unit)) * unit + offset) return false;
            continue;
        }
        /* A rewrite may have widened a narrow record, whose offset was its first value or 0. */
        double stored = ((const double *)piece.samples)[i], first = *(const double *)(record + 1);
        if (stored != value && stored != (float)value && stored != (float)(value - first) + first)
            return false;
    }
    return true;
}

bool is_stored_copy(Job *job, const dumpy_table *table, Window window, const double *given) {
    for (uint32_t i = 0; i < window.channel_count; i++)
        for (size_t done = 0; done < window.length;) {
            Spot spot = {window.row, window.channels[i], window.start};
            Piece piece = piece_at(job, table, later(spot, done), window.length - done);
            if (!piece.record || !is_copy_in(piece, given)) return false;
            done += piece.count, given += piece.count;
        }
    return true;
}
