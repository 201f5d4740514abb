/* DTW's last float32 steps, with a candidate in each lane. */

#define FOR_UP_TO_16(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < count; i++)

/* Writes LANES samples of as many series, from `first` on, as a vector for each position. */
KERNEL void transpose(const float *const *series, size_t first, Floats *out, size_t stride) {
    Floats rows[LANES], zipped[LANES];
    FOR_UP_TO_16 (i, LANES) rows[i] = AT(const Floats, series[i] + first);
    FOR_UP_TO_16 (round, __builtin_ctz(LANES)) {
        FOR_UP_TO_16 (i, LANES / 2) zip(rows[i], rows[i + LANES / 2], zipped + 2 * i);
        FOR_UP_TO_16 (i, LANES) rows[i] = zipped[i];
    }
    FOR_UP_TO_16 (i, LANES) out[(size_t)i * stride] = rows[i];
}

/* Returns the sum of the vectors from `first` up to `end`, lane by lane. */
KERNEL Floats sum_of(const Floats *costs, size_t first, size_t end) {
    Floats even = {0}, odd = {0};
    for (; first + 2 <= end; first += 2) even += costs[first], odd += costs[first + 1];
    return first < end ? even + odd + costs[first] : even + odd;
}

/* Returns the least that a path pays within END_SAMPLES steps of one end. `step` leads inward from
 * there. */
KERNEL Floats corner_cost(const Floats *samples, const float *query, ptrdiff_t step) {
    Floats costs[END_SAMPLES], least = splat(INFINITY);
    FOR_UP_TO_16 (j, END_SAMPLES) costs[j] = least;
    for (int i = 0; i < END_SAMPLES; i++) {
        Floats left = splat(INFINITY), diagonal = splat(i ? INFINITY : 0);
        FOR_UP_TO_16 (j, END_SAMPLES) {
            Floats difference = samples[i * step] - query[j * step];
            left = multiply_add(difference, difference, lesser(lesser(costs[j], diagonal), left));
            diagonal = costs[j], costs[j] = left;
        }
        least = lesser(least, left);
    }
    FOR_UP_TO_16 (j, END_SAMPLES) least = lesser(least, costs[j]);
    return least;
}

/* Replaces values[j] by query[j]'s squared distance from the range of `width` values from there.
 * Each range is the end of one block of that width and the start of the next (van Herk). */
KERNEL void column_costs(const float *query, size_t length, size_t width, Floats *values,
                         Floats *lows, Floats *highs) {
    for (size_t first = 0; first < length; first += width) {
        Floats *block = values + first, low = splat(INFINITY), high = -low;
        for (size_t i = width; i-- > 0;) {
            lows[i] = low = lesser(low, block[i]);
            highs[i] = high = greater(high, block[i]);
        }
        low = splat(INFINITY), high = -low;
        for (size_t i = 0, count = MIN(width, length - first); i < count; i++) {
            Floats value = splat(query[first + i]);
            Floats excess =
                value - lesser(greater(value, lesser(low, lows[i])), greater(high, highs[i]));
            block[i] = excess * excess;
            low = lesser(low, block[width + i]);
            high = greater(high, block[width + i]);
        }
    }
}

/* Adds to `bounds` each series' LB_Improved from each checkpoint on, with a series in each lane.
 * LB_Improved, as in filters.h, is a cost for each row and one for each column. The cells of a
 * corner have no part in the other rows and columns, so a path's true cost there may stand in for
 * the corner's own. */
KERNEL void lb_in_lanes(const Probe *probe, const float *const *series, size_t offset,
                        uint32_t count, float *bounds, float *scratch) {
    size_t length = probe->length, band = probe->band, whole = padded(length), width = 2 * band + 1;
    size_t depth = length < 2 * END_SAMPLES ? 0 : END_SAMPLES, last = length - 1;
    Floats *rows = (Floats *)scratch, *columns = rows + whole, *lows = columns + length + width;
    for (uint32_t lane = 0; lane < count; lane += LANES) {
        for (size_t at = 0; at < length; at += LANES)
            transpose(series + lane, offset + at, rows + at, 1);
        Floats head = {0}, tail = {0};
        if (depth)
            head = corner_cost(rows, probe->values, 1),
            tail = corner_cost(rows + last, probe->values + last, -1);
        for (size_t at = 0; at < length; at++) {
            Floats projection = columns[band + at] =
                lesser(greater(rows[at], splat(probe->lower[at])), splat(probe->upper[at]));
            rows[at] = (rows[at] - projection) * (rows[at] - projection);
        }
        /* Repeating the ends changes no range. */
        for (size_t at = 0; at < band; at++) columns[at] = columns[band];
        for (size_t at = 0; at <= band; at++) columns[band + length + at] = columns[band + last];
        column_costs(probe->values, length, width, columns, lows, lows + width);
        head -= sum_of(rows, 0, depth) + sum_of(columns, 0, depth);
        tail -= sum_of(rows, length - depth, length) + sum_of(columns, length - depth, length);
        head = greater(head, (Floats){0}), tail = greater(tail, (Floats){0});

        /* From a row on, a path has yet to meet those rows, and the columns past their band. */
        Floats left = {0};
        for (size_t at = whole; at > 0;) {
            at -= CHECKPOINT;
            left += sum_of(rows, at, MIN(at + CHECKPOINT, length)) +
                    sum_of(columns, at ? at + band : 0, MIN(at + band + CHECKPOINT, length));
            if (at + depth <= length) left += tail, tail = (Floats){0};
            if (at == 0) left += head;
            AT(Floats, bounds + at / CHECKPOINT * WIDEST + lane) += left;
        }
    }
}

