/* Windows by their position on a line. */
#ifndef DUMPY_LINE_H
#define DUMPY_LINE_H

#include "storage/records.h"

/* The number, on the line, of the row that holds a position. */
static inline int64_t line_row_at(const dumpy_line *line, int64_t position) {
    int64_t found = 0;
    for (int64_t left = line->row_count; left > 1; left -= left / 2)
        found += line->first[found + left / 2] <= position ? left / 2 : 0;
    return found;
}

/* Of the `i`-th searched channel. */
static inline Spot spot_at(const dumpy_line *line, int64_t position, uint32_t i) {
    int64_t row = line_row_at(line, position);
    return (Spot){(uint32_t)line->rows[row], line->channels[i], position - line->first[row]};
}

/* Some of an array of sorted windows, all in one row, which are read as one run of samples. */
typedef struct {
    int64_t first, end;
} Stretch;

/* The longest from `first` that has at most `most` steps, with no window more than `stride` after
 * the one before. */
Stretch stretch_from(const dumpy_line *line, dumpy_windows windows, int64_t first, int64_t most,
                     int64_t stride);

/* From its first window to its last, with any that are left out between them. */
static inline size_t steps_in(dumpy_windows windows, Stretch stretch) {
    return (size_t)(windows.positions[stretch.end - 1] - windows.positions[stretch.first] + 1);
}

static inline size_t window_samples(const dumpy_line *line) {
    return (size_t)line->length * line->channel_count;
}

/* The values that `distance_between` needs. */
static inline size_t pair_scratch(const dumpy_line *line) {
    return 2 * window_samples(line) +
           (line->band ? dtw_scratch(line->length, line->channel_count) : 0);
}

/* From the float64 kernel. Infinity if either has a gap, is outside its row or is damaged. */
double distance_between(Job *job, const dumpy_line *line, int64_t a, int64_t b, double *scratch);

#endif
