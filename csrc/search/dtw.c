/* DTW's cascade:
 *
 * 1. Boxes of SAX words against the query's envelope, around a leaf, a shelf and a block.
 * 2. The SAX word.
 * 3. A whole row's two ends.
 * 4. LB_Keogh, LB_Improved, and DTW in float32 with a candidate in each lane: warping.c.
 * 5. DTW in float64. */
#include <math.h>

#include "search/search.h"

/* The sketch bounds nothing here, but early on it still tells where to look first. */
static uint32_t boxes_in_reach(Worker *worker, const uint8_t *sketch_boxes,
                               const uint8_t *word_boxes, uint32_t group, uint32_t total,
                               float *bounds) {
    const dumpy_model *model = &worker->search->index->model;
    const Query *query = worker->query;
    if (is_early(worker))
        kernels->box_bounds((const SketchBoxes *)sketch_boxes + group, &query->sketch, 0, bounds);
    float reach = current_limits(worker)->word;
    uint32_t lanes = lanes_in_use(total, group), within = 0;
    for (uint32_t lane = 0; lanes >> lane; lane++) {
        float bound = word_box_bound(model, query, word_boxes, group * DUMPY_BLOCK + lane);
        within |= (uint32_t)!(bound > reach) << lane;
    }
    return within;
}

static void sift_words(Worker *worker, const uint8_t *run, const RunLayout *layout,
                       uint32_t block) {
    uint32_t segments = worker->search->index->model.segments;
    uint32_t first = block * DUMPY_BLOCK, count = MIN(DUMPY_BLOCK, layout->count - first),
             lanes = 0;
    const uint8_t *words = run + layout->words + (size_t)first * segments;
    const Detail *details = (const Detail *)(run + layout->details) + first;
    float bounds[DUMPY_BLOCK], reach = current_limits(worker)->word;
    worker->counts.after_blocks += count;
    for (uint32_t i = 0; i < count; i++) {
        bounds[i] = sqrtf(word_bound(worker->query, segments, words + i * segments)) -
                    from_half(details[i].word_error);
        lanes |= (uint32_t)!(bounds[i] > reach) << i;
    }
    const float *at_start = worker->query->symbol_distances,
                *at_end = at_start + (segments - 1) * DUMPY_SYMBOLS;
    for (; lanes; lanes &= lanes - 1) {
        uint32_t i = (uint32_t)__builtin_ctz(lanes);
        const uint8_t *word = words + i * segments;
        float inner = bounds[i] * bounds[i] - at_start[word[0]] - at_end[word[segments - 1]];
        queue_candidate(worker, details[i].entry, bounds[i], inner);
    }
    if (is_early(worker)) {
        verify_queued(worker);
        worker->queue_limit++;
    }
}

static void visit_blocks(Worker *worker, const Shelf *shelf, uint32_t blocks, const float *bounds) {
    const RunLayout *layout = shelf->layout;
    size_t words_bytes = DUMPY_BLOCK * worker->search->index->model.segments;
    uint32_t first = shelf->number * DUMPY_BLOCK;
    while (blocks) {
        uint32_t block = next_box(worker, blocks, bounds);
        blocks &= ~(1u << block);
        size_t ahead = first + (uint32_t)__builtin_ctz(blocks | 1u << DUMPY_BLOCK);
        prefetch(shelf->run + layout->words + ahead * words_bytes, words_bytes + LINE);
        prefetch(shelf->run + layout->details + ahead * DUMPY_BLOCK * sizeof(Detail), 3 * LINE);
        sift_words(worker, shelf->run, layout, first + block);
    }
}

/* A row's two ends settle about half of DTW's candidates, for a fifth of the memory traffic. */
static uint32_t keep_by_ends(Worker *worker, uint32_t count) {
    const Probe *probe = &worker->query->probe;
    Candidate *candidates = worker->candidates;
    size_t last = probe->length - 1;
    uint32_t depth =
        MIN(END_SAMPLES, probe->length / MAX(worker->search->index->model.segments, 2));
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
    kernels->lb_ends(probe, &ends, bounds);
    uint32_t kept = 0;
    for (uint32_t i = 0; i < count; i++) {
        bool damaged = candidates[i].record->row != candidates[i].place.row; /* reported later */
        candidates[kept] = candidates[i];
        kept += damaged | !(bounds[i] + candidates[kept].inner_bound > limit);
    }
    worker->counts.after_summaries += count - kept;
    return kept;
}

static void try_record(Worker *worker, const Header *record) {
    warp_candidate(worker, record->row, 0, record + 1, scaling_for(worker, record));
}

static bool try_window(Worker *worker, uint32_t row, int64_t start) {
    Search *search = worker->search;
    if (worker->query->is_flat) { /* and so the distance costs no more than a bound */
        worker->counts.after_keogh++;
        worker->counts.after_improved++;
        measure(worker, row, start);
        return false;
    }
    size_t length = search->source->length;
    double *values = series_buffer(worker);
    if (!values || !read_compared(&search->job, search->source, row, start, values)) return false;
    float *samples = (float *)(values + length);
    kernels->narrow(values, length, worker->query->center, 1, samples);
    return warp_candidate(worker, row, start, samples, (Scaling){0, 1, 0});
}

/* Against a flat query every path meets the diagonal's costs, in its order, and perhaps more. So
 * this is the DTW kernel's result to the last bit. */
static double warped_to_flat(const double *values, size_t length, double level) {
    double sum = 0;
    for (size_t i = 0; i < length; i++) sum += (values[i] - level) * (values[i] - level);
    return sqrt(sum);
}

static double distance(Worker *worker, double *values) {
    const Query *query = worker->query;
    size_t length = query->probe.length;
    if (query->is_flat) return warped_to_flat(values, length, query->values[0]);
    return kernels->dtw(&worker->search->job, values, query->values, length, query->probe.band,
                        values + length);
}

static void finish(Worker *worker) {
    if (worker->candidate_count) verify_queued(worker);
    warp_queued(worker);
}

static double barrier(const dumpy_model *model, const Query *query, const Shelf *shelf,
                      uint32_t position) {
    const uint8_t *word = shelf->run + shelf->layout->words + (size_t)position * model->segments;
    const Detail *detail = (const Detail *)(shelf->run + shelf->layout->details) + position;
    return sqrtf(word_bound(query, model->segments, word)) - from_half(detail->word_error);
}

const Metric dtw_metric = {
    .has_envelope = true,
    /* A query fills its vectors best when it has a thread to itself. */
    .sweeps_together = false,
    .lead_alone = 1 << 11,
    .lead_alone_if_approximate = 1 << 15,
    .lead_in_a_wave = INT64_MAX,
    .boxes_in_reach = boxes_in_reach,
    .visit_blocks = visit_blocks,
    .screen_rows = keep_by_ends,
    .try_record = try_record,
    .try_window = try_window,
    .distance = distance,
    .finish = finish,
    .barrier = barrier,
};
