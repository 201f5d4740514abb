/* Float32 lower bounds on a series' own samples. All are squared distances. search/dtw_queue.c
 * names their papers, and kernels.h has their arguments. */

enum { STRETCH = 32 }; /* samples between chances to abandon, at the least */

/* Returns a vector of samples from `at`, scaled to the values that are compared. */
KERNEL Floats scaled_at(const float *samples, size_t at, Scaling scaling) {
    return multiply_add(AT(const Floats, samples + at) - scaling.center, splat(scaling.scale),
                        splat(scaling.remainder));
}

/* Returns one sample, scaled to the value that is compared. */
KERNEL float scaled_one(float sample, Scaling scaling) {
    return (sample - scaling.center) * scaling.scale + scaling.remainder;
}

/* Returns each value moved into its range from `lower` to `upper`. */
KERNEL Floats clamped(Floats values, const float *lower, const float *upper) {
    return lesser(greater(values, AT(const Floats, lower)), AT(const Floats, upper));
}

#define FOR_STRETCH(i) _Pragma("GCC unroll 8") for (size_t i = 0; i < STRETCH; i += LANES)

/* Returns how many samples it took for the squared distance to pass `*left`; or else 0, and takes
 * the squared distance off that. */
KERNEL uint32_t euclidean_exceeds(const Probe *probe, const void *samples, Scaling scaling,
                                  float *left) {
    const float *query = probe->values, limit = *left;
    size_t length = probe->length, at = 0;
    Floats sums = {0};
    /* The horizontal sum is the dear part, so the checks thin out along the series. */
    for (size_t check = STRETCH; at + STRETCH <= length;) {
        FOR_STRETCH (i) {
            Floats difference =
                scaled_at(samples, at + i, scaling) - AT(const Floats, query + at + i);
            sums = multiply_add(difference, difference, sums);
        }
        if ((at += STRETCH) < check) continue;
        if (total(sums) > limit) return (uint32_t)at;
        check += at < 2 * STRETCH ? STRETCH : 2 * STRETCH;
    }
    for (; at + LANES <= length; at += LANES) {
        Floats difference = scaled_at(samples, at, scaling) - AT(const Floats, query + at);
        sums = multiply_add(difference, difference, sums);
    }
    float sum = total(sums);
    for (; at < length; at++) {
        float difference = scaled_one(((const float *)samples)[at], scaling) - query[at];
        sum += difference * difference;
    }
    *left -= sum;
    return sum > limit ? (uint32_t)at : 0;
}

/* Writes each candidate's lower bound on what DTW pays at its two ends. For each i, a path has a
 * cell in which one series is at its i-th sample and the other no further, counting from either
 * end. These cells lie in the first and last rows, so a bound on the other rows may be added. */
KERNEL void lb_ends(const Probe *probe, const Ends *ends, float *bounds) {
    for (uint32_t lane = 0; lane < ends->candidates; lane += LANES) {
        Floats sums = {0}, center = AT(const Floats, ends->centers + lane);
        Floats scale = AT(const Floats, ends->scales + lane);
        Floats remainder = AT(const Floats, ends->remainders + lane);
        for (int end = 0; end < 2; end++) {
            Floats low = splat(INFINITY), high = -low, query_low = low, query_high = high;
            for (uint32_t i = 0; i < ends->depth; i++) {
                Floats value = multiply_add(AT(const Floats, ends->samples[end][i] + lane) - center,
                                            scale, remainder);
                Floats query = splat(probe->values[end ? probe->length - 1 - i : i]);
                low = lesser(low, value);
                high = greater(high, value);
                query_low = lesser(query_low, query);
                query_high = greater(query_high, query);
                Floats gap = lesser(greater(query_low - value, value - query_high),
                                    greater(low - query, query - high));
                gap = greater(gap, (Floats){0});
                sums = multiply_add(gap, gap, sums);
            }
        }
        AT(Floats, bounds + lane) = sums * (scale * 0 + 1); /* NaN, if the scale is */
    }
}

