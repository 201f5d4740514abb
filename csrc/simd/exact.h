/* The float64 kernels, from which every answer comes. kernels.h describes those in its table. */

/* Every level keeps the same 16 running sums, so that all of them round alike. */
enum { SUMS = 16, SUM_VECTORS = SUMS / DOUBLE_LANES };

#define FOR_SUM_VECTORS(v) _Pragma("GCC unroll 8") for (int v = 0; v < SUM_VECTORS; v++)

/* Returns the sum of the 16 running sums, added in the same order at every SIMD level. */
KERNEL double total_in_fixed_order(Doubles sums[SUM_VECTORS]) {
    double lanes[SUMS];
    memcpy(lanes, sums, sizeof lanes);
    for (int half = SUMS / 2; half > 0; half /= 2)
        for (int i = 0; i < half; i++) lanes[i] += lanes[i + half];
    return lanes[0];
}

/* Returns the least and the greatest value; NaN for both if a value is not finite. */
KERNEL Range range(const double *values, size_t length) {
    Doubles lows = splat_double(values[0]), highs = lows, zeros = {0};
    size_t i = 0;
    for (; i + 2 * DOUBLE_LANES <= length; i += 2 * DOUBLE_LANES) {
        Doubles a = AT(const Doubles, values + i), b = AT(const Doubles, values + i + DOUBLE_LANES);
        lows = lesser_double(lows, lesser_double(a, b));
        highs = greater_double(highs, greater_double(a, b));
        zeros += a * 0 + b * 0; /* NaN from the first value that is not finite */
    }
    double low = values[0], high = low, zero = 0;
    for (int lane = 0; lane < DOUBLE_LANES; lane++) {
        low = MIN(low, lows[lane]);
        high = MAX(high, highs[lane]);
        zero += zeros[lane];
    }
    for (; i < length; i++) {
        low = MIN(low, values[i]);
        high = MAX(high, values[i]);
        zero += values[i] * 0;
    }
    return (Range){low + zero, high + zero};
}

/* Turns float32 samples into float64 values: sample * unit + offset. */
KERNEL void widen(const void *samples, size_t length, double unit, double offset, double *out) {
    const float *from = samples;
    if (unit == 1 && offset == 0) /* keeps the sign of a zero */
        for (size_t i = 0; i < length; i++) out[i] = from[i];
    else
        for (size_t i = 0; i < length; i++) out[i] = from[i] * unit + offset;
}

/* Stores (value - offset) * unit as float32, and returns the largest rounding error. */
KERNEL double narrow(const double *values, size_t length, double offset, double unit, float *out) {
    Doubles errors = {0};
    size_t i = 0;
    for (; i + DOUBLE_LANES <= length; i += DOUBLE_LANES) {
        Doubles wanted = (AT(const Doubles, values + i) - offset) * unit;
        HalfFloats stored = __builtin_convertvector(wanted, HalfFloats);
        Doubles error = __builtin_convertvector(stored, Doubles) - wanted;
        errors = greater_double(errors, greater_double(error, -error));
        AT(HalfFloats, out + i) = stored;
    }
    double largest = 0;
    for (int lane = 0; lane < DOUBLE_LANES; lane++) largest = MAX(largest, errors[lane]);
    for (; i < length; i++) {
        double wanted = (values[i] - offset) * unit;
        out[i] = (float)wanted;
        largest = MAX(largest, fabs(out[i] - wanted));
    }
    return largest;
}

/* Replaces each value by (value - shift) * factor, and returns the sum of the results or of their
 * squares. */
KERNEL double rescale(double *values, size_t length, double shift, double factor, bool squares) {
    Doubles sums[SUM_VECTORS] = {{0}};
    size_t i = 0;
    for (; i + SUMS <= length; i += SUMS)
        FOR_SUM_VECTORS (v) {
            Doubles moved = (AT(Doubles, values + i + v * DOUBLE_LANES) - shift) * factor;
            AT(Doubles, values + i + v * DOUBLE_LANES) = moved;
            if (squares) moved *= moved;
            sums[v] += moved;
        }
    double sum = total_in_fixed_order(sums);
    for (; i < length; i++) {
        values[i] = (values[i] - shift) * factor;
        sum += squares ? values[i] * values[i] : values[i];
    }
    return sum;
}

/* Z-normalises the values in place, and returns their mean and deviation. */
KERNEL Moments normalize(double *values, size_t length) {
    /* Measuring from the first value makes a constant exactly zero at any magnitude. */
    double first = values[0];
    double mean = rescale(values, length, first, 1, false) / (double)length;
    double squares = rescale(values, length, mean, 1, true), magnified = 1;
    if (squares < 0x1p-900) { /* a tiny amplitude, whose squares underflow */
        magnified = 0x1p600;
        squares = rescale(values, length, 0, magnified, true);
    }
    double deviation = sqrt(squares / (double)length);
    double factor = deviation > 0 ? 1 / deviation : 0;
    for (size_t i = 0; i < length; i++) values[i] *= factor;
    return (Moments){first + mean, deviation / magnified};
}

