#include "search/candidates.h"

#include "search/verify.h"

enum { LOCATED_AFTER = 6 }; /* candidates, by when the first one's slot has come from memory */

/* Finds a candidate's first record and prefetches its header, and also its two ends if the metric
 * screens rows. Touching every header early overlaps the page-table walks, which are the slow
 * part. */
static void locate(const Search *search, Candidate *candidate) {
    const dumpy_table *table = &search->source->table;
    candidate->record = first_record(table, candidate->place.row);
    if (!candidate->record) return;
    __builtin_prefetch(candidate->record);
    if (!search->metric->screen_rows) return;
    const float *samples = (const float *)(candidate->record + 1);
    size_t depth = MIN(END_SAMPLES, table->record_length);
    __builtin_prefetch(samples + depth - 1);
    __builtin_prefetch(samples + table->record_length - depth);
    __builtin_prefetch(samples + table->record_length - 1);
}

void queue_candidate(Worker *worker, uint32_t entry, float bound, float inner_bound) {
    const Search *search = worker->search;
    if (entry >= search->index->entries) {
        job_fail(search->job, DUMPY_DAMAGED, -1);
        return;
    }
    Place place = place_of(search->source, entry);
    if (!place.windows || is_skipped(search->scope, place.row)) return;
    if (worker->candidates.seen && !entry_set_add(search->job, &worker->candidates.seen, entry))
        return;
    prefetch_slot(&search->source->table, place.row);
    worker->candidates.each[worker->candidates.count++] =
        (Candidate){bound, inner_bound, 0, place, NULL};
    if (worker->candidates.count > LOCATED_AFTER)
        locate(search, worker->candidates.each + worker->candidates.count - 1 - LOCATED_AFTER);
    if (worker->candidates.count == QUEUED_CANDIDATES) verify_queued(worker);
}

/* Sorts a few candidates, the lowest bound first. */
static void sort_by_bound(Candidate *candidates, uint32_t count) {
    for (uint32_t i = 1; i < count; i++) {
        Candidate moved = candidates[i];
        uint32_t at = i;
        for (; at > 0 && candidates[at - 1].bound > moved.bound; at--)
            candidates[at] = candidates[at - 1];
        candidates[at] = moved;
    }
}

/* Prefetches the samples of a candidate that will be read first. */
static void prefetch_candidate(const Worker *worker, const Candidate *candidate) {
    const dumpy_source *source = worker->search->source;
    uint32_t channel = worker->search->request.channels[0];
    if (has_windows(source))
        prefetch_place(source, candidate->place, channel);
    else
        prefetch(channel_of(&source->table, candidate->record, channel),
                 worker->fetching.typical_bytes);
}

void verify_queued(Worker *worker) {
    enum { AHEAD = 5 };
    const Search *search = worker->search;
    Candidate *candidates = worker->candidates.each;
    uint32_t count = worker->candidates.count;
    worker->candidates.count = 0;
    if (search->job->status != DUMPY_OK) return;
    for (uint32_t i = count - MIN(count, LOCATED_AFTER); i < count; i++)
        locate(search, candidates + i);
    for (uint32_t i = 0; i < count; i++)
        if (!candidates[i].record) {
            job_fail(search->job, DUMPY_DAMAGED, candidates[i].place.row);
            return;
        }
    if (is_early(worker)) sort_by_bound(candidates, count);
    if (count && !has_windows(search->source))
        await_rows(&worker->fetching, &search->source->table, candidates, count);
    if (search->metric->screen_rows && !has_windows(search->source))
        count = search->metric->screen_rows(worker, count);
    for (uint32_t i = 0; i < MIN(count, AHEAD); i++) prefetch_candidate(worker, candidates + i);
    for (uint32_t i = 0; i < count; i++) {
        const Candidate *candidate = candidates + i;
        float limit = current_limits(worker)->summary;
        if (i + AHEAD < count && candidate[AHEAD].bound <= limit)
            prefetch_candidate(worker, candidate + AHEAD);
        if (candidate->bound > limit) continue;
        if (candidate->record->row != candidate->place.row)
            job_fail(search->job, DUMPY_DAMAGED, candidate->place.row);
        else if (!has_windows(search->source))
            verify_record(worker, candidate->record, candidate->ends_bound);
        else
            for (uint32_t w = 0; w < candidate->place.windows; w++)
                verify_window(worker, candidate->place.row, candidate->place.start + w);
    }
}
