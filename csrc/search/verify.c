/* From a candidate to a hit. */
#include <math.h>

#include "search/search.h"
#include "storage/precision.h"

static double *series_buffer(Worker *worker) {
    Search *search = worker->search;
    if (worker->values) return worker->values;
    size_t room = query_length(search);
    if (search->metric->has_envelope)
        room += dtw_scratch(search->source->length, search->request.channel_count);
    return worker->values = job_allocate(&search->job, room * sizeof(double));
}

double *read_compared(Worker *worker, uint32_t row, int64_t start) {
    Search *search = worker->search;
    const dumpy_table *table = &search->source->table;
    double *values = series_buffer(worker);
    Window window = window_in(search, row, start);
    dumpy_comparison comparison = search->request.comparison;
    return values && read_channels(&search->job, table, window, comparison, values) ? values : NULL;
}

bool exact_distance(Worker *worker, uint32_t row, int64_t start, double *distance) {
    Search *search = worker->search;
    double *values = read_compared(worker, row, start);
    if (!values) return false;
    worker->counts.exact++;
    spend(search, (int64_t)query_length(search) + WORK_FOR_A_DISTANCE);
    *distance = search->metric->distance(worker, values);
    const Query *query = worker->query;
    if (*distance <= query->copy_reach && *distance > 0 &&
        is_stored_copy(&search->job, &search->source->table, window_in(search, row, start),
                       query->input))
        *distance = 0;
    return true;
}

void measure(Worker *worker, uint32_t row, int64_t start) {
    double distance;
    if (!exact_distance(worker, row, start, &distance)) return;
    double kth_distance = worker->query->hits.kth_distance;
    const Search *search = worker->search;
    bool may_repeat =
        (distance == worker->last_distance || distance == kth_distance || worker->twin_tries) &&
        can_tell_twins(search);
    worker->last_distance = distance;
    if (distance > kth_distance && !may_repeat) return;
    Hit hit = {distance, id_at(&search->source->table, spot_in(search, 0, row, start)), start, row};
    if (may_repeat) remember_distance(worker, &hit);
    offer(worker, hit);
}

void verify_record(Worker *worker, const Header *record, float ends_bound) {
    worker->counts.after_summaries++;
    if (worker->twin_tries && judge_as_twin(worker, record->row, 0) != NO_TWIN) return;
    if (is_wide_row(&worker->search->source->table, record->row))
        worker->search->metric->try_window(worker, record->row, 0);
    else
        worker->search->metric->try_record(worker, record, ends_bound);
}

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
    if (is_near_origin(worker, row, start)) return false;
    if (scope->allowed && !is_allowed(scope, row, start)) return false;
    if (query->hits.settled && hits_exclude(&query->hits, row, start)) return false;
    worker->counts.after_summaries++;
    return true;
}

bool verify_window(Worker *worker, uint32_t row, int64_t start) {
    if (!admit_window(worker, row, start)) return false;
    TwinVerdict verdict = worker->twin_tries ? judge_as_twin(worker, row, start) : NO_TWIN;
    if (verdict != NO_TWIN) return verdict == UNWANTED_TWIN;
    return worker->search->metric->try_window(worker, row, start);
}

/* So many candidates later, its slot has come from memory. */
enum { LOCATED_AFTER = 6 };

/* Touching every header early overlaps the page-table walks, which are the slow part. */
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
    Search *search = worker->search;
    if (entry >= search->index->entries) {
        job_fail(&search->job, DUMPY_DAMAGED, -1);
        return;
    }
    Place place = place_of(search->source, entry);
    if (!place.windows || is_skipped(search->scope, place.row)) return;
    if (worker->seen && !seen_add(&search->job, &worker->seen, entry)) return;
    prefetch_slot(&search->source->table, place.row);
    worker->candidates[worker->candidate_count++] = (Candidate){bound, inner_bound, 0, place, NULL};
    if (worker->candidate_count > LOCATED_AFTER)
        locate(search, worker->candidates + worker->candidate_count - 1 - LOCATED_AFTER);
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
    uint32_t channel = worker->search->request.channels[0];
    if (has_windows(source))
        prefetch_place(source, candidate->place, channel);
    else
        prefetch(channel_of(&source->table, candidate->record, channel), worker->typical_bytes);
}

void verify_queued(Worker *worker) {
    enum { AHEAD = 5 };
    Search *search = worker->search;
    Candidate *candidates = worker->candidates;
    uint32_t count = worker->candidate_count;
    worker->candidate_count = 0;
    if (search->job.status != DUMPY_OK) return;
    for (uint32_t i = count - MIN(count, LOCATED_AFTER); i < count; i++)
        locate(search, candidates + i);
    for (uint32_t i = 0; i < count; i++)
        if (!candidates[i].record) {
            job_fail(&search->job, DUMPY_DAMAGED, candidates[i].place.row);
            return;
        }
    if (is_early(worker)) sort_by_bound(candidates, count);
    if (count && !has_windows(search->source)) await_rows(worker, count);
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
            verify_record(worker, candidate->record, candidate->ends_bound);
        else
            for (uint32_t w = 0; w < candidate->place.windows; w++)
                verify_window(worker, candidate->place.row, candidate->place.start + w);
    }
}
