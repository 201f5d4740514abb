/* The SAX lower bound, MINDIST (Shieh and Keogh, "iSAX: Indexing and Mining Terabyte Sized Time
 * Series", KDD 2008), taken from the query's envelope as in LB_PAA (Keogh and Ratanamahatana,
 * "Exact Indexing of Dynamic Time Warping", 2005).
 *
 * A symbol says in which interval a segment's mean lies. For example, if that is 0.5 to 0.7 in a
 * segment of 16 steps, and the mean of the query's upper envelope there is 0.25, the segment adds
 * 16 * 0.25^2 = 1 to the squared bound.
 *
 * Unlike a sketch, a word does not mix the stretches of time or the channels, so it also bounds
 * DTW, and a search on some of the channels. */
#include "search/words.h"

#include <math.h>

#include "search/candidates.h"
#include "search/outlines.h"

enum { USUAL_SEGMENTS = 16 }; /* for which the loops are unrolled */

/* Returns the squared lower bound from one SAX word. The squared distance from a segment's mean to
 * the envelope's mean, times the segment's length, is at most the segment's share of LB_Keogh: both
 * are convex in the values. */
static inline float word_bound(const Query *query, uint32_t segments, const uint8_t *word) {
    float sums[4] = {-0.0f, -0.0f, -0.0f, -0.0f}; /* adding to minus zero can be left out */
    const float *distances = query->symbol_distances;
    uint32_t s = 0;
    for (; s + 4 <= segments; s += 4, distances += 4 * DUMPY_SYMBOLS) {
        sums[0] += distances[word[s]];
        sums[1] += distances[DUMPY_SYMBOLS + word[s + 1]];
        sums[2] += distances[2 * DUMPY_SYMBOLS + word[s + 2]];
        sums[3] += distances[3 * DUMPY_SYMBOLS + word[s + 3]];
    }
    for (; s < segments; s++, distances += DUMPY_SYMBOLS) sums[0] += distances[word[s]];
    __asm__ volatile(""); /* or GCC vectorises the loop around this, at half the speed */
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Returns the least squared bound of any word between `low` and `high`. The distances fall to zero
 * at the query's own symbol, so a range's least is at its nearest end. */
static inline float word_range_bound(const Query *query, uint32_t segments, const uint8_t *low,
                                     const uint8_t *high) {
    uint8_t nearest[DUMPY_MAX_SEGMENTS];
    for (uint32_t s = 0; s < segments; s++) {
        uint8_t raised = MAX(query->word[s], low[s]);
        nearest[s] = MIN(raised, high[s]);
    }
    return word_bound(query, segments, nearest);
}

float word_box_bound(const dumpy_model *model, const Query *query, const uint8_t *boxes,
                     uint32_t number) {
    const uint8_t *box = boxes + number * word_box_bytes(model);
    float error;
    memcpy(&error, box + 2 * model->segments, sizeof error);
    float square = model->segments == USUAL_SEGMENTS
                       ? word_range_bound(query, USUAL_SEGMENTS, box, box + USUAL_SEGMENTS)
                       : word_range_bound(query, model->segments, box, box + model->segments);
    return sqrtf(square) - error;
}

/* The sketch bounds nothing here, but while the worker is early it tells where to look first. */
uint32_t word_boxes_within_limit(Worker *worker, const uint8_t *sketch_boxes,
                                 const uint8_t *word_boxes, uint32_t group, uint32_t total,
                                 float *bounds) {
    const dumpy_model *model = &worker->search->index->model;
    const Query *query = worker->query;
    if (is_early(worker))
        kernels->box_bounds((const SketchBoxes *)sketch_boxes + group, &query->sketch, 0, bounds);
    float limit = current_limits(worker)->word;
    uint32_t lanes = lanes_in_use(total, group), within = 0;
    for (uint32_t lane = 0; lanes >> lane; lane++) {
        float bound = word_box_bound(model, query, word_boxes, group * DUMPY_BLOCK + lane);
        within |= (uint32_t) !(bound > limit) << lane;
    }
    return within;
}

/* Queues an entry for the test of its outline if it has one, and otherwise as a candidate. */
static inline void queue_for_next_bound(Worker *worker, uint32_t entry, float bound,
                                        float inner_bound) {
    const dumpy_table *table = &worker->search->source->table;
    if (!worker->query->outline_probe || entry >= table->ordered_rows) {
        queue_candidate(worker, entry, bound, inner_bound);
        return;
    }
    OutlineQueue *queue = &worker->outlined;
    uint32_t at = queue->count++;
    queue->rows[at] = entry, queue->bounds[at] = bound, queue->inner_bounds[at] = inner_bound;
    prefetch_slot(table, entry);
    if (queue->count == QUEUED_CANDIDATES) screen_outlined(worker);
}

/* Tests the SAX words of one block, and queues the entries that are within the limit. */
static void filter_words(Worker *worker, WordBlock block) {
    uint32_t segments = worker->search->index->model.segments, count = block.count, lanes = 0;
    const uint8_t *words = block.words;
    const Detail *details = block.details;
    float bounds[DUMPY_BLOCK] = {0}, limit = current_limits(worker)->word;
    worker->counts.after_blocks += count;
    if (segments == USUAL_SEGMENTS)
        for (uint32_t i = 0; i < count; i++)
            bounds[i] = word_bound(worker->query, USUAL_SEGMENTS, words + i * USUAL_SEGMENTS);
    else
        for (uint32_t i = 0; i < count; i++)
            bounds[i] = word_bound(worker->query, segments, words + i * segments);
    for (uint32_t i = 0; i < DUMPY_BLOCK; i++) bounds[i] = sqrtf(bounds[i]);
    for (uint32_t i = 0; has_windows(worker->search->source) && i < count; i++)
        bounds[i] -= from_half(details[i].word_error);
    for (uint32_t i = 0; i < count; i++) lanes |= (uint32_t) !(bounds[i] > limit) << i;
    const float *at_start = worker->query->symbol_distances,
                *at_end = at_start + (segments - 1) * DUMPY_SYMBOLS;
    for (; lanes; lanes &= lanes - 1) {
        uint32_t i = (uint32_t)__builtin_ctz(lanes);
        const uint8_t *word = words + i * segments;
        float inner = bounds[i] * bounds[i] - at_start[word[0]] - at_end[word[segments - 1]];
        queue_for_next_bound(worker, details[i].entry, bounds[i], inner);
    }
    if (is_early(worker)) {
        screen_outlined(worker);
        verify_queued(worker);
        worker->queue_limit++;
    }
}

/* Takes the block that has waited longest off the queue, and tests its words. */
static void filter_oldest_block(Worker *worker) {
    WordQueue *queue = &worker->words;
    filter_words(worker, queue->blocks[queue->filtered++ % QUEUED_WORD_BLOCKS]);
}

void filter_queued_words(Worker *worker) {
    while (worker->words.filtered != worker->words.added) filter_oldest_block(worker);
}

void visit_blocks_by_words(Worker *worker, const Superblock *superblock, uint32_t blocks,
                           const float *bounds) {
    const RunLayout *layout = superblock->layout;
    size_t segments = worker->search->index->model.segments;
    WordQueue *queue = &worker->words;
    while (blocks) {
        uint32_t number = next_box(worker, blocks, bounds);
        blocks &= ~(1u << number);
        uint32_t first = superblock->number * SUPERBLOCK + number * DUMPY_BLOCK;
        WordBlock block = {superblock->run + layout->words + first * segments,
                           (const Detail *)(superblock->run + layout->details) + first,
                           MIN(DUMPY_BLOCK, layout->count - first)};
        prefetch(block.words, DUMPY_BLOCK * segments + LINE);
        prefetch(block.details, DUMPY_BLOCK * sizeof(Detail) + LINE);
        queue->blocks[queue->added++ % QUEUED_WORD_BLOCKS] = block;
        if (is_early(worker) || queue->added - queue->filtered == QUEUED_WORD_BLOCKS)
            filter_oldest_block(worker);
    }
}
