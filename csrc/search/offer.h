/* Offers a measured series to its query's hits, unless a stored query may not match it. */
#ifndef DUMPY_OFFER_H
#define DUMPY_OFFER_H

#include "search/worker.h"

/* Whether a window is in a stored query's own row, and there lies in its exclusion zone or in the
 * direction that is not wanted. */
static inline bool is_excluded_in_own_row(const Worker *worker, uint32_t row, int64_t start) {
    const dumpy_stored_queries *stored_queries = worker->search->stored_queries;
    const Hit *stored_at = &worker->query->stored_at;
    if (!stored_queries || row != stored_at->row) return false;
    if (start >= stored_at->start + stored_queries->exclusion_zone)
        return stored_queries->direction == DUMPY_EARLIER_ONLY;
    return stored_queries->direction == DUMPY_LATER_ONLY ||
           start > stored_at->start - stored_queries->exclusion_zone;
}

/* Offers a hit to the worker's query, unless the stored query may not match it, or only a row's
 * best window is wanted and it is not that. */
static inline void offer(Worker *worker, Hit hit) {
    const dumpy_stored_queries *stored_queries = worker->search->stored_queries;
    const Hit *stored_at = &worker->query->stored_at;
    if (stored_queries &&
        (is_excluded_in_own_row(worker, hit.row, hit.start) ||
         (stored_queries->direction == DUMPY_LATER_ONLY && hit.id < stored_at->id) ||
         (stored_queries->direction == DUMPY_EARLIER_ONLY && hit.id > stored_at->id)))
        return;
    if (nearer(&hit, &worker->offered.nearest)) worker->offered.nearest = hit;
    if (worker->offered.best_in_row.row == hit.row) {
        if (nearer(&worker->offered.best_in_row, &hit)) return;
        worker->offered.best_in_row = hit;
    }
    if (!hits_offer(&worker->query->hits, hit)) job_fail(worker->search->job, DUMPY_NO_MEMORY, 0);
}

#endif
