/* A metric is a distance with its cascade of lower bounds, as a table of functions.
 *
 * The files of search/, scan/ and driver/ are layers, and each calls only those whose headers it
 * includes. This table is the one way up: lower layers call it for the steps that differ between
 * the metrics, which euclidean.c and dtw.c fill in. Only the float64 distance enters an answer, so
 * the way in which a candidate was found never changes it. */
#ifndef DUMPY_METRIC_H
#define DUMPY_METRIC_H

#include "index/runs.h"

typedef struct Worker Worker;

typedef struct {
    bool bounded_by_sketches; /* and otherwise by SAX words */
    bool has_envelope;
    /* Whether a batch's queries go through the data together, rather than a thread to each. */
    bool batch_reads_together;

    /* Entries whose summaries a query's serial phase tests before the work is shared out. */
    int64_t serial_budget_alone;
    int64_t serial_budget_if_busy; /* when other threads of the application are searching too */
    int64_t serial_budget_if_approximate;
    int64_t serial_budget_in_batch;
    int64_t entries_for_a_helper; /* in the leaves that a lone query's serial phase has left */

    /* Returns a bit for each of a group's 16 boxes, of `total` in all groups, that is within the
     * limit. While the worker `is_early`, it also writes `bounds` to order them by. */
    uint32_t (*boxes_within_limit)(Worker *worker, const uint8_t *sketch_boxes,
                                   const uint8_t *word_boxes, uint32_t group, uint32_t total,
                                   float *bounds);
    /* Queues the candidates that the summaries of these blocks leave, now or in `finish`. */
    void (*visit_blocks)(Worker *worker, const Superblock *superblock, uint32_t blocks,
                         const float *bounds);
    /* Moves to the front those of the first `count` queued rows that are worth reading, and returns
     * how many. May be NULL. */
    uint32_t (*screen_rows)(Worker *worker, uint32_t count);
    /* Each measures a series and offers it, now or in `finish`, unless float32 rules it out.
     * `try_window` returns true if it was ruled out at once. */
    void (*try_record)(Worker *worker, const Header *record, float ends_bound);
    bool (*try_window)(Worker *worker, uint32_t row, int64_t start);
    /* Returns the float64 distance from the query to `values`, which are followed by room for
     * dtw_scratch more if the metric has an envelope. */
    double (*distance)(Worker *worker, double *values);
    /* Empties the worker's queues. */
    void (*finish)(Worker *worker);
} Metric;

#endif
