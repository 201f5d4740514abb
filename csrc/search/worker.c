#include "search/worker.h"

#include <stdlib.h>

/* Field by field, since the queues are large and need no clearing. */
void start_worker(Worker *worker, const Search *search) {
    worker->search = search;
    worker->counts = (dumpy_counts){0};
    worker->sketches.blocks.count = worker->sketches.run_count = 0;
    worker->sketches.unlikely_count = 0;
    worker->words.added = worker->words.filtered = 0;
    worker->outlined.count = 0;
    worker->candidates.count = 0;
    worker->candidates.seen = NULL;
    size_t typical_bytes = MIN(record_bytes(search->source->length, false), 1100);
    worker->fetching = (Fetching){.typical_bytes = (uint32_t)typical_bytes};
    worker->duplicates = (Duplicates){.last_distance = NAN};
    worker->offered = (Offered){FARTHEST_HIT, FARTHEST_HIT};
    worker->values = NULL;
    worker->dtw_queue = NULL;
    worker->tile = NULL;
    worker->strip = NULL;
}

void switch_to_query(Worker *worker, Query *query, uint32_t queue_limit) {
    worker->query = query;
    worker->limits = limits_for(worker->search, query, query->hits.kth_distance);
    worker->queue_limit = queue_limit;
    worker->duplicates.last_wanted = FARTHEST_HIT;
}

void stop_worker(Worker *worker) {
    SearchTotals *totals = worker->search->totals;
    const dumpy_counts *own = &worker->counts;
    pthread_mutex_lock(&totals->mutex);
    if (totals->counts.leaves == 0) totals->counts.first_leaf = own->first_leaf;
    totals->counts.leaves += own->leaves;
    totals->counts.after_leaves += own->after_leaves;
    totals->counts.after_blocks += own->after_blocks;
    totals->counts.after_summaries += own->after_summaries;
    totals->counts.after_keogh += own->after_keogh;
    totals->counts.after_improved += own->after_improved;
    totals->counts.exact += own->exact;
    pthread_mutex_unlock(&totals->mutex);
    free(worker->values);
    free(worker->dtw_queue);
    free(worker->tile);
    free(worker->strip);
    free(worker->duplicates.measured);
}
