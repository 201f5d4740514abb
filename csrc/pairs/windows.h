/* Reading windows by their position in rows that are laid end to end. */
#ifndef DUMPY_PAIRS_WINDOWS_H
#define DUMPY_PAIRS_WINDOWS_H

#include "storage/records.h"

/* Returns the index in `data->rows` of the row that holds a position. */
static inline int64_t row_index_at(const dumpy_concatenation *data, int64_t position) {
    int64_t found = 0;
    for (int64_t left = data->row_count; left > 1; left -= left / 2)
        found += data->offsets[found + left / 2] <= position ? left / 2 : 0;
    return found;
}

static inline const dumpy_table_channels *table_of_row(const dumpy_concatenation *data,
                                                       int64_t index) {
    return data->tables + (index >= data->rows_of_first_table);
}

/* Reads `count` samples of the `i`-th compared channel, from a position on. False if damaged. */
static inline bool read_at(Job *job, const dumpy_concatenation *data, int64_t position, uint32_t i,
                           size_t count, double *out) {
    int64_t index = row_index_at(data, position);
    const dumpy_table_channels *from = table_of_row(data, index);
    Spot spot = {(uint32_t)data->rows[index], from->channels[i], position - data->offsets[index]};
    return read_values(job, &from->table, spot, count, out);
}

/* Some of an array of sorted windows, all in one row, which are read as one run of samples. */
typedef struct {
    int64_t first, end;
} Stretch;

/* Returns the longest stretch from `first` that has at most `most` steps, and no window more than
 * `stride` after the one before. */
Stretch stretch_from(const dumpy_concatenation *data, dumpy_windows windows, int64_t first,
                     int64_t most, int64_t stride);

/* Counts the positions from a stretch's first window to its last, with any that it leaves out. */
static inline size_t steps_in(dumpy_windows windows, Stretch stretch) {
    return (size_t)(windows.positions[stretch.end - 1] - windows.positions[stretch.first] + 1);
}

static inline size_t window_samples(const dumpy_concatenation *data) {
    return (size_t)data->length * data->channel_count;
}

/* Returns how many values of scratch `distance_between` needs. */
static inline size_t pair_scratch(const dumpy_concatenation *data) {
    return 2 * window_samples(data) +
           (data->band ? dtw_scratch(data->length, data->channel_count) : 0);
}

/* Returns two windows' exact distance; infinity if one has a gap, leaves its row or is damaged. */
double distance_between(Job *job, const dumpy_concatenation *data, int64_t a, int64_t b,
                        double *scratch);

#endif
