/* Covariances of pairs of windows, along the diagonals of their matrix, by the recurrence of SCAMP
 * (Zimmerman et al. 2019). Each lane has a stretch of its own, so every load is aligned. Although
 * these kernels are float64, they only rule out. */

#define FOR_DIAGONALS(d) _Pragma("GCC unroll 8") for (int d = 0; d < DIAGONALS; d++)
#define STEP(array, step) AT(Doubles, (array) + (step) * DOUBLE_LANES)

KERNEL void begin_at_top(const double *window, const double *samples, size_t length, double *out) {
    Doubles sums[DIAGONALS] = {{0}};
    for (size_t i = 0; i < length; i++, samples += DOUBLE_LANES)
        FOR_DIAGONALS (d)
            sums[d] = multiply_add_double(splat_double(window[i]), STEP(samples, d), sums[d]);
    FOR_DIAGONALS (d) STEP(out, d) = sums[d];
}

/* A later diagonal meets the left edge in an earlier row. */
KERNEL void begin_at_left(const double *windows, const double *samples, size_t length,
                          double *out) {
    Doubles sums[DIAGONALS] = {{0}};
    for (size_t i = 0; i < length; i++, samples++)
        FOR_DIAGONALS (d)
            sums[d] = multiply_add_double(splat_double(samples[-d]), STEP(windows, i), sums[d]);
    FOR_DIAGONALS (d) STEP(out, d) = sums[d];
}

KERNEL Doubles stepped(Doubles covariance, double row_rise, double row_lean, Doubles rise,
                       Doubles lean) {
    covariance = multiply_add_double(splat_double(row_rise), lean, covariance);
    return multiply_add_double(splat_double(row_lean), rise, covariance);
}

/* Only the largest covariance of a column with a few rows is tested, against the lowest bar that
 * any of them sets. That nearly halves the multiplications. */
SPECIALISED size_t skim(const Diagonals *all, size_t row, size_t end, bool is_mutual) {
    const Side columns = *all->columns;
    const double *row_rises = all->rows->rises, *row_leans = all->rows->leans;
    const double *least_bars = all->least_bars, *least_deviations = all->least_deviations;
    double *saved = all->covariances;
    ptrdiff_t first = (ptrdiff_t)row + all->offset;
    Doubles sums[DIAGONALS];
    FOR_DIAGONALS (d) sums[d] = STEP(saved, d);
    for (; row < end; row += SKIMMED_ROWS, first += SKIMMED_ROWS) {
        Doubles bar = splat_double(-least_bars[row / SKIMMED_ROWS]);
        Doubles deviation = splat_double(-least_deviations[row / SKIMMED_ROWS]);
        Doubles excess = splat_double(-1), column_excess = excess;
        _Pragma("GCC unroll 16") for (int c = 0; c < DIAGONALS + SKIMMED_ROWS - 1; c++) {
            Doubles rise = STEP(columns.rises, first + c), lean = STEP(columns.leans, first + c);
            Doubles top = {0};
            _Pragma("GCC unroll 8") for (int r = 0; r < SKIMMED_ROWS; r++) {
                int d = c - r;
                if (d < 0 || d >= DIAGONALS) continue;
                size_t at = row + (size_t)r;
                sums[d] = stepped(sums[d], row_rises[at], row_leans[at], rise, lean);
                top = r == 0 || d == DIAGONALS - 1 ? sums[d] : greater_double(top, sums[d]);
            }
            /* NaN comes only from unwanted diagonals, so it may be dropped here or kept. */
            excess = greater_double(
                multiply_add_double(bar, STEP(columns.deviations, first + c), top), excess);
            if (is_mutual)
                column_excess = greater_double(
                    multiply_add_double(deviation, STEP(columns.bars, first + c), top),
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

SPECIALISED size_t follow_channel(const Diagonals *all, size_t channel, size_t first, size_t end,
                                  Pair *pairs, bool is_raw, bool is_first, bool is_last) {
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
        double rise = rows.rises[own], lean = rows.leans[own];
        Doubles scale = splat_double(rows.scales[own]), limit = splat_double(rows.limits[row]);
        Doubles energy = splat_double(rows.energies[row]);
        FOR_DIAGONALS (d) {
            sums[d] = stepped(sums[d], rise, lean, STEP(columns.rises + at, d),
                              STEP(columns.leans + at, d));
            Doubles sum = energy + STEP(columns.energies + column, d);
            if (!is_first) sum = STEP(partial, d);
            Doubles other = STEP(columns.scales + at, d);
            if (is_raw)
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

SPECIALISED size_t follow(const Diagonals *all, size_t row, size_t end, Pair *pairs, bool is_raw) {
    size_t last = all->channels - 1;
    if (!last) return follow_channel(all, 0, row, end, pairs, is_raw, true, true);
    follow_channel(all, 0, row, end, pairs, is_raw, true, false);
    for (size_t channel = 1; channel < last; channel++)
        follow_channel(all, channel, row, end, pairs, is_raw, false, false);
    return follow_channel(all, last, row, end, pairs, is_raw, false, true);
}

KERNEL size_t follow_diagonals(const Diagonals *all, size_t row, size_t end, Pair *pairs) {
    return all->is_raw ? follow(all, row, end, pairs, true) : follow(all, row, end, pairs, false);
}
