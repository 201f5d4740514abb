/* Kernels on sketches. A stage of a block is four cache lines, each holding four dimensions of all
 * 16 entries, so that a 32-bit lane belongs to one entry at every vector width. */

#define FOR_LINES(line) _Pragma("GCC unroll 4") for (int line = 0; line < DUMPY_STAGE / 4; line++)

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

KERNEL void project_one(const float *basis, size_t length, size_t dimensions, const float *series,
                        float *out) {
    memset(out, 0, dimensions * sizeof *out);
    for (size_t at = 0; at < length; at++, basis += dimensions)
        for (size_t d = 0; d < dimensions; d += LANES)
            AT(Floats, out + d) =
                multiply_add(AT(const Floats, basis + d), splat(series[at]), AT(Floats, out + d));
}

KERNEL Ints squared_gaps(Shorts low, Shorts high, bool odd, uint32_t pair) {
    Shorts query = splat_pair(pair);
    Shorts gap = greater_short(fine_codes(low, odd) - query, query - fine_codes(high, odd));
    return pair_squares(greater_short(gap, (Shorts){0}));
}

KERNEL uint32_t box_bounds(const SketchBoxes *boxes, const QueryStage *query, float reach,
                           float *bounds) {
    const uint8_t *errors = (const uint8_t *)boxes + offsetof(SketchBoxes, error);
    uint32_t beyond = 0;
    for (int lane = 0; lane < DUMPY_BLOCK; lane += LANES) {
        Ints sums = {0};
        FOR_LINES(line) {
            Shorts low = AT(const Shorts, boxes->low + line * LINE + lane * 4);
            Shorts high = AT(const Shorts, boxes->high + line * LINE + lane * 4);
            sums += squared_gaps(low, high, false, query->even[line]) +
                    squared_gaps(low, high, true, query->odd[line]);
        }
        Floats bound = root(__builtin_convertvector(sums, Floats) * query->weight) -
                       AT(const Floats, errors + lane * 4);
        AT(Floats, bounds + lane) = bound;
        beyond |= lanes_above(bound, splat(reach)) << lane;
    }
    return ~beyond & 0xffff;
}

KERNEL size_t sift_blocks(Sifted *blocks, float *sums, size_t count, const QueryStage *query,
                          bool first, bool last) {
    enum { AHEAD = 4 };
    const QueryStage stage = *query;
    size_t kept = 0;
    for (size_t i = 0; i < MIN(count, AHEAD); i++) prefetch(blocks[i].codes, BLOCK_BYTES);
    for (size_t i = 0; i < count; i++) {
        if (i + AHEAD < count) prefetch(blocks[i + AHEAD].codes, BLOCK_BYTES);
        Sifted block = blocks[i];
        uint32_t beyond = 0;
        for (int lane = 0; lane < DUMPY_BLOCK; lane += LANES) {
            Ints squares = {0};
            FOR_LINES(line) {
                Shorts codes = AT(const Shorts, block.codes + line * LINE + lane * 4);
                squares += pair_squares(fine_codes(codes, false) - splat_pair(stage.even[line])) +
                           pair_squares(fine_codes(codes, true) - splat_pair(stage.odd[line]));
            }
            Floats before = first ? (Floats){0} : AT(Floats, sums + i * DUMPY_BLOCK + lane);
            Floats sum =
                multiply_add(__builtin_convertvector(squares, Floats), splat(stage.weight), before);
            AT(Floats, sums + kept * DUMPY_BLOCK + lane) = sum;
            beyond |= lanes_above(sum, splat(block.limit)) << lane;
        }
        block.lanes &= ~beyond;
        if (!last) block.codes += block.stage_stride;
        blocks[kept] = block;
        kept += block.lanes != 0;
    }
    return kept;
}
