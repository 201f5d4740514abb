/* Searching one leaf: shelves, then blocks, then summaries. Euclidean search bounds with sketches,
 * and DTW with SAX words. */
#include <math.h>

#include "search.h"

/* While the limits still fall fast, it pays to look at the nearest boxes first. */
static bool is_early(const Worker *worker) { return worker->patience < QUEUED_BLOCKS; }

static size_t first_entry(const BlockQueue *queue, int i) {
    return (size_t)(queue->codes[i] - queue->runs[i]->codes) / BLOCK_BYTES * DUMPY_BLOCK;
}

static void sift_queued(Worker *worker) {
    const Query *query = worker->query;
    BlockQueue *queue = &worker->queue;
    uint64_t alive = kernels->sift_blocks(queue, &query->sketch);
    for (uint64_t left = alive; left; left &= left - 1) {
        int i = __builtin_ctzll(left);
        size_t entry = first_entry(queue, i) + (size_t)__builtin_ctz(~queue->beyond[i]);
        __builtin_prefetch((const Detail *)queue->runs[i]->details + entry);
    }
    for (; alive; alive &= alive - 1) {
        int i = __builtin_ctzll(alive);
        size_t first = first_entry(queue, i);
        uint32_t lanes = lanes_in_use(queue->runs[i]->entries, (uint32_t)first / DUMPY_BLOCK);
        for (lanes &= ~queue->beyond[i]; lanes; lanes &= lanes - 1) {
            int lane = __builtin_ctz(lanes);
            const Detail *detail = (const Detail *)queue->runs[i]->details + first + lane;
            float apart = from_half(detail->residual) - query->residual;
            float bound = sqrtf(queue->sums[i][lane] + apart * apart) - from_half(detail->error);
            if (!(bound > worker->limits.sketch)) queue_candidate(worker, detail->entry, bound, 0);
        }
    }
    queue->count = worker->run_count = 0;
    if (is_early(worker) || worker->candidate_count >= QUEUED_CANDIDATES / 8) verify_queued(worker);
    worker->patience = MIN(2 * worker->patience, QUEUED_BLOCKS);
    current_limits(worker);
}

/* Queues the blocks of one shelf that have a bit in `blocks`. */
static void queue_blocks(Worker *worker, const uint8_t *run, const RunLayout *layout,
                         uint32_t shelf, uint32_t blocks) {
    QueuedRun own = {run + layout->codes, run + layout->details, layout->stage_stride,
                     layout->count};
    if (!worker->run_count || worker->runs[worker->run_count - 1].codes != own.codes)
        worker->runs[worker->run_count++] = own;
    const QueuedRun *queued = worker->runs + worker->run_count - 1;
    const SketchBoxes *boxes = (const SketchBoxes *)(run + layout->block_boxes) + shelf;
    const uint8_t *codes = own.codes + (size_t)shelf * DUMPY_BLOCK * BLOCK_BYTES;
    BlockQueue *queue = &worker->queue;
    size_t count = queue->count, last = layout->blocks - 1 - shelf * DUMPY_BLOCK;
    if (last < DUMPY_BLOCK && blocks >> last)
        worker->counts.after_blocks -= -layout->count % DUMPY_BLOCK;
    for (float sketch = worker->limits.sketch; blocks; blocks &= blocks - 1, count++) {
        size_t block = (size_t)__builtin_ctz(blocks);
        queue->codes[count] = codes + block * BLOCK_BYTES;
        __builtin_prefetch(queue->codes[count], 0, 2);
        queue->runs[count] = queued;
        queue->limits[count] = (sketch + boxes->error[block]) * (sketch + boxes->error[block]);
    }
    worker->counts.after_blocks += (int64_t)(count - queue->count) * DUMPY_BLOCK;
    queue->count = (uint32_t)count;
    if (count >= MIN(worker->patience, QUEUED_BLOCKS - DUMPY_BLOCK + 1)) sift_queued(worker);
}

