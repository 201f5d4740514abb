/* The kernels of a join (pairs/join.h): covariances of pairs of windows, along the diagonals of
 * their distance matrix. Each lane has a stretch of its own, so every load is aligned. Although
 * these kernels are float64, they only rule pairs out. */

#define FOR_DIAGONALS(d) _Pragma("GCC unroll 8") for (int d = 0; d < DIAGONALS; d++)
#define STEP(array, step) AT(Doubles, (array) + (step) * DOUBLE_LANES)

/* Computes the first covariance of diagonals that enter the matrix at its top edge. */
KERNEL void begin_at_top(const double *window, const double *samples, size_t length, double *out) {
    Doubles sums[DIAGONALS] = {{0}};
    for (size_t i = 0; i < length; i++, samples += DOUBLE_LANES)
        FOR_DIAGONALS (d)
            sums[d] = multiply_add_double(splat_double(window[i]), STEP(samples, d), sums[d]);
    FOR_DIAGONALS (d) STEP(out, d) = sums[d];
}

/* Likewise for the left edge, which a later diagonal meets in an earlier row. */
KERNEL void begin_at_left(const double *windows, const double *samples, size_t length,
                          double *out) {
    Doubles sums[DIAGONALS] = {{0}};
    for (size_t i = 0; i < length; i++, samples++)
        FOR_DIAGONALS (d)
            sums[d] = multiply_add_double(splat_double(samples[-d]), STEP(windows, i), sums[d]);
    FOR_DIAGONALS (d) STEP(out, d) = sums[d];
}

KERNEL Doubles next_covariance(Doubles covariance, double row_df, double row_dg, Doubles df,
                               Doubles dg) {
    covariance = multiply_add_double(splat_double(row_df), dg, covariance);
    return multiply_add_double(splat_double(row_dg), df, covariance);
}

/* Advances the diagonals past the rows in which no pair can matter, and returns the first row of a
 * block in which one may. Only the largest covariance of a column with the block's rows is tested,
 * against the lowest threshold of those rows. That nearly halves the multiplications. */
SPECIALISED size_t skim(const Diagonals *all, size_t row, size_t end, bool is_mutual) {
    const Side columns = *all->columns;
    const double *row_dfs = all->rows->df, *row_dgs = all->rows->dg;
    const double *least_thresholds = all->least_thresholds,
                 *least_deviations = all->least_deviations;
    double *saved = all->covariances;
    ptrdiff_t first = (ptrdiff_t)row + all->offset;
    Doubles sums[DIAGONALS];
    FOR_DIAGONALS (d) sums[d] = STEP(saved, d);
    for (; row < end; row += SKIMMED_ROWS, first += SKIMMED_ROWS) {
        Doubles threshold = splat_double(-least_thresholds[row / SKIMMED_ROWS]);
        Doubles deviation = splat_double(-least_deviations[row / SKIMMED_ROWS]);
        Doubles excess = splat_double(-1), column_excess = excess;
        _Pragma("GCC unroll 16") for (int c = 0; c < DIAGONALS + SKIMMED_ROWS - 1; c++) {
            Doubles df = STEP(columns.df, first + c), dg = STEP(columns.dg, first + c);
            Doubles top = {0};
            _Pragma("GCC unroll 8") for (int r = 0; r < SKIMMED_ROWS; r++) {
                int d = c - r;
                if (d < 0 || d >= DIAGONALS) continue;
                size_t at = row + (size_t)r;
                sums[d] = next_covariance(sums[d], row_dfs[at], row_dgs[at], df, dg);
                top = r == 0 || d == DIAGONALS - 1 ? sums[d] : greater_double(top, sums[d]);
            }
            /* NaN comes only from unwanted diagonals, so it may be dropped here or kept. */
            excess = greater_double(
                multiply_add_double(threshold, STEP(columns.deviations, first + c), top), excess);
            if (is_mutual)
                column_excess = greater_double(
                    multiply_add_double(deviation, STEP(columns.thresholds, first + c), top),
                    column_excess);
        }
        if (is_mutual) excess = greater_double(excess, column_excess);
        if (lanes_above_double((Doubles){0}, excess) != ALL_DOUBLE_LANES) break;
        FOR_DIAGONALS (d) STEP(saved, d) = sums[d];
    }
    return row;
}