/* Takes their mean from the values, in place. */
KERNEL void center_on_mean(double *values, size_t length) {
    /* As in `normalize`, a constant becomes exactly zero. */
    double mean = rescale(values, length, values[0], 1, false) / (double)length;
    rescale(values, length, mean, 1, false);
}

/* Writes the mean of each of `segments` nearly equal parts of the values. */
KERNEL void paa(const double *values, size_t length, size_t segments, double *means) {
    size_t shortest = length / segments, extra = length % segments, owed = 0;
    for (size_t segment = 0; segment < segments; segment++) {
        size_t size = shortest, i = 0; /* as segment_start has it, without dividing */
        if ((owed += extra) >= segments) owed -= segments, size++;
        double sums[4] = {0};
        for (; i + 4 <= size; i += 4)
            for (size_t lane = 0; lane < 4; lane++) sums[lane] += values[i + lane];
        double sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
        for (; i < size; i++) sum += values[i];
        means[segment] = sum / (double)(int64_t)size;
        values += size;
    }
}

KERNEL double euclidean(const double *a, const double *b, size_t length) {
    Doubles sums[SUM_VECTORS] = {{0}};
    size_t i = 0;
    for (; i + SUMS <= length; i += SUMS)
        FOR_SUM_VECTORS (v) {
            size_t at = i + (size_t)v * DOUBLE_LANES;
            Doubles difference = AT(const Doubles, a + at) - AT(const Doubles, b + at);
            sums[v] += difference * difference;
        }
    double sum = total_in_fixed_order(sums);
    for (; i < length; i++) sum += (a[i] - b[i]) * (a[i] - b[i]);
    return sqrt(sum);
}

/* Returns the DTW distance within a band; infinity if the job stops. Cell (i, j) lies on
 * anti-diagonal i + j, at index i + 1. The cells of one anti-diagonal do not depend on each other,
 * so they fill a vector. */
SPECIALISED double dtw_of_channels(Job *job, const double *a, const double *b, size_t length,
                                   size_t channels, size_t band, double *scratch) {
    size_t width = length + 2, all = channels * length;
    double *older = scratch, *old = older + width, *now = old + width, *reversed = now + width;
    for (size_t i = 0; i < 3 * width; i++) scratch[i] = INFINITY;
    for (size_t at = 0; at < all; at += length)
        for (size_t j = 0; j < length; j++) reversed[at + j] = b[at + length - 1 - j];
    older[0] = 0;
    for (size_t diagonal = 0; diagonal < 2 * length - 1; diagonal++) {
        size_t first = diagonal > band ? (diagonal - band + 1) / 2 : 0;
        if (diagonal >= length) first = MAX(first, diagonal - length + 1);
        size_t end = MIN(MIN(diagonal, length - 1), (diagonal + band) / 2) + 1;
        size_t shift = length - 1 - diagonal; /* wraps, and i + shift wraps back */
        if (end - first >= DOUBLE_LANES) {
            for (size_t step = first; step < end; step += DOUBLE_LANES) {
                size_t i = MIN(step, end - DOUBLE_LANES);
                Doubles cost = -(Doubles){0}; /* adding to minus zero can be left out */
                for (size_t channel = 0; channel < channels; channel++) {
                    size_t at = channel * length + i;
                    Doubles difference =
                        AT(const Doubles, a + at) - AT(const Doubles, reversed + (at + shift));
                    cost += difference * difference;
                }
                Doubles best = lesser_double(AT(Doubles, old + i), AT(Doubles, old + i + 1));
                AT(Doubles, now + i + 1) = cost + lesser_double(best, AT(Doubles, older + i));
            }
        } else {
            for (size_t i = first; i < end; i++) {
                double cost = -0.0, best = MIN(old[i], old[i + 1]);
                for (size_t channel = 0; channel < channels; channel++) {
                    size_t at = channel * length + i;
                    cost += (a[at] - reversed[at + shift]) * (a[at] - reversed[at + shift]);
                }
                now[i + 1] = cost + MIN(best, older[i]);
            }
        }
        now[first] = now[end + 1] = INFINITY;
        double *spent = older;
        older = old;
        old = now;
        now = spent;
        if (diagonal % 1024 == 1023 && job_stopped(job)) return INFINITY;
    }
    return sqrt(old[length]);
}

/* Returns the DTW distance, by a loop that is compiled apart for one channel. */
KERNEL double dtw(Job *job, const double *a, const double *b, size_t length, size_t channels,
                  size_t band, double *scratch) {
    if (channels == 1) return dtw_of_channels(job, a, b, length, 1, band, scratch);
    return dtw_of_channels(job, a, b, length, channels, band, scratch);
}
