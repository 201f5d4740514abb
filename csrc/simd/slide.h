/* Kernels that slide a pattern along a strip of samples, or of their block means. */

/* Writes the samples less `center`, with 0 for a gap. Returns the largest result, in size. */
KERNEL float subtract_center(const float *samples, size_t count, float center, float *out) {
    int32_t largest = 0; /* the bits of positive floats are in their order */
    for (size_t i = 0; i < count; i++) {
        float value = samples[i] - center;
        int32_t bits;
        memcpy(&bits, &value, sizeof bits);
        bits = (bits & INT32_MAX) > 0x7f800000 ? 0 : bits;
        memcpy(out + i, &bits, sizeof bits);
        largest = MAX(largest, bits & INT32_MAX);
    }
    float amplitude;
    memcpy(&amplitude, &largest, sizeof amplitude);
    return amplitude;
}

/* Writes the mean of each pair of neighbouring means. */
KERNEL void halve(const float *restrict means, size_t pairs, float *restrict out) {
    for (size_t i = 0; i < pairs; i++) out[i] = (means[2 * i] + means[2 * i + 1]) * 0.5f;
}

/* Each lane becomes the sum of the lanes up to it. */
KERNEL Doubles running_sums(Doubles v) {
#if VECTOR_BYTES == 64
    __m512i zeros = {0};
    v += (Doubles)_mm512_alignr_epi64((__m512i)v, zeros, 7);
    v += (Doubles)_mm512_alignr_epi64((__m512i)v, zeros, 6);
    return v + (Doubles)_mm512_alignr_epi64((__m512i)v, zeros, 4);
#elif VECTOR_BYTES == 32
    v += (Doubles){0, v[0], v[1], v[2]};
    return v + (Doubles){0, 0, v[0], v[1]};
#else
    return v + (Doubles){0, v[0]};
#endif
}

/* Loads half a vector of floats as a vector of doubles. */
KERNEL Doubles widened(const float *values) {
#if VECTOR_BYTES == 64
    return _mm512_cvtps_pd(AT(const HalfFloats, values));
#else
    return __builtin_convertvector(AT(const HalfFloats, values), Doubles);
#endif
}

/* Writes the mean and the variance of each of `count` windows of `length` values, from float64
 * running sums. */
KERNEL void sliding_moments(const float *values, size_t length, size_t count, float *means,
                            float *variances) {
    Doubles sums = {0}, squares = {0};
    size_t at = 0;
    for (; at + DOUBLE_LANES <= length; at += DOUBLE_LANES)
        sums += widened(values + at), squares += widened(values + at) * widened(values + at);
    double sum = running_sums(sums)[DOUBLE_LANES - 1],
           square = running_sums(squares)[DOUBLE_LANES - 1];
    for (; at < length; at++) sum += values[at], square += (double)values[at] * values[at];
    sums = splat_double(sum), squares = splat_double(square);
    double share = 1 / (double)length;
    for (size_t i = 0; i < count; i += DOUBLE_LANES) {
        Doubles leaving = widened(values + i), entering = widened(values + i + length);
        Doubles change = entering - leaving, square_change = change * (entering + leaving);
        Doubles moved = running_sums(change), square_moved = running_sums(square_change);
        Doubles mean = (sums + (moved - change)) * share;
        Doubles variance = (squares + (square_moved - square_change)) * share - mean * mean;
        AT(HalfFloats, means + i) = __builtin_convertvector(mean, HalfFloats);
        AT(HalfFloats, variances + i) = __builtin_convertvector(variance, HalfFloats);
        sums += splat_double(moved[DOUBLE_LANES - 1]);
        squares += splat_double(square_moved[DOUBLE_LANES - 1]);
    }
}

#define UNROLLED(i, count) _Pragma("GCC unroll 4") for (size_t i = 0; i < count; i++)

/* Writes each shape's dot products at `vectors` vectors of consecutive places. Several vectors of
 * places or, for want of those, of taps keep the multipliers busy. */
