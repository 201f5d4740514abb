/* Kernels on sketches. A stage of a block is four cache lines, each holding four dimensions of all
 * 16 entries, so that a 32-bit lane belongs to one entry at every vector width. */

#define FOR_LINES(line) _Pragma("GCC unroll 4") for (int line = 0; line < DUMPY_STAGE / 4; line++)

/* Projects PROJECTED_TOGETHER series onto the columns of a basis. */
KERNEL void project(const float *basis, size_t length, size_t dimensions, const float *series,
                    float *out) {
    for (size_t dimension = 0; dimension < dimensions; dimension += LANES) {
        Floats sums[PROJECTED_TOGETHER] = {{0}};
        for (size_t at = 0; at < length; at++) {
            Floats weights = AT(const Floats, basis + at * dimensions + dimension);
#pragma GCC unroll 8
            for (size_t i = 0; i < PROJECTED_TOGETHER; i++)
                sums[i] = multiply_add(weights, splat(series[i * length + at]), sums[i]);
        }
        for (size_t i = 0; i < PROJECTED_TOGETHER; i++)
            AT(Floats, out + i * dimensions + dimension) = sums[i];
    }
}

/* Projects one series onto the columns of a basis. */
KERNEL void project_one(const float *basis, size_t length, size_t dimensions, const float *series,
                        float *out) {
    enum { CHAINS = 8 };
    for (size_t dimension = 0; dimension < dimensions; dimension += LANES) {
        Floats sums[CHAINS] = {{0}};
        const float *weights = basis + dimension;
        size_t at = 0;
        for (; at + CHAINS <= length; at += CHAINS)
#pragma GCC unroll 8
            for (size_t i = 0; i < CHAINS; i++)
                sums[i] = multiply_add(AT(const Floats, weights + (at + i) * dimensions),
                                       splat(series[at + i]), sums[i]);
        Floats sum = ((sums[0] + sums[1]) + (sums[2] + sums[3])) +
                     ((sums[4] + sums[5]) + (sums[6] + sums[7]));
        for (; at < length; at++)
            sum = multiply_add(AT(const Floats, weights + at * dimensions), splat(series[at]), sum);
        AT(Floats, out + dimension) = sum;
    }
}

/* Writes each SAX symbol's squared distance from a range of values, times `weight`. */
KERNEL void symbol_distances(const double *edges, uint32_t symbols, Range range, double weight,
                             float *distances) {
    for (uint32_t symbol = 0; symbol < symbols; symbol += DOUBLE_LANES) {
        Doubles gap = greater_double(AT(const Doubles, edges + symbol) - range.high,
                                     range.low - AT(const Doubles, edges + symbol + 1));
        gap = greater_double(gap, (Doubles){0});
        AT(HalfFloats, distances + symbol) =
            __builtin_convertvector(weight * gap * gap, HalfFloats);
    }
}

/* Returns each box's squared distance from the query in two dimensions, the even or the odd of
 * four, in fine steps. */
KERNEL Ints squared_gaps(Shorts low, Shorts high, bool odd, uint32_t pair) {
    Shorts query = splat_pair(pair);
    Shorts gap = greater_short(fine_codes(low, odd) - query, query - fine_codes(high, odd));
    return pair_squares(greater_short(gap, (Shorts){0}));
}

/* Writes the query's distance from each of 16 boxes, less the box's error. Returns a bit for each
 * that is within `limit`. */
KERNEL uint32_t box_bounds(const SketchBoxes *boxes, const QuerySketch *query, float limit,
                           float *bounds) {
    const uint8_t *errors = (const uint8_t *)boxes + offsetof(SketchBoxes, error);
    uint32_t beyond = 0;
    for (int lane = 0; lane < DUMPY_BLOCK; lane += LANES) {
        Ints sums = {0};
        FOR_LINES (line) {
            Shorts low = AT(const Shorts, boxes->low + line * LINE + lane * 4);
            Shorts high = AT(const Shorts, boxes->high + line * LINE + lane * 4);
            sums += squared_gaps(low, high, false, query->even[line]) +
                    squared_gaps(low, high, true, query->odd[line]);
        }
        Floats bound = root(__builtin_convertvector(sums, Floats) * query->weights[0]) -
                       AT(const Floats, errors + lane * 4);
        AT(Floats, bounds + lane) = bound;
        beyond |= lanes_above(bound, splat(limit)) << lane;
    }
    return ~beyond & 0xffff;
}

/* Returns the squared distance of each lane's 16 codes from the query's. The quick way saturates,
 * which only lowers the bound on an entry that is far off anyway. */
