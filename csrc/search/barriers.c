/* What stands between a query and a known neighbour, from which approximate search is calibrated.
 */
#include <math.h>
#include <stdlib.h>

#include "search/search.h"

/* A box's bound is never above that of a box inside it, so the innermost decides. Zero for an entry
 * that waits outside the tree, where every search finds it. */
static double barrier(const Search *search, const Query *query, uint32_t entry, int32_t leaf) {
    const dumpy_index *index = search->index;
    for (int32_t kind = 0; leaf >= 0 && kind < DUMPY_LEAF_RUNS - 1; kind++) {
        const uint8_t *run = index->runs[leaf * DUMPY_LEAF_RUNS + kind];
        RunLayout layout =
            run_layout(&index->model, index->run_counts[leaf * DUMPY_LEAF_RUNS + kind]);
        for (uint32_t position = 0; run && position < layout.count; position++)
            if (((const Detail *)(run + layout.details))[position].entry == entry)
                return fmax(
                    search->metric->barrier(&index->model, query,
                                            &(Shelf){run, &layout, position / SHELF}, position),
                    word_box_bound(&index->model, query, index->word_boxes, (uint32_t)leaf));
    }
    return 0;
}

int dumpy_barriers(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                   const double *queries, int64_t count, int64_t per_query, const uint32_t *entries,
                   const int32_t *leaves, double *out) {
    Search search = {.source = scope->source, .index = scope->index, .request = *request};
    search.metric = metric_of(&search);
    job_start(&search.job, host);
    for (int64_t number = 0; number < count && !job_stopped(&search.job); number++) {
        Query query = {0};
        if (prepare_query(&search, &query, queries, true, number))
            for (int64_t i = number * per_query; i < (number + 1) * per_query; i++)
                out[i] = barrier(&search, &query, entries[i], leaves[i]);
        free(query.memory);
    }
    return search.job.status;
}