static bool word_box_within(const Worker *worker, const uint8_t *boxes, uint32_t number,
                            float reach) {
    return !(word_box_bound(&worker->search->index->model, worker->query, boxes, number) > reach);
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
    const float *first_gaps = worker->query->gaps,
                *last_gaps = first_gaps + (segments - 1) * DUMPY_SYMBOLS;
    for (; lanes; lanes &= lanes - 1) {
        uint32_t i = (uint32_t)__builtin_ctz(lanes);
        const uint8_t *word = words + i * segments;
        float inner = bounds[i] * bounds[i] - first_gaps[word[0]] - last_gaps[word[segments - 1]];
        queue_candidate(worker, details[i].entry, bounds[i], inner);
    }
    if (is_early(worker)) {
        verify_queued(worker);
        worker->patience++;
    }
}

/* A bit for each of a group's boxes that is within reach. Under DTW the sketch bounds nothing, but
 * early on it still tells where to look first. */
static uint32_t boxes_in_reach(Worker *worker, const uint8_t *sketch_boxes,
                               const uint8_t *word_boxes, uint32_t group, uint32_t total,
                               float *bounds) {
    float reach = worker->limits.box;
    const SketchBoxes *boxes = (const SketchBoxes *)sketch_boxes + group;
    uint32_t lanes = lanes_in_use(total, group), within = 0;
    if (!worker->search->request.window)
        return lanes & kernels->box_bounds(boxes, &worker->query->sketch, reach, bounds);
    if (is_early(worker)) kernels->box_bounds(boxes, &worker->query->sketch, reach, bounds);
    reach = current_limits(worker)->word;
    for (uint32_t lane = 0; lanes >> lane; lane++)
        within |= (uint32_t)word_box_within(worker, word_boxes, group * DUMPY_BLOCK + lane, reach)
                  << lane;
    return within;
}

static uint32_t next_box(const Worker *worker, uint64_t boxes, const float *bounds) {
    int next = __builtin_ctzll(boxes);
    for (; is_early(worker) && boxes; boxes &= boxes - 1)
        if (bounds[__builtin_ctzll(boxes)] < bounds[next]) next = __builtin_ctzll(boxes);
    return (uint32_t)next;
}

/* Twins have the same codes, so the boxes of their blocks are points. */
static bool is_shelf_of_unwanted_twins(Worker *worker, const uint8_t *run, const RunLayout *layout,
                                       uint32_t shelf, uint16_t *notes) {
    const SketchBoxes *boxes = (const SketchBoxes *)(run + layout->block_boxes) + shelf;
    if (memcmp(boxes->low, boxes->high, 4) || memcmp(boxes->low, boxes->high, BLOCK_BYTES))
        return false;
    uint32_t first = shelf * SHELF, count = MIN(layout->count - first, SHELF);
    const Detail *details = (const Detail *)(run + layout->details) + first;
    return count >= DUMPY_BLOCK && holds_unwanted_twins(worker, details, count, notes + shelf);
}

static void visit_shelf(Worker *worker, const uint8_t *run, const RunLayout *layout, uint32_t shelf,
                        uint16_t *notes) {
    size_t words_bytes = DUMPY_BLOCK * worker->search->index->model.segments;
    bool warped = worker->search->request.window;
    float bounds[DUMPY_BLOCK];
    uint32_t blocks = boxes_in_reach(worker, run + layout->block_boxes, run + layout->block_words,
                                     shelf, layout->blocks, bounds);
    if (!blocks || is_shelf_of_unwanted_twins(worker, run, layout, shelf, notes)) return;
    while (blocks && (warped || is_early(worker))) {
        uint32_t block = next_box(worker, blocks, bounds);
        blocks &= ~(1u << block);
        if (!warped) {
            queue_blocks(worker, run, layout, shelf, 1u << block);
            continue;
        }
        size_t ahead = shelf * DUMPY_BLOCK + (uint32_t)__builtin_ctz(blocks | 1u << DUMPY_BLOCK);
        prefetch(run + layout->words + ahead * words_bytes, words_bytes + LINE);
        prefetch(run + layout->details + ahead * DUMPY_BLOCK * sizeof(Detail), 3 * LINE);
        sift_words(worker, run, layout, shelf * DUMPY_BLOCK + block);
    }
    if (blocks) queue_blocks(worker, run, layout, shelf, blocks);
}