KERNEL Ints squared_code_gaps(const uint8_t *codes, const Shorts query[4]) {
#if VECTOR_BYTES > 16
    Native sums = {0};
    FOR_LINES (line) {
        Native own = (Native)AT(const Shorts, codes + line * LINE), other = (Native)query[line];
        Native gaps = X86(max_epi8)(X86(subs_epi8)(own, other), X86(subs_epi8)(other, own));
        sums = line ? X86(adds_epi16)(sums, X86(maddubs_epi16)(gaps, gaps))
                    : X86(maddubs_epi16)(gaps, gaps);
    }
    return (Ints)X86(madd_epi16)(sums, X86(set1_epi16)(1));
#else
    Ints sums = {0};
    FOR_LINES (line) {
        Shorts own = AT(const Shorts, codes + line * LINE), other = query[line];
        sums += pair_squares((own >> 8) - (other >> 8)) +
                pair_squares(((own << 8) >> 8) - ((other << 8) >> 8));
    }
    return sums;
#endif
}

/* Writes the squared distances of a block's 16 entries in the first stage. Returns a bit for each
 * beyond the limit. */
KERNEL uint32_t sum_first_stage(const uint8_t *codes, const Shorts even[4], const Shorts odd[4],
                                float weight, float limit, float *sums) {
    uint32_t beyond = 0;
    for (int lane = 0; lane < DUMPY_BLOCK; lane += LANES) {
        Ints squares = {0};
        FOR_LINES (line) {
            Shorts bytes = AT(const Shorts, codes + line * LINE + lane * 4);
            squares += pair_squares(fine_codes(bytes, false) - even[line]) +
                       pair_squares(fine_codes(bytes, true) - odd[line]);
        }
        Floats sum = AT(Floats, sums + lane) = __builtin_convertvector(squares, Floats) * weight;
        beyond |= lanes_above(sum, splat(limit)) << lane;
    }
    return beyond;
}

/* Adds one later stage to the squared distances of a block's 16 entries. Returns a bit for each
 * beyond the limit. */
KERNEL uint32_t add_later_stage(const uint8_t *codes, const Shorts query[4], float weight,
                                float limit, float *sums) {
    uint32_t beyond = 0;
    for (int lane = 0; lane < DUMPY_BLOCK; lane += LANES) {
        Floats squares =
            __builtin_convertvector(squared_code_gaps(codes + lane * 4, query), Floats);
        Floats sum = multiply_add(squares, splat(weight), AT(Floats, sums + lane));
        AT(Floats, sums + lane) = sum;
        beyond |= lanes_above(sum, splat(limit)) << lane;
    }
    return beyond;
}

/* Sums each queued entry's squared differences from the query, and returns a bit for each block
 * with a lane left. It goes stage by stage over the whole queue. A block's next stage is prefetched
 * as soon as it is known to be needed, and has come by the time that the others are done. */
KERNEL uint64_t filter_blocks(BlockQueue *queue, const QuerySketch *query) {
    enum { NO_LANE_LEFT = (1 << DUMPY_BLOCK) - 1 };
    const uint8_t *codes[QUEUED_BLOCKS];
    uint64_t alive = 0;
    float weight = query->weights[0];
    Shorts even[4], odd[4];
    FOR_LINES (line)
        even[line] = splat_pair(query->even[line]), odd[line] = splat_pair(query->odd[line]);
    for (uint32_t i = 0, count = queue->count, goes_on = query->stages > 1; i < count; i++) {
        uint32_t beyond = queue->beyond[i] =
            sum_first_stage(queue->codes[i], even, odd, weight, queue->limits[i], queue->sums[i]);
        uint64_t is_alive = beyond != NO_LANE_LEFT;
        alive |= is_alive << i;
        codes[i] = queue->codes[i] + (queue->runs[i]->stage_stride & -(is_alive & goes_on));
        prefetch(codes[i], BLOCK_BYTES);
    }
    for (uint32_t stage = 1; stage < query->stages && alive; stage++) {
        uint64_t left = alive, goes_on = stage + 1 < query->stages;
        weight = query->weights[stage];
        FOR_LINES (line) even[line] = splat_pair(query->codes[stage][line]);
        for (alive = 0; left; left &= left - 1) {
            int i = __builtin_ctzll(left);
            uint32_t beyond = queue->beyond[i] =
                add_later_stage(codes[i], even, weight, queue->limits[i], queue->sums[i]);
            uint64_t is_alive = beyond != NO_LANE_LEFT;
            alive |= is_alive << i;
            codes[i] += queue->runs[i]->stage_stride & -(is_alive & goes_on);
            prefetch(codes[i], BLOCK_BYTES);
        }
    }
    return alive;
}
