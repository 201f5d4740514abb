/* Dynamic time warping within a band (Sakoe and Chiba, "Dynamic Programming Algorithm Optimization
 * for Spoken Word Recognition", 1978). For example, with a band of 1, the series 0 1 0 0 and 0 0 1
 * 0 are at distance 0, as a path may pair their peaks.
 *
 * Its cascade of lower bounds, the cheapest first:
 *
 * 1. Boxes of SAX words against the query's envelope, around a leaf, a superblock and a block.
 * 2. The SAX word. Both are in words.c.
 * 3. A whole row's outline, in outlines.c, and then its two ends.
 * 4. LB_Keogh, LB_Improved, and DTW in float32 with a candidate in each lane: dtw_queue.c.
 * 5. DTW in float64.
 *
 * All channels share one path, which costs each at least its own best path. So their bounds add. */
#include "search/dtw.h"

#include <math.h>

#include "search/candidates.h"
#include "search/distance.h"
#include "search/dtw_queue.h"
#include "search/outlines.h"
#include "search/verify.h"
#include "search/words.h"

/* Moves to the front the queued rows that the bound from their two ends leaves, and returns how
 * many. That settles about half of DTW's candidates, for a fifth of the memory traffic. */
static uint32_t keep_by_ends(Worker *worker, uint32_t count) {
    const dumpy_table *table = &worker->search->source->table;
    if (table->channels > 1 || table->wide_rows) return count;
    const Probe *probe = worker->query->probes;
    Candidate *candidates = worker->candidates.each;
    size_t last = probe->length - 1;
    uint32_t depth = end_depth(worker->search);
    Ends ends = {.candidates = count, .depth = depth};
    for (uint32_t i = 0; i < count; i++) {
        const float *samples = (const float *)(candidates[i].record + 1);
        Scaling scaling = scaling_for(worker, probe, candidates[i].record);
        ends.centers[i] = scaling.center, ends.scales[i] = scaling.scale,
        ends.remainders[i] = scaling.remainder;
        for (size_t at = 0; at < depth; at++)
            ends.samples[0][at][i] = samples[at], ends.samples[1][at][i] = samples[last - at];
    }
    float bounds[QUEUED_CANDIDATES], limit = current_limits(worker)->squared;
    kernels->lb_ends(probe, &ends, bounds);
    uint32_t kept = 0;
    for (uint32_t i = 0; i < count; i++) {
        bool damaged = candidates[i].record->row != candidates[i].place.row; /* reported later */
        candidates[kept] = candidates[i];
        candidates[kept].ends_bound = bounds[i];
        kept += damaged | !(bounds[i] + candidates[kept].inner_bound > limit);
    }
    worker->counts.after_summaries += count - kept;
    return kept;
}

/* Reads a window and passes it to the float32 bounds. True if they rule it out at once. */
static bool try_window(Worker *worker, uint32_t row, int64_t start) {
    const Search *search = worker->search;
    if (worker->query->is_flat) { /* and so the distance costs no more than a bound */
        worker->counts.after_keogh++;
        worker->counts.after_improved++;
        measure_and_offer(worker, row, start);
        return false;
    }
    double *values = read_compared(worker, row, start);
    if (!values) return false;
    size_t length = search->source->length;
    float *samples = (float *)(values + query_length(search));
    for (size_t i = 0; i < search->request.channel_count; i++)
        kernels->narrow(values + i * length, length, worker->query->probes[i].center, 1,
                        samples + i * length);
    return warp_window(worker, row, start, samples);
}

/* Returns the DTW distance from `values` to a flat query. Every path meets the diagonal's costs, in
 * its order, and perhaps more. So this is the DTW kernel's result to the last bit. */
static double dtw_to_constant(const double *values, size_t length, double constant) {
    double sum = 0;
    for (size_t i = 0; i < length; i++) sum += (values[i] - constant) * (values[i] - constant);
    return sqrt(sum);
}

/* Returns the float64 DTW distance from the query to `values`. */
static double distance(Worker *worker, double *values) {
    const Query *query = worker->query;
    const Search *search = worker->search;
    size_t length = search->source->length;
    if (query->is_flat) return dtw_to_constant(values, length, query->values[0]);
    return kernels->dtw(search->job, values, query->values, length, search->request.channel_count,
                        search->request.band, values + query_length(search));
}

/* Empties the queues of words, outlines, candidates and DTW, in that order. */
static void finish(Worker *worker) {
    filter_queued_words(worker);
    screen_outlined(worker);
    if (worker->candidates.count) verify_queued(worker);
    warp_queued(worker);
}

const Metric dtw_metric = {
    .has_envelope = true,
    /* A query fills its vectors best when it has a thread to itself. */
    .batch_reads_together = false,
    .serial_budget_alone = 1 << 11,
    .serial_budget_if_busy = 1 << 11,
    .entries_for_a_helper = 1 << 10,
    .serial_budget_if_approximate = 1 << 15,
    .serial_budget_in_batch = INT64_MAX,
    .boxes_within_limit = word_boxes_within_limit,
    .visit_blocks = visit_blocks_by_words,
    .screen_rows = keep_by_ends,
    .try_record = warp_record,
    .try_window = try_window,
    .distance = distance,
    .finish = finish,
};
