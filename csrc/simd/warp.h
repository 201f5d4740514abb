/* Banded float32 DTW of many candidates at once, one a lane. Cell (row, column) is kept at
 * costs[column - row + band], so a row overwrites the one before it in place. */

/* A cell waits for its left neighbour, so several vectors of candidates share the pipeline. */
enum { WARPED_VECTORS = 4 };

#define FOR_WARPED(v) _Pragma("GCC unroll 4") for (int v = 0; v < WARPED_VECTORS; v++)

SPECIALISED void warp_channels(const Probe *probes, uint32_t channels, uint32_t first_row,
                               const float *samples, uint32_t lanes, float *costs, float *least) {
    uint32_t length = probes->length, band = probes->band;
    uint32_t end_row = MIN(first_row + CHECKPOINT, length);
    for (uint32_t lane = 0; lane < lanes; lane += WARPED_VECTORS * LANES) {
        uint32_t first = 0, end = 0;
        for (uint32_t row = first_row; row < end_row; row++) {
            first = row < band ? band - row : 0;
            end = MIN(2 * band + 1, length + band - row);
            const float *query = probes->values + (row + first - band);
            const float *of_row = samples + (row - first_row) * DTW_LANES + lane;
            float *cell = costs + (size_t)first * DTW_LANES + lane;
            Floats sample[WARPED_VECTORS], left[WARPED_VECTORS], diagonal[WARPED_VECTORS];
            FOR_WARPED (v) {
                sample[v] = AT(const Floats, of_row + v * LANES);
                left[v] = splat(INFINITY);
                diagonal[v] = AT(Floats, cell + v * LANES);
            }
            for (uint32_t column = first; column < end; column++, cell += DTW_LANES) {
                Floats value = splat(*query++), others[WARPED_VECTORS] = {{0}};
                for (uint32_t i = 1; i < channels; i++) {
                    const float *own = of_row + i * CHECKPOINT * DTW_LANES;
                    Floats other = splat(probes[i].values[row + column - band]);
                    FOR_WARPED (v) {
                        Floats difference = AT(const Floats, own + v * LANES) - other;
                        others[v] = multiply_add(difference, difference, others[v]);
                    }
                }
                FOR_WARPED (v) {
                    Floats above = AT(Floats, cell + DTW_LANES + v * LANES);
                    Floats difference = sample[v] - value;
                    Floats before = lesser(lesser(above, diagonal[v]), left[v]);
                    if (channels > 1) before += others[v];
                    left[v] = multiply_add(difference, difference, before);
                    AT(Floats, cell + v * LANES) = left[v];
                    diagonal[v] = above;
                }
            }
        }
        if (end_row == length) first = band; /* only the last cell ends a path */
        FOR_WARPED (v) {
            Floats cheapest = splat(INFINITY);
            for (size_t column = first; column < end; column++)
                cheapest =
                    lesser(cheapest, AT(Floats, costs + column * DTW_LANES + lane + v * LANES));
            AT(Floats, least + lane + v * LANES) = cheapest;
        }
    }
}

KERNEL void warp(const Probe *probes, uint32_t channels, uint32_t first_row, const float *samples,
                 uint32_t lanes, float *costs, float *least) {
    if (channels == 1)
        warp_channels(probes, 1, first_row, samples, lanes, costs, least);
    else
        warp_channels(probes, channels, first_row, samples, lanes, costs, least);
}
