/* From a candidate to a hit. */
#include <math.h>

#include "search.h"

static double *series_buffer(Worker *worker) {
    size_t length = worker->search->source->length;
    size_t room = length + (worker->search->request.window ? 4 * (length + 2) : 0);
    if (!worker->values) worker->values = job_allocate(&worker->search->job, room * sizeof(double));
    return worker->values;
}

/* Against a flat query every path meets the diagonal's costs, in its order, and perhaps more. So
 * this is the DTW kernel's result to the last bit. */
static double warped_to_flat(const double *values, size_t length, double level) {
    double sum = 0;
    for (size_t i = 0; i < length; i++) sum += (values[i] - level) * (values[i] - level);
    return sqrt(sum);
}

bool exact_distance(Worker *worker, uint32_t row, int64_t start, double *distance) {
    Search *search = worker->search;
    size_t length = search->source->length, window = search->request.window;
    double *values = series_buffer(worker);
    if (!values || !read_compared(&search->job, search->source, row, start, values)) return false;
    worker->counts.exact++;
    const double *query = worker->query->values;
    if (!window)
        *distance = kernels->euclidean(values, query, length);
    else if (worker->query->is_flat)
        *distance = warped_to_flat(values, length, query[0]);
    else
        *distance = kernels->dtw(&search->job, values, query, length, window, values + length);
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

static Scaling scaling_for(const Worker *worker, const Header *record) {
    if (worker->search->source->table.normalized) return record->scaling;
    double center = worker->query->center - record->offset;
    if (record->exponent || !(fabs(center) < 1e37)) return (Scaling){0, NAN, 0};
    return (Scaling){(float)center, 1, (float)((float)center - center)};
}

void verify_record(Worker *worker, const Header *record) {
    const Target *target = &worker->query->target;
    worker->counts.after_summaries++;
    if (worker->twin_tries && judge_as_twin(worker, record->row, 0) != NO_TWIN) return;
    if (target->window) {
        warp_candidate(worker, record->row, 0, record + 1, scaling_for(worker, record));
        return;
    }
    uint32_t read = kernels->euclidean_exceeds(target, record + 1, scaling_for(worker, record),
                                               current_limits(worker)->raw);
    note_samples_read(worker, read ? read : target->length);
    if (!read) measure(worker, record->row, 0);
}

static bool warp_window(Worker *worker, uint32_t row, int64_t start) {
    Search *search = worker->search;
    size_t length = search->source->length;
    double *values = series_buffer(worker);
    if (!values || !read_compared(&search->job, search->source, row, start, values)) return false;
    float *samples = (float *)(values + length);
    kernels->narrow(values, length, worker->query->center, 1, samples);
    return warp_candidate(worker, row, start, samples, (Scaling){0, 1, 0});
}

bool verify_window(Worker *worker, uint32_t row, int64_t start) {
    const Query *query = worker->query;
    if (query->hits.settled && hits_exclude(&query->hits, row, start)) return false;
    worker->counts.after_summaries++;
    Verdict verdict = worker->twin_tries ? judge_as_twin(worker, row, start) : NO_TWIN;
    if (verdict != NO_TWIN) return verdict == UNWANTED_TWIN;
    if (query->target.window) {
        if (!query->is_flat) return warp_window(worker, row, start);
        /* Against a flat query the distance costs no more than a bound. */
        worker->counts.after_keogh++, worker->counts.after_improved++;
    }
    measure(worker, row, start);
    return false;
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
    if (!source->windows_per_entry) {
        prefetch(candidate->record, worker->typical_bytes);
        return;
    }
    size_t stride = record_bytes(source->table.record_length);
    size_t before = (size_t)(candidate->place.start / source->table.record_length);
    if (stride <= 2048) prefetch((const uint8_t *)candidate->record + before * stride, 2 * stride);
}

/* A row's two ends settle about half of DTW's candidates, for a fifth of the memory traffic. */
static uint32_t keep_by_ends(Worker *worker, uint32_t count) {
    const Target *target = &worker->query->target;
    Candidate *candidates = worker->candidates;
    size_t last = target->length - 1;
    uint32_t depth =
        MIN(END_SAMPLES, target->length / MAX(worker->search->index->model.segments, 2));
    for (uint32_t i = 0; i < count; i++) {
        const float *samples = (const float *)(candidates[i].record + 1);
        __builtin_prefetch(samples + depth - 1);
        __builtin_prefetch(samples + last + 1 - depth);
        __builtin_prefetch(samples + last);
    }
    Ends ends = {.candidates = count, .depth = depth};
    for (uint32_t i = 0; i < count; i++) {
        const float *samples = (const float *)(candidates[i].record + 1);
        Scaling scaling = scaling_for(worker, candidates[i].record);
        ends.centers[i] = scaling.center, ends.scales[i] = scaling.scale,
        ends.remainders[i] = scaling.remainder;
        for (size_t at = 0; at < depth; at++)
            ends.samples[0][at][i] = samples[at], ends.samples[1][at][i] = samples[last - at];
    }
    float bounds[QUEUED_CANDIDATES], limit = current_limits(worker)->raw;
    kernels->lb_ends(target, &ends, bounds);
    uint32_t kept = 0;
    for (uint32_t i = 0; i < count; i++) {
        bool damaged = candidates[i].record->row != candidates[i].place.row; /* reported later */
        candidates[kept] = candidates[i];
        kept += damaged | !(bounds[i] + candidates[kept].inner_bound > limit);
    }
    worker->counts.after_summaries += count - kept;
    return kept;
}

void verify_queued(Worker *worker) {
    enum { AHEAD = 3 };
    Search *search = worker->search;
    Candidate *candidates = worker->candidates;
    uint32_t count = worker->candidate_count;
    worker->candidate_count = 0;
    if (worker->patience < QUEUED_BLOCKS) sort_by_bound(candidates, count);
    for (uint32_t i = 0; i < count; i++) {
        candidates[i].record = first_record(&search->source->table, candidates[i].place.row);
        if (!candidates[i].record) {
            job_fail(&search->job, DUMPY_DAMAGED, candidates[i].place.row);
            return;
        }
        /* Touching every header now overlaps the page-table walks, which are the slow part. */
        __builtin_prefetch(candidates[i].record);
    }
    if (search->request.window && !search->source->windows_per_entry)
        count = keep_by_ends(worker, count);
    for (uint32_t i = 0; i < MIN(count, AHEAD); i++) prefetch_candidate(worker, candidates + i);
    for (uint32_t i = 0; i < count; i++) {
        const Candidate *candidate = candidates + i;
        const Limits *limits = current_limits(worker);
        float reach = search->request.window ? limits->word : limits->sketch;
        if (i + AHEAD < count && candidate[AHEAD].bound <= reach)
            prefetch_candidate(worker, candidate + AHEAD);
        if (candidate->bound > reach) continue;
        if (candidate->record->row != candidate->place.row)
            job_fail(&search->job, DUMPY_DAMAGED, candidate->place.row);
        else if (!search->source->windows_per_entry)
            verify_record(worker, candidate->record);
        else
            for (uint32_t w = 0; w < candidate->place.windows; w++)
                verify_window(worker, candidate->place.row, candidate->place.start + w);
    }
}
