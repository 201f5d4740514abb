/* Bounds from SAX words and their boxes. Unlike a sketch, a word keeps apart the stretches of time
 * and the channels, so it also bounds DTW, and a search on some of the channels. */
#include <math.h>

#include "search/search.h"

/* The sketch bounds nothing here, but early on it still tells where to look first. */
uint32_t word_boxes_in_reach(Worker *worker, const uint8_t *sketch_boxes, const uint8_t *word_boxes,
                             uint32_t group, uint32_t total, float *bounds) {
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

void visit_blocks_by_words(Worker *worker, const Shelf *shelf, uint32_t blocks,
                           const float *bounds) {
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

double word_barrier(const dumpy_model *model, const Query *query, const Shelf *shelf,
                    uint32_t position) {
    const uint8_t *word = shelf->run + shelf->layout->words + (size_t)position * model->segments;
    const Detail *detail = (const Detail *)(shelf->run + shelf->layout->details) + position;
    return sqrtf(word_bound(query, model->segments, word)) - from_half(detail->word_error);
}