SPECIALISED void slide_vectors(const float *values, const float *shapes, size_t length,
                               size_t groups, size_t vectors, float *dots) {
    enum { MOST_VECTORS = 4 };
    size_t chains = vectors == 1 ? MOST_VECTORS / groups : 1;
    for (size_t begin = 0; begin < length; begin += TAPS_A_SUM) {
        Floats sums[MOST_GROUPS][MOST_VECTORS] = {{{0}}};
        size_t tap = begin, end = MIN(begin + TAPS_A_SUM, length);
#define ADD_TAP(at, v, sum)                                                  \
    UNROLLED (g, groups)                                                     \
    sums[g][sum] = multiply_add(AT(const Floats, values + (at) + (v)*LANES), \
                                splat(shapes[g * length + (at)]), sums[g][sum])
        for (; chains > 1 && tap + chains <= end; tap += chains)
            UNROLLED (chain, chains) ADD_TAP(tap + chain, 0, chain);
        for (; tap < end; tap++)
            UNROLLED (v, vectors) ADD_TAP(tap, v, v);
        UNROLLED (g, groups) {
            UNROLLED (chain, chains - 1) sums[g][0] += sums[g][chain + 1];
            UNROLLED (v, vectors) {
                float *out = dots + g * SLID_AT_A_TIME + v * LANES;
                if (begin) sums[g][v] += AT(Floats, out);
                AT(Floats, out) = sums[g][v];
            }
        }
    }
}

/* Writes each shape's dot products at `count` places, as many vectors at a time as the registers
 * hold. */
SPECIALISED void slide_shapes(const float *values, const float *shapes, size_t length,
                              size_t groups, size_t count, float *dots) {
    size_t vectors = groups > 2 && VECTOR_BYTES < 64 ? 2 : 4, first = 0; /* as registers allow */
    for (; first + (vectors - 1) * LANES < count; first += vectors * LANES)
        slide_vectors(values + first, shapes, length, groups, vectors, dots + first);
    for (; first < count; first += LANES)
        slide_vectors(values + first, shapes, length, groups, 1, dots + first);
}

/* Writes each shape's dot products at `count` places, by a loop compiled for that many groups. */
KERNEL void slide(const float *values, const float *shapes, size_t length, size_t groups,
                  size_t count, float *dots) {
    if (groups == 1) slide_shapes(values, shapes, length, 1, count, dots);
    if (groups == 2) slide_shapes(values, shapes, length, 2, count, dots);
    if (groups == 4) slide_shapes(values, shapes, length, 4, count, dots);
}

/* Writes the places whose windows pass the test for some group's shape, each with a bit for those
 * groups, and returns how many. Each window is taken from its own first value, so that float32 is
 * enough for its variance. */
SPECIALISED size_t filter_by_shapes(const float *values, size_t count, const ShapeTest *test,
                                    size_t groups, bool is_centered, uint32_t *places) {
    size_t length = test->length, found = 0;
    const float *shapes = test->shapes;
    float share = 1 / (float)length, error = 3 * test->error;
    for (size_t first = 0; first < count; first += LANES) {
        Floats base = AT(const Floats, values + first), sum = {0}, squares = {0};
        Floats dots[MOST_GROUPS] = {{0}};
        for (size_t tap = 1; tap < length; tap++) {
            Floats value = AT(const Floats, values + first + tap) - base;
            sum += value;
            squares = multiply_add(value, value, squares);
            UNROLLED (g, groups)
                dots[g] = multiply_add(value, splat(shapes[g * length + tap]), dots[g]);
        }
        Floats mean = sum * share, variance = squares * (share * (1 - SQUARES_ERROR)) - mean * mean;
        uint32_t beyond[MOST_GROUPS], all_beyond = ALL_LANES;
        UNROLLED (g, groups) {
            Floats dot = dots[g] + error;
            all_beyond &= beyond[g] =
                is_centered
                    ? lanes_above(variance + test->excesses[g], dot * test->dot_weights[g])
                    : lanes_above(variance * test->least_squares[g], dot * greater(dot, -dot));
        }
        for (uint32_t within = ~all_beyond & ALL_LANES; within; within &= within - 1) {
            uint32_t lane = (uint32_t)__builtin_ctz(within), kept = 0;
            UNROLLED (g, groups) kept |= (~beyond[g] >> lane & 1) << g;
            if (first + lane < count)
                places[found++] = (uint32_t)(first + lane) << MOST_GROUPS | kept;
        }
    }
    return found;
}

/* Calls the version of filter_by_shapes that is compiled for the test's number of groups. */
SPECIALISED size_t filter_by_groups(const float *values, size_t count, const ShapeTest *test,
                                    bool is_centered, uint32_t *places) {
    if (test->groups == 1) return filter_by_shapes(values, count, test, 1, is_centered, places);
    if (test->groups == 2) return filter_by_shapes(values, count, test, 2, is_centered, places);
    return filter_by_shapes(values, count, test, 4, is_centered, places);
}

/* Writes the places that pass a ShapeTest, normalised or centred, and returns how many. */
KERNEL size_t filter_short_shapes(const float *values, size_t count, const ShapeTest *test,
                                  uint32_t *places) {
    if (test->is_centered) return filter_by_groups(values, count, test, true, places);
    return filter_by_groups(values, count, test, false, places);
}