static void prefetch_shelf(const Worker *worker, const uint8_t *run, const RunLayout *layout,
                           size_t shelf) {
    size_t word_boxes = DUMPY_BLOCK * word_box_bytes(&worker->search->index->model);
    if (worker->search->request.window)
        prefetch(run + layout->block_words + shelf * word_boxes, word_boxes);
    else
        prefetch(run + layout->block_boxes + shelf * sizeof(SketchBoxes), sizeof(SketchBoxes));
}

static void visit_run(Worker *worker, const uint8_t *run, uint32_t entries, uint16_t *notes) {
    enum { GROUPS_AT_A_TIME = 4 };
    RunLayout layout = run_layout(&worker->search->index->model, entries);
    uint32_t groups = groups_of_block(layout.shelves);
    for (uint32_t first = 0; first < groups; first += GROUPS_AT_A_TIME) {
        if (first && job_stopped(&worker->search->job)) return;
        uint32_t end = MIN(first + GROUPS_AT_A_TIME, groups), base = first * DUMPY_BLOCK;
        float bounds[GROUPS_AT_A_TIME * DUMPY_BLOCK];
        uint64_t shelves = 0;
        prefetch((const SketchBoxes *)run + first, (end - first) * sizeof(SketchBoxes));
        for (uint32_t group = first, at = 0; group < end; group++, at += DUMPY_BLOCK)
            shelves |= (uint64_t)boxes_in_reach(worker, run, run + layout.shelf_words, group,
                                                layout.shelves, bounds + at)
                       << at;
        while (shelves) {
            uint32_t shelf = next_box(worker, shelves, bounds);
            shelves &= ~((uint64_t)1 << shelf);
            if (shelves)
                prefetch_shelf(worker, run, &layout, base + (size_t)__builtin_ctzll(shelves));
            if (worker->search->request.window || bounds[shelf] <= worker->limits.box)
                visit_shelf(worker, run, &layout, base + shelf, notes);
        }
    }
}

bool leaf_in_reach(Worker *worker, uint32_t leaf) {
    const Limits *limits = current_limits(worker);
    return worker->query->leaf_bounds[leaf] <=
               (worker->search->request.window ? INFINITY : limits->box) &&
           word_box_within(worker, worker->search->index->word_boxes, leaf, limits->word);
}

void visit_leaf(Worker *worker, uint32_t leaf, bool with_copies) {
    Job *job = &worker->search->job;
    const dumpy_index *index = worker->search->index;
    if (worker->counts.leaves++ == 0) worker->counts.first_leaf = leaf;
    for (uint32_t kind = 0; kind < DUMPY_LEAF_RUNS - (with_copies ? 0u : 1u); kind++) {
        uint32_t number = leaf * DUMPY_LEAF_RUNS + kind, entries = index->run_counts[number];
        if (!entries) continue;
        if (!__atomic_load_n(index->runs + number, __ATOMIC_ACQUIRE) &&
            job->host->load_run(job->host->context, number)) {
            job_fail(job, DUMPY_STOPPED, 0);
            return;
        }
        worker->counts.after_leaves += entries;
        current_limits(worker);
        visit_run(worker, __atomic_load_n(index->runs + number, __ATOMIC_ACQUIRE), entries,
                  index->shelf_notes + index->first_shelf[number]);
    }
}

void finish_queued(Worker *worker) {
    if (worker->queue.count) sift_queued(worker);
    if (worker->candidate_count) verify_queued(worker);
    warp_queued(worker);
}
