/* The last steps from a candidate to a hit: the filters, the test for duplicates, the metric's
 * float32 bounds and the exact distance. */
#include "search/verify.h"

#include "search/distance.h"
#include "search/duplicates.h"
#include "search/offer.h"

void measure_and_offer(Worker *worker, uint32_t row, int64_t start) {
    double distance;
    if (!exact_distance(worker, row, start, &distance)) return;
    double kth_distance = worker->query->hits.kth_distance;
    const Search *search = worker->search;
    bool may_repeat = (distance == worker->duplicates.last_distance || distance == kth_distance ||
                       worker->duplicates.lookups_left) &&
                      can_detect_duplicates(search);
    worker->duplicates.last_distance = distance;
    if (distance > kth_distance && !may_repeat) return;
    Hit hit = {distance, id_at(&search->source->table, spot_in(search, 0, row, start)), start, row};
    if (may_repeat) remember_distance(worker, &hit);
    offer(worker, hit);
}

void verify_record(Worker *worker, const Header *record, float ends_bound) {
    worker->counts.after_summaries++;
    if (worker->duplicates.lookups_left &&
        settle_if_duplicate(worker, record->row, 0) != NO_DUPLICATE)
        return;
    if (is_wide_row(&worker->search->source->table, record->row))
        worker->search->metric->try_window(worker, record->row, 0);
    else
        worker->search->metric->try_record(worker, record, ends_bound);
}

/* Whether a window is in one of the scope's allowed spans. */
static bool is_allowed(const dumpy_scope *scope, uint32_t row, int64_t start) {
    int64_t low = 0, high = scope->allowed_count; /* to the first span that ends after it */
    while (low < high) {
        int64_t middle = (low + high) / 2;
        const dumpy_span *span = scope->allowed + middle;
        if (span->row < row || (span->row == row && span->end <= start))
            low = middle + 1;
        else
            high = middle;
    }
    const dumpy_span *span = scope->allowed + low;
    return low < scope->allowed_count && span->row == row && span->start <= start;
}

bool admit_window(Worker *worker, uint32_t row, int64_t start) {
    const Query *query = worker->query;
    const dumpy_scope *scope = worker->search->scope;
    if (is_excluded_in_own_row(worker, row, start)) return false;
    if (scope->allowed && !is_allowed(scope, row, start)) return false;
    if (query->hits.settled && hits_exclude(&query->hits, row, start)) return false;
    worker->counts.after_summaries++;
    return true;
}

bool verify_window(Worker *worker, uint32_t row, int64_t start) {
    if (!admit_window(worker, row, start)) return false;
    DuplicateVerdict verdict =
        worker->duplicates.lookups_left ? settle_if_duplicate(worker, row, start) : NO_DUPLICATE;
    if (verdict != NO_DUPLICATE) return verdict == UNWANTED_DUPLICATE;
    return worker->search->metric->try_window(worker, row, start);
}
