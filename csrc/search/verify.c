/* From a candidate to a hit. */
#include <math.h>

#include "search/search.h"

double *series_buffer(Worker *worker) {
    size_t length = worker->search->source->length;
    size_t room = length + (worker->search->metric->has_envelope ? 4 * (length + 2) : 0);
    if (!worker->values) worker->values = job_allocate(&worker->search->job, room * sizeof(double));
    return worker->values;
}

bool exact_distance(Worker *worker, uint32_t row, int64_t start, double *distance) {
    Search *search = worker->search;
    double *values = series_buffer(worker);
    if (!values || !read_compared(&search->job, search->source, row, start, values)) return false;
    worker->counts.exact++;
    *distance = search->metric->distance(worker, values);
    return true;
}

void measure(Worker *worker, uint32_t row, int64_t start) {
    double distance;
    if (!exact_distance(worker, row, start, &distance)) return;
    double kth_distance = worker->query->hits.kth_distance;
    bool may_repeat =
        distance == worker->last_distance || distance == kth_distance || worker->twin_tries;
    worker->last_distance = distance;
    if (distance > kth_distance && !may_repeat) return;
    Hit hit = {distance, id_at(&worker->search->source->table, row, start), start, row};
    if (may_repeat) remember_distance(worker, &hit);
    offer(worker, hit);
}

void verify_record(Worker *worker, const Header *record) {
    worker->counts.after_summaries++;
    if (worker->twin_tries && judge_as_twin(worker, record->row, 0) != NO_TWIN) return;
    worker->search->metric->try_record(worker, record);
}

bool verify_window(Worker *worker, uint32_t row, int64_t start) {
    const Query *query = worker->query;
    if (query->hits.settled && hits_exclude(&query->hits, row, start)) return false;
    worker->counts.after_summaries++;
    Verdict verdict = worker->twin_tries ? judge_as_twin(worker, row, start) : NO_TWIN;
    if (verdict != NO_TWIN) return verdict == UNWANTED_TWIN;
    return worker->search->metric->try_window(worker, row, start);
}

void queue_candidate(Worker *worker, uint32_t entry, float bound, float inner_bound) {
    Search *search = worker->search;
    if (entry >= search->index->entries) {
        job_fail(&search->job, DUMPY_DAMAGED, -1);
        return;
    }
    Place place = place_of(search->source, entry);
    if (is_skipped(search->scope, place.row)) return;
    if (worker->seen && !seen_add(&search->job, &worker->seen, entry)) return;
    if (place.row < search->source->table.ordered_rows)
        __builtin_prefetch(search->source->table.slots + place.row);
    worker->candidates[worker->candidate_count++] = (Candidate){bound, inner_bound, place, NULL};
    if (worker->candidate_count == QUEUED_CANDIDATES) verify_queued(worker);
}

static void sort_by_bound(Candidate *candidates, uint32_t count) {
    for (uint32_t i = 1; i < count; i++) {
        Candidate moved = candidates[i];
        uint32_t at = i;
        for (; at > 0 && candidates[at - 1].bound > moved.bound; at--)
            candidates[at] = candidates[at - 1];
        candidates[at] = moved;
    }
}

static void prefetch_candidate(const Worker *worker, const Candidate *candidate) {
    const dumpy_source *source = worker->search->source;
    if (!has_windows(source)) {
        prefetch(candidate->record, worker->typical_bytes);
        return;
    }
    size_t stride = record_bytes(source->table.record_length);
    size_t before = (size_t)(candidate->place.start / source->table.record_length);
    if (stride <= 2048) prefetch((const uint8_t *)candidate->record + before * stride, 2 * stride);
}

void verify_queued(Worker *worker) {
    enum { AHEAD = 3 };
    Search *search = worker->search;
    Candidate *candidates = worker->candidates;
    uint32_t count = worker->candidate_count;
    worker->candidate_count = 0;
    if (is_early(worker)) sort_by_bound(candidates, count);
    for (uint32_t i = 0; i < count; i++) {
        candidates[i].record = first_record(&search->source->table, candidates[i].place.row);
        if (!candidates[i].record) {
            job_fail(&search->job, DUMPY_DAMAGED, candidates[i].place.row);
            return;
        }
        /* Touching every header now overlaps the page-table walks, which are the slow part. */
        __builtin_prefetch(candidates[i].record);
    }
    if (search->metric->screen_rows && !has_windows(search->source))
        count = search->metric->screen_rows(worker, count);
    for (uint32_t i = 0; i < MIN(count, AHEAD); i++) prefetch_candidate(worker, candidates + i);
    for (uint32_t i = 0; i < count; i++) {
        const Candidate *candidate = candidates + i;
        float reach = current_limits(worker)->summary;
        if (i + AHEAD < count && candidate[AHEAD].bound <= reach)
            prefetch_candidate(worker, candidate + AHEAD);
        if (candidate->bound > reach) continue;
        if (candidate->record->row != candidate->place.row)
            job_fail(&search->job, DUMPY_DAMAGED, candidate->place.row);
        else if (!has_windows(search->source))
            verify_record(worker, candidate->record);
        else
            for (uint32_t w = 0; w < candidate->place.windows; w++)
                verify_window(worker, candidate->place.row, candidate->place.start + w);
    }
}