/* Returns each value, or 0 if it is negative. */
KERNEL Floats positive_part(Floats values) { return greater(values, (Floats){0}); }

/* Returns 2 (1 - sqrt(1 - share)) from below, by the first terms of its series. */
KERNEL Floats distance_share(Floats share) {
    Floats sum = splat(21.0f / 512);
    sum = multiply_add(sum, share, splat(7.0f / 128));
    sum = multiply_add(sum, share, splat(5.0f / 64));
    sum = multiply_add(sum, share, splat(1.0f / 8));
    sum = multiply_add(sum, share, splat(1.0f / 4));
    return multiply_add(sum, share, splat(1)) * share;
}

/* Adds one channel's squared lower bound at each place, for each group. scan/resolutions.c derives
 * them. */
KERNEL void add_bounds(const SlidingDots *sliding, const PhaseGroup *phase_groups, size_t groups,
                       float *bounds) {
    float error = sliding->error;
    for (size_t at = 0; at < sliding->count; at += LANES) {
        Floats variance = positive_part(AT(const Floats, sliding->variances + at));
        Floats deviation = root(variance),
               per_deviation = 1 / greater(deviation - error, splat(error * 0x1p-20f));
        for (size_t g = 0; g < groups; g++) {
            const PhaseGroup *own_group = phase_groups + g;
            Floats dot = AT(const Floats, sliding->dots + g * SLID_AT_A_TIME + at) + 2 * error;
            Floats cosine = lesser(dot * per_deviation + COSINE_ERROR, splat(1)), bound;
            if (sliding->comparison != DUMPY_NORMALIZED) {
                Floats mean_gap = {0};
                if (sliding->comparison == DUMPY_RAW)
                    mean_gap = AT(const Floats, sliding->means + at) +
                               (float)(sliding->center - own_group->mean);
                Floats sizes = variance + own_group->size * own_group->size;
                Floats square =
                    mean_gap * mean_gap + sizes * (1 - COSINE_ERROR) - 2 * own_group->size * dot;
                bound =
                    positive_part(root(positive_part(square)) - (own_group->spread + 2 * error));
                bound *= bound;
            } else if (sliding->is_whole) {
                bound = 2 - 2 * greater(cosine, lesser(dot, (Floats){0}) / (deviation + error) +
                                                    COSINE_ERROR);
            } else {
                cosine = positive_part(cosine);
                Floats sine = root(1 - cosine * cosine) * own_group->spread_cosine -
                              cosine * own_group->spread;
                sine = positive_part(sine - COSINE_ERROR);
                bound = distance_share(sine * sine * own_group->size);
            }
            AT(Floats, bounds + g * SLID_AT_A_TIME + at) += bound * sliding->weight;
        }
    }
}

/* Writes the places where any group's bound is not above the limit, and returns how many. */
KERNEL size_t places_within(const float *bounds, size_t groups, size_t count, float limit,
                            uint32_t *places) {
    size_t found = 0;
    for (size_t first = 0; first < count; first += LANES) {
        uint32_t beyond = ALL_LANES;
        for (size_t g = 0; g < groups; g++)
            beyond &=
                lanes_above(AT(const Floats, bounds + g * SLID_AT_A_TIME + first), splat(limit));
        for (uint32_t within = ~beyond & ALL_LANES; within; within &= within - 1) {
            size_t place = first + (size_t)__builtin_ctz(within);
            if (place < count) places[found++] = (uint32_t)place;
        }
    }
    return found;
}

/* Replaces each variance by one over its root, or by NaN if it is below `least`. Returns whether
 * any was. */
KERNEL bool scales_of(float *variances, size_t count, float least) {
    uint32_t any_below = 0;
    for (size_t i = 0; i < count; i += LANES) {
        Floats variance = AT(Floats, variances + i);
        AT(Floats, variances + i) = (Floats)((Ints)(1 / root(variance)) | (variance < least));
        any_below |= lanes_above(splat(least), variance);
    }
    return any_below;
}

/* Writes the mean of `size` values from each of `count` starts, by repeated halving. */
KERNEL void box_means(const float *values, size_t count, size_t size, float *out) {
    for (size_t span = 1; span < size; span *= 2, values = out)
        for (size_t i = 0; i < count + size - 2 * span; i += LANES)
            AT(Floats, out + i) =
                (AT(const Floats, values + i) + AT(const Floats, values + i + span)) * 0.5f;
}
