/* Float32 lower bounds on raw series. All are squared distances. */

enum { ABANDON_EVERY = 32 };

KERNEL Floats scaled_at(const float *samples, size_t at, Scaling scaling) {
    return multiply_add(AT(const Floats, samples + at) - scaling.center, splat(scaling.scale),
                        splat(scaling.remainder));
}

KERNEL float scaled_one(float sample, Scaling scaling) {
    return (sample - scaling.center) * scaling.scale + scaling.remainder;
}

KERNEL Floats clamped(Floats values, const float *lower, const float *upper) {
    return lesser(greater(values, AT(const Floats, lower)), AT(const Floats, upper));
}

KERNEL uint32_t euclidean_exceeds(const Target *target, const void *samples, Scaling scaling,
                                  float limit) {
    Floats sums = {0};
    uint32_t at = 0;
    /* The horizontal sum is the dear part, so the checks thin out along the series. */
    for (uint32_t span = ABANDON_EVERY; at + LANES <= target->length; span = MIN(at, 256u)) {
        for (uint32_t end = MIN(at + span, target->length); at + LANES <= end; at += LANES) {
            Floats difference =
                scaled_at(samples, at, scaling) - AT(const Floats, target->values + at);
            sums = multiply_add(difference, difference, sums);
        }
        if (total(sums) > limit) return at;
    }
    float sum = total(sums);
    for (; at < target->length; at++) {
        float difference = scaled_one(((const float *)samples)[at], scaling) - target->values[at];
        sum += difference * difference;
    }
    return sum > limit ? at : 0;
}

/* A path pairs each sample with a query value inside that sample's envelope, so it costs at least
 * the sample's distance from the envelope (Keogh). */
KERNEL float lb_keogh(const Target *target, const void *samples, Scaling scaling, float limit,
                      float *scaled) {
    Floats sums = {0};
    uint32_t at = 0;
    for (; at + LANES <= target->length; at += LANES) {
        Floats values = AT(Floats, scaled + at) = scaled_at(samples, at, scaling);
        Floats excess = values - clamped(values, target->lower + at, target->upper + at);
        sums = multiply_add(excess, excess, sums);
        if ((at + LANES) % (2 * ABANDON_EVERY) == 0 && total(sums) > limit) return total(sums);
    }
    float sum = total(sums);
    for (; at < target->length; at++) {
        float value = scaled[at] = scaled_one(((const float *)samples)[at], scaling);
        float excess = value - MIN(MAX(value, target->lower[at]), target->upper[at]);
        sum += excess * excess;
    }
    for (; at % WIDEST; at++) scaled[at] = 0;
    return sum;
}

/* Widens highs[i] and lows[i] from `span` values starting at i to `span + more`. */
KERNEL void widen_envelope(float *lows, float *highs, size_t count, size_t more) {
    for (size_t at = 0; at < count; at += LANES) {
        AT(Floats, lows + at) = lesser(AT(Floats, lows + at), AT(Floats, lows + at + more));
        AT(Floats, highs + at) = greater(AT(Floats, highs + at), AT(Floats, highs + at + more));
    }
}

KERNEL float squared_excess(const float *values, const float *lower, const float *upper) {
    Floats sums = {0};
    for (size_t at = 0; at < CHECKPOINT; at += LANES) {
        Floats value = AT(const Floats, values + at);
        Floats excess = value - clamped(value, lower + at, upper + at);
        sums = multiply_add(excess, excess, sums);
    }
    return total(sums);
}

/* A cell costs at least the sample's distance from its projection onto the envelope, plus the
 * projection's distance from the query value. The first part is LB_Keogh, a sum over rows; the
 * second is bounded over columns by the projection's own envelope (Lemire). */
KERNEL float lb_improved(const Target *target, const float *scaled, float keogh, float limit,
                         float *remaining, float *scratch) {
    size_t length = target->length, window = target->window, whole = padded(length);
    size_t room = whole + 2 * window + WIDEST;
    float *lows = scratch, *highs = scratch + room;
    for (size_t at = 0; at < window; at += LANES) {
        AT(Floats, lows + at) = splat(INFINITY);
        AT(Floats, highs + at) = splat(-INFINITY);
    }
    for (size_t at = 0; at < whole; at += LANES)
        AT(Floats, lows + window + at) = AT(Floats, highs + window + at) =
            clamped(AT(const Floats, scaled + at), target->lower + at, target->upper + at);
    for (size_t at = window + length; at + LANES <= room; at += LANES) {
        AT(Floats, lows + at) = splat(INFINITY);
        AT(Floats, highs + at) = splat(-INFINITY);
    }
    AT(Floats, lows + room - LANES) = splat(INFINITY);
    AT(Floats, highs + room - LANES) = splat(-INFINITY);
    for (size_t span = 1, full = 2 * window + 1; span < full;) {
        size_t more = MIN(span, full - span);
        span += more;
        widen_envelope(lows, highs, length + full - span, more);
    }
    for (size_t at = length; at < whole; at++) lows[at] = highs[at] = 0;

    Floats sums = {0};
    for (size_t at = 0; at < whole; at += LANES) {
        Floats value = AT(const Floats, target->values + at);
        Floats excess = value - clamped(value, lows + at, highs + at);
        sums = multiply_add(excess, excess, sums);
    }
    float bound = keogh + total(sums);
    if (bound > limit) return bound;

    /* After a checkpoint a path has yet to meet the later rows, and the columns past their band. */
    float left = 0;
    size_t lag = padded(window);
    for (size_t at = whole; at > 0;) {
        at -= CHECKPOINT;
        remaining[at / CHECKPOINT] = left;
        left += squared_excess(scaled + at, target->lower + at, target->upper + at);
        if (at + lag < whole)
            left += squared_excess(target->values + at + lag, lows + at + lag, highs + at + lag);
    }
    return bound;
}

KERNEL uint32_t sift_windows(const Target *target, const uint32_t *order, const float *samples,
                             const float *means, const float *scales, uint32_t count, float limit,
                             uint32_t *starts) {
    uint32_t kept = 0;
    for (uint32_t first = 0; first < count; first += LANES) {
        Floats mean = AT(const Floats, means + first), scale = AT(const Floats, scales + first);
        Floats sums = {0};
        uint32_t beyond = 0;
        for (uint32_t step = 0; step < target->length && beyond != ALL_LANES;) {
            for (uint32_t end = MIN(step + 8, target->length); step < end; step++) {
                uint32_t at = order[step];
                Floats value = (AT(const Floats, samples + first + at) - mean) * scale;
                Floats excess = value - lesser(greater(value, splat(target->lower[at])),
                                               splat(target->upper[at]));
                sums = multiply_add(excess, excess, sums);
            }
            beyond = lanes_above(sums, splat(limit));
        }
        for (uint32_t within = ~beyond & ALL_LANES; within; within &= within - 1) {
            uint32_t start = first + (uint32_t)__builtin_ctz(within);
            if (start < count) starts[kept++] = start;
        }
    }
    return kept;
}
