/* Judges what float32 would do to some values, rounds rows and queries alike, and recognises a
 * stored copy of a query. */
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
    double negligible; /* an error that passes whatever the range */
    double flat_error; /* what passes where the values are equal, and so have no shape to lose */
} Tolerance;

static const Tolerance IN_A_RECORDING = {0x1p-14, 0, 0x1p-15};
/* One float64 row makes all of SERIES(n) float64 in the end, so that takes a worse loss. */
static const Tolerance IN_A_ROW = {0x1p-9, 0x1p-15, INFINITY};

/* Whether rounding one stretch to float32 about `offset` moves no value by more than `share` of the
 * stretch's range, or else is within the tolerance. */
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
           error <= (low < high ? share * (high - low) : tolerance->flat_error);
}

/* Whether rounding keeps the shape of each long and each short stretch of the values. `error` is at
 * least the largest rounding of any value. Neighbouring stretches share a sample. */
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

/* Whether rounding, whose largest error is `error`, would change a counter. A float may be whole by
 * chance, so half of the values beyond 2^24 must be. Beyond 2^53 all are, and none counts. */
static bool changes_counter(const double *values, size_t length, double offset, double error) {
    if (error < 1 && offset == floor(offset)) return false; /* an integer moves by 1 or more */
    size_t large = 0, whole = 0;
    bool is_changed = false;
    for (size_t i = 0; i < length; i++) {
        double value = values[i], size = fabs(value);
        if (!(size > 0x1p24)) continue; /* a gap too */
        large++;
        if (size > 0x1p53 || (double)(int64_t)value != value) continue;
        whole++;
        is_changed |= (float)(value - offset) + offset != value;
    }
    return is_changed && 2 * whole >= large;
}

Rounding judge_recording_rounding(const double *values, size_t length, Scratch scratch) {
    bool has_gaps = isnan(kernels->range(values, length).low);
    double error = has_gaps ? INFINITY : kernels->narrow(values, length, 0, 1, scratch.samples);
    if (!keeps_shapes(values, length, 0, error, &IN_A_RECORDING)) return LOSES_SHAPE;
    return changes_counter(values, length, 0, error) ? CHANGES_COUNTER : HARMLESS;
}

/* Returns the mean and the deviation of some values. */
static Moments moments_of(const double *values, size_t length, double *scratch) {
    memcpy(scratch, values, length * sizeof *values);
    return kernels->normalize(scratch, length);
}

/* Rounds a row to float32: fills the scratch samples and the header's offset and exponent, and
 * returns the largest error. Queries repeat this rounding, so it can never change: it is that of
 * every row that any release has stored. */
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

Rounding round_row(double *values, size_t length, Scratch scratch) {
    Header header;
    double error = narrow_row(values, length, scratch, &header);
    if (!header.exponent && !keeps_shapes(values, length, header.offset, error, &IN_A_ROW))
        return LOSES_SHAPE;
    bool is_counter = changes_counter(values, length, header.offset, error);
    kernels->widen(scratch.samples, length, unit_of(&header), header.offset, values);
    return is_counter ? CHANGES_COUNTER : HARMLESS;
}

/* Returns the scaling that z-normalises samples with these moments; NO_SCALING if float32
 * cannot. */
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

double round_query(const dumpy_table *table, dumpy_comparison comparison, const double *given,
                   size_t length, Scratch scratch, double *values) {
    if (rounds_to_itself(given, length, scratch)) return 0;
    Rounding rounding = holds_recordings(table) ? judge_recording_rounding(values, length, scratch)
                                                : round_row(values, length, scratch);
    if (holds_recordings(table) && rounding != LOSES_SHAPE)
        kernels->widen(scratch.samples, length, 1, 0, values);

    /* Another rounding moves a value by 2^-24 of its distance from an offset, which is 0 or like
     * the values themselves. One that would have lost the shape does not count. */
    Range range = kernels->range(given, length);
    double deviation = moments_of(given, length, scratch.values).deviation;
    double error = fmin(0x1p-22 * fmax(range.high, -range.low),
                        deviation > 0 ? COPY_TOLERANCE * deviation : IN_A_RECORDING.flat_error);
    double distance = 2 * kernels->euclidean(given, values, length) + error * sqrt((double)length);
    /* A counter is compared as given. The distance still reaches a copy that release 2 rounded. */
    if (rounding == CHANGES_COUNTER) memcpy(values, given, length * sizeof *values);
    if (comparison != DUMPY_NORMALIZED) return distance; /* centring lengthens no difference */
    return deviation > 0 ? distance / deviation : 0;
}

/* Whether a float32 piece holds the given values, rounded with its record's offset and exponent. */
static bool is_narrow_copy(Piece piece, const double *given) {
    const float *samples = piece.samples;
    double unit = unit_of(piece.record), offset = piece.record->offset;
    for (size_t i = 0; i < piece.count; i++)
        if (samples[i] * unit + offset != (float)((given[i] - offset) * (1 / unit)) * unit + offset)
            return false;
    return true;
}

/* Returns how far from `start` a float64 piece holds the given values rounded to float32 about
 * `offset`. */
static size_t end_of_rounded(Piece piece, const double *given, size_t start, double offset) {
    const double *stored = piece.samples;
    while (start < piece.count && stored[start] == (float)(given[start] - offset) + offset) start++;
    return start;
}

/* Whether a float64 piece holds the given values, exactly or as they were once rounded. A rewrite
 * may have widened a float32 record, whose offset was its first value or 0. A row was rounded in
 * one way throughout. In a recording, exact samples may follow rounded ones. */
static bool is_wide_copy(Piece piece, const double *given, bool is_recording) {
    const double *stored = piece.samples, first = *(const double *)(piece.record + 1);
    size_t done = end_of_rounded(piece, given, 0, first);
    if (!is_recording && done < piece.count) done = 0;
    done = end_of_rounded(piece, given, done, 0);
    if (!is_recording && done < piece.count) done = 0;
    while (done < piece.count && stored[done] == given[done]) done++;
    return done == piece.count;
}

bool is_stored_copy(Job *job, const dumpy_table *table, Window window, const double *given) {
    for (uint32_t i = 0; i < window.channel_count; i++)
        for (size_t done = 0; done < window.length;) {
            Spot spot = {window.row, window.channels[i], window.start};
            Piece piece = piece_at(job, table, later(spot, done), window.length - done);
            if (!piece.record) return false;
            if (piece.wide ? !is_wide_copy(piece, given, holds_recordings(table))
                           : !is_narrow_copy(piece, given))
                return false;
            done += piece.count, given += piece.count;
        }
    return true;
}