/* A cell waits for its neighbours, so a few rows of a few vectors go along together. */
enum { WARPED_VECTORS = VECTOR_BYTES == 64 ? 2 : 1, LANE_VECTORS = DTW_LANES / LANES };

#define FOR_WARPED(v) FOR_UP_TO_16 (v, WARPED_VECTORS)
#define FOR_ROWS(i) FOR_UP_TO_16 (i, WARPED_ROWS)

/* The samples of the rows that are warped together, and their cells in the last column. */
typedef struct {
    Floats samples[WARPED_ROWS][WARPED_VECTORS]; /* of the first channel */
    Floats left[WARPED_ROWS][WARPED_VECTORS], diagonal[WARPED_VECTORS];
} Front;

/* Works out DTW's cells in one column of the WARPED_ROWS rows from `row` on. At an edge, some cells
 * lie outside the band; and a row past the last hands on the cells above it. */
SPECIALISED void warp_column(const Probe *probes, uint32_t channels, const Floats *samples,
                             int64_t row, int64_t column, bool at_edge, Front *front,
                             Floats *costs) {
    Floats *cell = costs + (column - row + 1) * LANE_VECTORS;
    FOR_WARPED (v) {
        Floats above = cell[v], diagonal = front->diagonal[v];
        front->diagonal[v] = above;
        FOR_ROWS (i) {
            Floats left = front->left[i][v], cost = lesser(lesser(diagonal, left), above);
            for (uint32_t c = 1; c < channels; c++) {
                Floats other =
                    samples[(c * CHECKPOINT + (uint32_t)i) * WARPED_VECTORS + (uint32_t)v] -
                    probes[c].values[column];
                cost = multiply_add(other, other, cost);
            }
            Floats difference = front->samples[i][v] - probes->values[column];
            cost = multiply_add(difference, difference, cost);
            if (at_edge && llabs(row + i - column) > probes->band) cost = splat(INFINITY);
            if (at_edge && row + i >= probes->length) cost = above;
            front->left[i][v] = above = cost;
            diagonal = left;
        }
        cell[v - WARPED_ROWS * LANE_VECTORS] = above;
    }
}

/* Advances DTW by the WARPED_ROWS rows from `row` on. `costs` is the last finished row, by each
 * cell's distance from the diagonal. */
SPECIALISED void warp_rows(const Probe *probes, uint32_t channels, const Floats *samples,
                           int64_t row, Floats *costs) {
    int64_t length = probes->length, band = probes->band;
    int64_t column = MAX(row - band, 0), end = MIN(row + WARPED_ROWS + band, length);
    int64_t first_inner = row + WARPED_ROWS > length ? end : row + WARPED_ROWS - 1 - band;
    Front front;
    FOR_WARPED (v) {
        front.diagonal[v] = costs[(column - row) * LANE_VECTORS + v];
        FOR_ROWS (i)
            front.samples[i][v] = samples[i * WARPED_VECTORS + v],
            front.left[i][v] = splat(INFINITY);
    }
    for (; column < MIN(first_inner, end); column++)
        warp_column(probes, channels, samples, row, column, true, &front, costs);
    for (; column < MIN(row + band + 1, end); column++)
        warp_column(probes, channels, samples, row, column, false, &front, costs);
    for (; column < end; column++)
        warp_column(probes, channels, samples, row, column, true, &front, costs);
}

/* Advances DTW by one checkpoint in each lane, and writes each lane's cheapest open path to
 * `least`. */
SPECIALISED void warp_channels(const Warp *warp, uint32_t channels, const float *const *series,
                               uint32_t lanes, float *all_costs, float *least) {
    const Probe probe = *warp->probes, *probes = channels == 1 ? &probe : warp->probes;
    int64_t length = probe.length, band = probe.band, end = MIN(warp->row + CHECKPOINT, length);
    Floats *samples = (Floats *)warp->scratch;
    for (uint32_t lane = 0; lane < lanes; lane += WARPED_VECTORS * LANES) {
        for (size_t c = 0; c < channels; c++)
            for (size_t at = 0; at < CHECKPOINT; at += LANES)
                FOR_WARPED (v)
                    transpose(series + lane + v * LANES, c * warp->channel_stride + warp->row + at,
                              samples + (c * CHECKPOINT + at) * WARPED_VECTORS + v, WARPED_VECTORS);
        Floats *costs = (Floats *)(all_costs + lane) + (WARPED_ROWS + band) * LANE_VECTORS;
        int64_t row = warp->row;
        for (; row < end; row += WARPED_ROWS)
            warp_rows(probes, channels, samples + (row - warp->row) * WARPED_VECTORS, row, costs);
        int64_t last = MIN(band, length - row);
        int64_t first = end == length ? last : -MIN(band, row - 1); /* only one cell ends a path */
        FOR_WARPED (v) {
            Floats cheapest = splat(INFINITY);
            for (int64_t at = first; at <= last; at++)
                cheapest = lesser(cheapest, costs[at * LANE_VECTORS + v]);
            AT(Floats, least + lane + v * LANES) = cheapest;
        }
    }
}

/* Advances DTW by one checkpoint, by a loop that is compiled apart for one channel. */
KERNEL void warp(const Warp *step, const float *const *series, uint32_t lanes, float *costs,
                 float *least) {
    if (step->channels == 1)
        warp_channels(step, 1, series, lanes, costs, least);
    else
        warp_channels(step, step->channels, series, lanes, costs, least);
}
