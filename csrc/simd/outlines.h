/* The bound of search/outlines.c, with a row in each lane. */

/* Returns the squared distance between two ranges, which is 0 if they overlap. */
KERNEL Floats squared_gap(Floats low, Floats high, Floats other_low, Floats other_high) {
    Floats gap = greater(greater(low - other_high, other_low - high), (Floats){0});
    return gap * gap;
}

/* Returns the bound of `lb_ends` for one end, from the ranges of its two groups of samples. */
KERNEL Floats outlined_corner(const Floats *lows, const Floats *highs, const float *query,
                              ptrdiff_t step, uint32_t depth) {
    Floats sum = {0}, query_low = splat(INFINITY), query_high = -query_low;
    for (uint32_t i = 0; i < depth; i++) {
        Floats value = splat(query[i * step]);
        Floats low = lows[i / OUTLINE_END_GROUP], high = highs[i / OUTLINE_END_GROUP];
        query_low = lesser(query_low, value), query_high = greater(query_high, value);
        sum += lesser(squared_gap(low, high, query_low, query_high),
                      squared_gap(lesser(low, *lows), greater(high, *highs), value, value));
    }
    return sum;
}

/* Returns a lower bound on LB_Keogh over the inner segments, from how far their extremes lie
 * outside the envelope. Each segment has a sample near either end of its range, unless that end was
 * out of range. */
KERNEL Floats outlined_rows(const OutlineProbe *query, const Floats *low_codes,
                            const Floats *high_codes) {
    const float unit = 1.0f / OUTLINE_CODES_A_UNIT, near = 1 + 2 * OUTLINE_ERROR;
    Floats sum = {0};
    for (int s = 1; s < OUTLINE_SEGMENTS - 1; s++) {
        float highest = MAX(query->highest[s], -OUTLINE_ZERO * unit);
        float lowest = MIN(query->lowest[s], (OUTLINE_LAST - OUTLINE_ZERO) * unit);
        Floats above =
            greater((high_codes[s] - (OUTLINE_ZERO + near)) * unit - highest, (Floats){0});
        Floats below = greater(lowest - (low_codes[s] - (OUTLINE_ZERO - near)) * unit, (Floats){0});
        sum += multiply_add(above, above, below * below);
    }
    /* A row that float32 cannot normalise has no bounds anywhere, and no such samples. */
    return sum * lesser(*low_codes + (OUTLINE_LAST - *high_codes), splat(1));
}

/* Returns a lower bound on what LB_Improved adds for the columns between the corners, from the
 * segments' ranges. */
KERNEL Floats outlined_columns(const OutlineProbe *query, const Floats *lows, const Floats *highs) {
    Floats sum = {0}, low = {0}, high = {0};
    for (const ColumnGroup *group = query->groups; group < query->groups + COLUMN_GROUPS; group++) {
        int first = group->first_segment, last = group->last_segment;
        if (group == query->groups || first != group[-1].first_segment ||
            last != group[-1].last_segment)
            for (low = lows[last], high = highs[last]; first < last; first++)
                low = lesser(low, lows[first]), high = greater(high, highs[first]);
        Floats mean = splat(group->mean);
        Floats gap = mean - lesser(greater(mean, lesser(low, splat(group->least_upper))),
                                   greater(high, splat(group->greatest_lower)));
        sum += gap * gap * group->size;
    }
    return sum;
}

/* Writes each row's squared DTW lower bound from its outline: its rows, columns and corners. */
KERNEL void lb_outlines(const OutlineProbe *query, const float *const *outlines,
                        const float *row_bounds, uint32_t count, float *bounds) {
    enum { WORDS = DUMPY_OUTLINE_BYTES / 4, HEAD = OUTLINE_SEGMENTS, TAIL = HEAD + 2 };
    const float unit = 1.0f / OUTLINE_CODES_A_UNIT, unbounded = 1e9f,
                *values = query->probe->values;
    for (uint32_t lane = 0; lane < count; lane += LANES) {
        Floats words[WIDEST], codes[DUMPY_OUTLINE_BYTES], lows[OUTLINE_RANGES],
            highs[OUTLINE_RANGES];
        for (size_t at = 0; at < WORDS; at += LANES) transpose(outlines + lane, at, words + at, 1);
        for (int i = 0; i < WORDS; i++)
            FOR_UP_TO_16 (byte, 4)
                codes[4 * i + byte] =
                    __builtin_convertvector((Ints)words[i] >> 8 * byte & 0xff, Floats);
        for (int i = 0; i < OUTLINE_RANGES; i++) {
            Floats low = codes[i], high = codes[OUTLINE_RANGES + i];
            lows[i] = lesser((low - OUTLINE_ZERO) * unit, (low - 0.5f) * unbounded);
            highs[i] =
                greater((high - OUTLINE_ZERO) * unit, (high - (OUTLINE_LAST - 0.5f)) * unbounded);
        }
        Floats rows = outlined_rows(query, codes, codes + OUTLINE_RANGES);
        AT(Floats, bounds + lane) =
            greater(rows, AT(const Floats, row_bounds + lane)) +
            outlined_columns(query, lows, highs) +
            outlined_corner(lows + HEAD, highs + HEAD, values, 1, query->depth) +
            outlined_corner(lows + TAIL, highs + TAIL, values + query->probe->length - 1, -1,
                            query->depth);
    }
}
