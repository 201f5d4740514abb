/* What all the threads and queries of one search share. */
#ifndef DUMPY_SEARCH_H
#define DUMPY_SEARCH_H

#include "search/metric.h"

/* What the threads add to as they go. */
typedef struct {
    _Atomic int64_t work;  /* counted only if it has a limit */
    pthread_mutex_t mutex; /* guards `counts` */
    dumpy_counts counts;
} SearchTotals;

/* Never changes once the search has begun. */
typedef struct {
    Job *job;
    SearchTotals *totals;
    const Metric *metric;
    const dumpy_scope *scope;
    const dumpy_source *source;
    const dumpy_index *index; /* NULL for a scan */
    dumpy_request request;
    const dumpy_stored_queries *stored_queries; /* NULL unless they are in the searched table */
    int64_t scan_end;                           /* the number of entries, or of scope.only_rows */
    /* Any near windows will do, so those that float32 cannot bound are left out. */
    bool skips_ill_conditioned;
} Search;

/* Whether the search compares series in this way: raw, centred or normalised. */
static inline bool compares(const Search *search, dumpy_comparison comparison) {
    return search->request.comparison == comparison;
}

/* Whether the search leaves out some of the table's channels. */
static inline bool omits_channels(const Search *search) {
    return search->request.channel_count < search->source->table.channels;
}

/* Returns the number of samples in a query, in all its channels. */
static inline size_t query_length(const Search *search) {
    return (size_t)search->source->length * search->request.channel_count;
}

/* Returns how many samples at either end of a row bound DTW by themselves. Needs an index. */
static inline uint32_t end_depth(const Search *search) {
    return MIN(END_SAMPLES, search->source->length / MAX(search->index->model.segments, 2));
}

/* Returns the address of a sample in the `i`-th searched channel. */
static inline Spot spot_in(const Search *search, uint32_t i, uint32_t row, int64_t start) {
    return (Spot){row, search->request.channels[i], start};
}

/* Describes the searched channels of the window, or whole row, that starts there. */
static inline Window window_in(const Search *search, uint32_t row, int64_t start) {
    const dumpy_request *request = &search->request;
    return (Window){row, start, search->source->length, request->channels, request->channel_count};
}

/* Whether a row is deleted or filtered out. */
static inline bool is_skipped(const dumpy_scope *scope, uint32_t row) {
    return row < scope->skipped_rows && scope->skipped[row / 8] >> row % 8 & 1;
}

/* Whether a loop over windows should stop because the job has. It polls only if the pattern is
 * long, as otherwise each window is quick. */
static inline bool stops_between_windows(const Search *search) {
    return query_length(search) > 1 << 13 && job_stopped(search->job);
}

/* Beside its samples, an exact distance costs about as much as this many; and a sketch as that. */
enum { WORK_FOR_A_DISTANCE = 100, WORK_FOR_A_SKETCH = 4 };

/* Adds to the work done, and fails the job once that passes the request's `most_work`. */
static inline void count_work(const Search *search, int64_t work) {
    if (search->request.most_work && (search->totals->work += work) > search->request.most_work)
        job_fail(search->job, DUMPY_TOO_COSTLY, 0);
}

#endif