/* Returns `sums` plus the squared distance of each value from its range. */
KERNEL Floats add_excess(Floats sums, Floats values, const float *lower, const float *upper) {
    Floats excess = values - clamped(values, lower, upper);
    return multiply_add(excess, excess, sums);
}

/* Returns LB_Keogh, or stops early past `limit`, and writes the scaled samples. A path pairs each
 * sample with a query value inside that sample's envelope, so it costs at least the sample's
 * distance from the envelope. */
KERNEL float lb_keogh(const Probe *probe, const void *samples, Scaling scaling, float limit,
                      float *scaled) {
    const float *lower = probe->lower, *upper = probe->upper;
    size_t length = probe->length, at = 0;
    Floats sums = {0};
    while (at + STRETCH <= length) {
        FOR_STRETCH (i) {
            Floats values = AT(Floats, scaled + at + i) = scaled_at(samples, at + i, scaling);
            sums = add_excess(sums, values, lower + at + i, upper + at + i);
        }
        if ((at += STRETCH) % (4 * STRETCH) == 0 && total(sums) > limit) return total(sums);
    }
    for (; at + LANES <= length; at += LANES) {
        Floats values = AT(Floats, scaled + at) = scaled_at(samples, at, scaling);
        sums = add_excess(sums, values, lower + at, upper + at);
    }
    float sum = total(sums);
    for (; at < length; at++) {
        float value = scaled[at] = scaled_one(((const float *)samples)[at], scaling);
        float excess = value - MIN(MAX(value, lower[at]), upper[at]);
        sum += excess * excess;
    }
    for (; at % WIDEST; at++) scaled[at] = 0;
    return sum;
}

/* Writes running extremes over a span that is `more` longer than those given. Each result covers
 * four of the given spans, the last of them `more` further on. */
KERNEL void widen_envelope(const float *from_lows, const float *from_highs, size_t count,
                           size_t span, size_t more, float *lows, float *highs) {
    size_t second = MIN(span, more), third = MIN(2 * span, more);
#define EXTREME(pick, from)                                                       \
    pick(pick(AT(const Floats, from + at), AT(const Floats, from + at + second)), \
         pick(AT(const Floats, from + at + third), AT(const Floats, from + at + more)))
    for (size_t at = 0; at < count; at += LANES) {
        Floats low = EXTREME(lesser, from_lows), high = EXTREME(greater, from_highs);
        AT(Floats, lows + at) = low, AT(Floats, highs + at) = high;
    }
}

/* Writes the least and the greatest value within `band` of each. It overwrites a padded band on
 * either side of the values. */
KERNEL void extremes_around(float *values, size_t length, size_t band, float *lows, float *highs) {
    /* Repeating the ends changes no extreme, and spares the loop below any special case. */
    Floats first = splat(values[0]), last = splat(values[length - 1]);
    for (size_t at = LANES; at < band + LANES; at += LANES) AT(Floats, values - at) = first;
    for (size_t at = 0; at < band + LANES; at += LANES) AT(Floats, values + length + at) = last;
    const float *from_lows = values - band, *from_highs = from_lows;
    for (size_t span = 1, full = 2 * band + 1; from_lows != lows || span < full;) {
        size_t more = MIN(3 * span, full - span);
        widen_envelope(from_lows, from_highs, length + full - span - more, span, more, lows, highs);
        from_lows = lows;
        from_highs = highs;
        span += more;
    }
}

/* Returns what LB_Improved adds to LB_Keogh, or a little less, from the extremes of the samples.
 * The projection's envelope, which LB_Improved works out for each candidate, follows from that of
 * the samples, which neighbouring windows share: where the projection is not the sample it is the
 * query's envelope, so it is nowhere above both, nor below both (Webb and Petitjean). */