KERNEL size_t skim_diagonals(const Diagonals *all, size_t row, size_t end) {
    return all->is_mutual ? skim(all, row, end, true) : skim(all, row, end, false);
}

/* Adds one channel's part to the half squared distances of the pairs in rows `first` to `end`.
 * After the last channel, it lists the pairs that are below a limit, and returns their number. */
SPECIALISED size_t follow_channel(const Diagonals *all, size_t channel, size_t first, size_t end,
                                  Pair *pairs, dumpy_comparison comparison, bool is_first,
                                  bool is_last) {
    const Side rows = *all->rows, columns = *all->columns;
    double *saved = all->covariances + channel * DIAGONALS * DOUBLE_LANES, *partial = all->partial;
    const Doubles half_length = splat_double(all->length / 2.0);
    size_t found = 0;
    Doubles sums[DIAGONALS];
    FOR_DIAGONALS (d) sums[d] = STEP(saved, d);
    ptrdiff_t column = ((ptrdiff_t)first + all->offset) * DOUBLE_LANES;
    for (size_t row = first; row < end; row++, column += DOUBLE_LANES) {
        size_t own = channel * rows.room + row;
        ptrdiff_t at = (ptrdiff_t)(channel * columns.room) + column;
        double df = rows.df[own], dg = rows.dg[own];
        Doubles scale = splat_double(rows.scales[own]), limit = splat_double(rows.limits[row]);
        Doubles energy = splat_double(rows.energies[row]);
        FOR_DIAGONALS (d) {
            sums[d] = next_covariance(sums[d], df, dg, STEP(columns.df + at, d),
                                      STEP(columns.dg + at, d));
            Doubles sum = energy + STEP(columns.energies + column, d);
            if (!is_first) sum = STEP(partial, d);
            Doubles other = STEP(columns.scales + at, d);
            if (comparison == DUMPY_CENTERED)
                sum -= sums[d];
            else if (comparison == DUMPY_RAW)
                sum = multiply_add_double((scale - other) * half_length, scale - other,
                                          sum - sums[d]);
            else
                sum = multiply_add_double(sums[d] * other, -scale, sum);
            if (!is_last) {
                STEP(partial, d) = sum;
                continue;
            }
            Doubles wanted = greater_double(limit, STEP(columns.limits + column, d));
            uint32_t lanes = lanes_above_double(wanted, sum);
            if (__builtin_expect(!lanes, 1)) continue;
            STEP(partial, d) = sum;
            for (; lanes; lanes &= lanes - 1) {
                int lane = d * DOUBLE_LANES + __builtin_ctz(lanes);
                pairs[found++] = (Pair){(uint32_t)row, (uint32_t)(column + lane), partial[lane]};
            }
        }
        partial += DIAGONALS * DOUBLE_LANES;
    }
    FOR_DIAGONALS (d) STEP(saved, d) = sums[d];
    return found;
}

/* Runs `follow_channel` for every channel. */
SPECIALISED size_t follow(const Diagonals *all, size_t row, size_t end, Pair *pairs,
                          dumpy_comparison comparison) {
    size_t last = all->channels - 1;
    if (!last) return follow_channel(all, 0, row, end, pairs, comparison, true, true);
    follow_channel(all, 0, row, end, pairs, comparison, true, false);
    for (size_t channel = 1; channel < last; channel++)
        follow_channel(all, channel, row, end, pairs, comparison, false, false);
    return follow_channel(all, last, row, end, pairs, comparison, false, true);
}

KERNEL size_t follow_diagonals(const Diagonals *all, size_t row, size_t end, Pair *pairs) {
    if (all->comparison == DUMPY_RAW) return follow(all, row, end, pairs, DUMPY_RAW);
    if (all->comparison == DUMPY_CENTERED) return follow(all, row, end, pairs, DUMPY_CENTERED);
    return follow(all, row, end, pairs, DUMPY_NORMALIZED);
}
