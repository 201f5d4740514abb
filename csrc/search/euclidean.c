/* The Euclidean distance's cascade of lower bounds, the cheapest first:
 *
 * 1. Boxes of sketches, around a leaf, a superblock and a block.
 * 2. The sketch, a stage at a time, for many blocks at once. Both are in sketches.c.
 * 3. The distance in float32, with early abandoning (Rakthanmanon et al., "Searching and Mining
 *    Trillions of Time Series Subsequences under Dynamic Time Warping", KDD 2012). A scan does this
 *    for windows by itself.
 * 4. The distance in float64.
 *
 * For example, with a k-th distance of 3, a row whose first 32 squared differences add up to 10 is
 * read no further.
 *
 * A sketch mixes the channels, so a search on some of them takes steps 1 and 2 from words.c. */
#include "search/euclidean.h"

#include "search/candidates.h"
#include "search/sketches.h"
#include "search/verify.h"
#include "search/words.h"

/* Measures and offers a whole row, unless its float32 distance passes the limit first. */
static void try_record(Worker *worker, const Header *record, float ends_bound) {
    (void)ends_bound;
    const Search *search = worker->search;
    float limit = current_limits(worker)->squared;
    uint32_t length = search->source->length, read = 0, i = 0;
    for (; i < search->request.channel_count && !read; i++) {
        const Probe *probe = worker->query->probes + i;
        const Header *own = channel_of(&search->source->table, record, search->request.channels[i]);
        read = kernels->euclidean_exceeds(probe, own + 1, scaling_for(worker, probe, own), &limit);
    }
    note_samples_read(&worker->fetching, (i - 1) * length + (read ? read : length));
    if (!read) measure_and_offer(worker, record->row, 0);
}

/* Measures and offers a window, with no bound first. */
static bool try_window(Worker *worker, uint32_t row, int64_t start) {
    measure_and_offer(worker, row, start);
    return false;
}

/* Returns the float64 Euclidean distance from the query to `values`. */
static double distance(Worker *worker, double *values) {
    return kernels->euclidean(values, worker->query->values, query_length(worker->search));
}

/* Empties the queues of words, sketches and candidates, and last that of unlikely entries. */
static void finish(Worker *worker) {
    filter_queued_words(worker);
    if (worker->sketches.blocks.count) filter_queued_blocks(worker);
    if (worker->candidates.count) verify_queued(worker);
    if (!worker->sketches.unlikely_count) return;
    queue_unlikely(worker);
    verify_queued(worker);
}

const Metric euclidean_metric = {
    .bounded_by_sketches = true,
    .batch_reads_together = true,
    .serial_budget_alone = 1 << 9,
    .serial_budget_if_busy = 1 << 19,
    .entries_for_a_helper = 1 << 16,
    .serial_budget_if_approximate = 1 << 17,
    .serial_budget_in_batch = 1 << 10,
    .boxes_within_limit = sketch_boxes_within_limit,
    .visit_blocks = visit_blocks_by_sketches,
    .try_record = try_record,
    .try_window = try_window,
    .distance = distance,
    .finish = finish,
};

const Metric partial_euclidean_metric = {
    .batch_reads_together = true,
    .serial_budget_alone = 1 << 11,
    .serial_budget_if_busy = 1 << 13,
    .entries_for_a_helper = 1 << 13,
    .serial_budget_if_approximate = 1 << 15,
    .serial_budget_in_batch = 1 << 10,
    .boxes_within_limit = word_boxes_within_limit,
    .visit_blocks = visit_blocks_by_words,
    .try_record = try_record,
    .try_window = try_window,
    .distance = distance,
    .finish = finish,
};