KERNEL float lb_columns(const Probe *probe, const float *lows, const float *highs,
                        Scaling scaling) {
    Floats sums = {0};
    for (size_t at = 0; at < probe->length; at += LANES) {
        Floats low =
            lesser(scaled_at(lows, at, scaling), AT(const Floats, probe->least_upper + at));
        Floats high =
            greater(scaled_at(highs, at, scaling), AT(const Floats, probe->greatest_lower + at));
        Floats query = AT(const Floats, probe->values + at);
        Floats excess = greater(greater(query - high, low - query), (Floats){0});
        sums = multiply_add(excess, excess, sums);
    }
    return total(sums);
}

/* Returns what LB_Improved adds to LB_Keogh. A cell costs at least the sample's distance from its
 * projection onto the envelope, plus the projection's distance from the query value. The first part
 * is LB_Keogh, a sum over rows; the second is bounded over columns by the projection's own envelope
 * (Lemire). */
KERNEL float lb_improved(const Probe *probe, const float *scaled, float *scratch) {
    const float *query = probe->values, *lower = probe->lower, *upper = probe->upper;
    size_t length = probe->length, band = probe->band, whole = padded(length);
    size_t margin = padded(band), room = margin + whole + margin + WIDEST;
    float *projection = scratch + margin, *lows = scratch + room, *highs = lows + room;
    for (size_t at = 0; at < whole; at += LANES)
        AT(Floats, projection + at) =
            clamped(AT(const Floats, scaled + at), lower + at, upper + at);
    extremes_around(projection, length, band, lows, highs);
    for (size_t at = length; at < whole; at++) lows[at] = highs[at] = 0;

    Floats sums = {0};
    for (size_t at = 0; at < whole; at += LANES)
        sums = add_excess(sums, AT(const Floats, query + at), lows + at, highs + at);
    return total(sums);
}

/* Adds one channel's LB_Keogh to the sums of a vector of windows. Returns a bit for each beyond
 * `limit`. */
KERNEL uint32_t filter_channel(const Probe *probe, const Windows *windows, size_t first,
                               float limit, Floats *sums) {
    enum { STEPS = 8 }; /* between chances to abandon */
    Floats mean = AT(const Floats, windows->means + first),
           scale = AT(const Floats, windows->scales + first);
    Floats even = *sums, odd = {0};
    const float *samples = windows->samples + first;
    const uint32_t *order = probe->order, *end = order + probe->length;
#define ADD_STEP(total, at)                                                                   \
    do {                                                                                      \
        Floats value = (AT(const Floats, samples + (at)) - mean) * scale;                     \
        Floats excess =                                                                       \
            value - lesser(greater(value, splat(probe->lower[at])), splat(probe->upper[at])); \
        total = multiply_add(excess, excess, total);                                          \
    } while (0)
    for (; order + STEPS <= end; order += STEPS) {
        _Pragma("GCC unroll 4") for (int i = 0; i < STEPS; i += 2) {
            ADD_STEP(even, order[i]);
            ADD_STEP(odd, order[i + 1]);
        }
        if (lanes_above(even + odd, splat(limit)) == ALL_LANES) return ALL_LANES;
    }
    for (; order < end; order++) ADD_STEP(even, *order);
    *sums = even + odd;
    return lanes_above(*sums, splat(limit));
}

/* Writes the starts of the windows whose LB_Keogh is within `limit`, and returns how many. */
KERNEL uint32_t filter_windows(const Probe *probes, uint32_t channels, const Windows *windows,
                               float limit, uint32_t *starts) {
    uint32_t kept = 0, count = windows->count;
    for (uint32_t first = 0; first < count; first += LANES) {
        Floats sums = {0};
        uint32_t beyond = 0;
        for (uint32_t i = 0; i < channels && beyond != ALL_LANES; i++)
            beyond |=
                filter_channel(probes + i, windows, i * windows->stride + first, limit, &sums);
        for (uint32_t within = ~beyond & ALL_LANES; within; within &= within - 1) {
            uint32_t start = first + (uint32_t)__builtin_ctz(within);
            if (start < count) starts[kept++] = start;
        }
    }
    return kept;
}
