/* One thread's state in a search, with a part for each of the steps that keep any. */
#ifndef DUMPY_WORKER_H
#define DUMPY_WORKER_H

#include "search/fetch.h"
#include "search/limits.h"
#include "search/queues.h"

typedef struct MeasuredSeries MeasuredSeries;
typedef struct DtwQueue DtwQueue;
typedef struct Tile Tile;
typedef struct Strip Strip;

/* What duplicates.c keeps. */
typedef struct {
    MeasuredSeries *measured; /* a hash table; NULL until it is needed */
    uint32_t lookups_left; /* candidates still to be looked up; 0 until a series seems to repeat */
    double last_distance;
    Hit last_wanted; /* as the query's hits had it at some time */
} Duplicates;

/* The best of the hits that this thread has offered. */
typedef struct {
    Hit nearest;     /* since it was last reset */
    Hit best_in_row; /* while a scan wants only a row's best window; otherwise FARTHEST_HIT */
} Offered;

struct Worker {
    const Search *search;
    Query *query;
    Limits limits;
    dumpy_counts counts;
    uint32_t queue_limit; /* in blocks: few at first, while the limits still fall fast */

    SketchQueue sketches;
    WordQueue words;
    OutlineQueue outlined;
    CandidateQueue candidates;
    Fetching fetching;
    Duplicates duplicates;
    Offered offered;

    /* Each is one allocation, made when it is first needed. */
    double *values; /* one series, then room for DTW */
    DtwQueue *dtw_queue;
    Tile *tile;
    Strip *strip;
};

/* Gives a worker empty queues, and no query yet. */
void start_worker(Worker *worker, const Search *search);
/* Points a worker, whose queues must be empty, at a query. */
void switch_to_query(Worker *worker, Query *query, uint32_t queue_limit);
/* Adds a worker's counts to the search's totals, and frees its memory. */
void stop_worker(Worker *worker);

/* Returns the worker's limits, worked out again if the k-th distance has fallen. */
static inline const Limits *current_limits(Worker *worker) {
    double kth_distance = worker->query->hits.kth_distance;
    kth_distance = MIN(kth_distance, worker->offered.best_in_row.distance);
    if (kth_distance != worker->limits.kth_distance)
        worker->limits = limits_for(worker->search, worker->query, kth_distance);
    return &worker->limits;
}

/* Whether the worker has only begun on its query. The limits then still fall fast, so it pays to
 * queue little and to look at the nearest boxes first. */
static inline bool is_early(const Worker *worker) { return worker->queue_limit < QUEUED_BLOCKS; }

/* Returns which of the boxes with a bit in `boxes` to visit next: the one with the lowest bound
 * while the worker is early, and afterwards the first. */
static inline uint32_t next_box(const Worker *worker, uint64_t boxes, const float *bounds) {
    int next = __builtin_ctzll(boxes);
    for (; is_early(worker) && boxes; boxes &= boxes - 1)
        if (bounds[__builtin_ctzll(boxes)] < bounds[next]) next = __builtin_ctzll(boxes);
    return (uint32_t)next;
}

/* Empties all the worker's queues, so that every hit among them has been offered. */
static inline void finish_queued(Worker *worker) { worker->search->metric->finish(worker); }

#endif
