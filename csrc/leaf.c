/* Searching one leaf: shelves, then blocks, then summaries. Euclidean search bounds with sketches,
 * and DTW with SAX words. */
#include <math.h>

#include "search.h"

static uint32_t rank(Ranked *ranked, uint32_t count, Ranked item, bool sorted) {
    uint32_t at = count;
    for (; sorted && at > 0 && ranked[at - 1].bound > item.bound; at--) ranked[at] = ranked[at - 1];
    ranked[at] = item;
    return count + 1;
}

static void sift_queued(Worker *worker) {
    const Query *query = worker->query;
    uint32_t stages = worker->search->index->model.stages;
    size_t count = worker->block_count;
    worker->block_count = 0;
    for (uint32_t stage = 0; stage < stages && count; stage++)
        count = kernels->sift_blocks(worker->blocks, worker->sums, count, query->stages + stage,
                                     stage == 0, stage + 1 == stages);
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(worker->blocks[i].details +
                           (size_t)__builtin_ctz(worker->blocks[i].lanes) * sizeof(Detail));
    for (size_t i = 0; i < count; i++)
        for (uint32_t lanes = worker->blocks[i].lanes; lanes; lanes &= lanes - 1) {
            size_t lane = (size_t)__builtin_ctz(lanes);
            const Detail *detail = (const Detail *)worker->blocks[i].details + lane;
            float apart = from_half(detail->residual) - query->residual;
            float bound =
                sqrtf(worker->sums[i * DUMPY_BLOCK + lane] + apart * apart) - from_half(detail->error);
            if (!(bound > current_limits(worker)->sketch))
                queue_candidate(worker, detail->entry, bound);
        }
    if (worker->patience < QUEUED_BLOCKS || worker->candidate_count >= QUEUED_CANDIDATES / 8)
        verify_queued(worker);
    worker->patience = MIN(2 * worker->patience, QUEUED_BLOCKS);
}

static void queue_block(Worker *worker, const uint8_t *run, const RunLayout *layout, uint32_t block,
                        float error) {
    float reach = worker->limits.sketch + error;
    worker->blocks[worker->block_count++] = (Sifted){
        .codes = run + layout->codes + (size_t)block * BLOCK_BYTES,
        .details = run + layout->details + (size_t)block * DUMPY_BLOCK * sizeof(Detail),
        .stage_stride = layout->stage_stride,
        .lanes = lanes_in_use(layout->count, block),
        .limit = reach * reach,
    };
    if (worker->block_count >= worker->patience) sift_queued(worker);
}

static bool word_box_in_reach(Worker *worker, const uint8_t *boxes, uint32_t number) {
    const dumpy_model *model = &worker->search->index->model;
    const uint8_t *box = boxes + number * word_box_bytes(model);
    float error;
    memcpy(&error, box + 2 * model->segments, sizeof error);
    float reach = current_limits(worker)->word + error;
    return word_range_bound(worker->query, model->segments, box, box + model->segments) <=
           reach * reach;
}

static void sift_words(Worker *worker, const uint8_t *run, const RunLayout *layout, uint32_t block) {
    uint32_t segments = worker->search->index->model.segments;
    uint32_t first = block * DUMPY_BLOCK, count = MIN(DUMPY_BLOCK, layout->count - first);
    const uint8_t *words = run + layout->words + (size_t)first * segments;
    const Detail *details = (const Detail *)(run + layout->details) + first;
    prefetch(words + DUMPY_BLOCK * segments, DUMPY_BLOCK * segments);
    float bounds[DUMPY_BLOCK], reach = worker->limits.word;
    uint32_t lanes = 0;
    for (uint32_t i = 0; i < count; i++) {
        bounds[i] = sqrtf(word_bound(worker->query, segments, words + i * segments)) -
                    from_half(details[i].word_error);
        lanes |= (uint32_t)!(bounds[i] > reach) << i;
    }
    for (; lanes; lanes &= lanes - 1)
        queue_candidate(worker, details[__builtin_ctz(lanes)].entry, bounds[__builtin_ctz(lanes)]);
    if (worker->patience < QUEUED_BLOCKS) {
        verify_queued(worker);
        worker->patience++;
    }
}

/* Under DTW the sketch bounds nothing, but it still tells where to look first. */
static float box_reach(Worker *worker) {
    return worker->search->request.window ? INFINITY : current_limits(worker)->box;
}

static uint32_t rank_boxes(Worker *worker, const SketchBoxes *boxes, uint32_t group, uint32_t total,
                           Ranked *ranked, uint32_t count) {
    float bounds[DUMPY_BLOCK];
    uint32_t lanes = kernels->box_bounds(boxes + group, worker->query->stages, box_reach(worker),
                                         bounds);
    for (lanes &= lanes_in_use(total, group); lanes; lanes &= lanes - 1) {
        uint32_t lane = (uint32_t)__builtin_ctz(lanes);
        count = rank(ranked, count, (Ranked){bounds[lane], group * DUMPY_BLOCK + lane},
                     worker->patience < QUEUED_BLOCKS);
    }
    return count;
}

static void visit_shelf(Worker *worker, const uint8_t *run, const RunLayout *layout, uint32_t shelf) {
    const SketchBoxes *boxes = (const SketchBoxes *)(run + layout->block_boxes);
    Ranked blocks[DUMPY_BLOCK];
    uint32_t count = rank_boxes(worker, boxes, shelf, layout->blocks, blocks, 0);
    bool warped = worker->search->request.window;
    for (uint32_t i = 0; i < count; i++) {
        uint32_t block = blocks[i].number;
        if (warped ? !word_box_in_reach(worker, run + layout->block_words, block)
                   : blocks[i].bound > current_limits(worker)->box)
            continue;
        worker->counts.after_blocks += MIN(DUMPY_BLOCK, layout->count - block * DUMPY_BLOCK);
        if (warped)
            sift_words(worker, run, layout, block);
        else
            queue_block(worker, run, layout, block, boxes[shelf].error[block % DUMPY_BLOCK]);
    }
}

static void visit_run(Worker *worker, const uint8_t *run, uint32_t entries) {
    enum { GROUPS_RANKED = 4, AHEAD = 2 };
    RunLayout layout = run_layout(&worker->search->index->model, entries);
    const SketchBoxes *block_boxes = (const SketchBoxes *)(run + layout.block_boxes);
    uint32_t groups = groups_of_block(layout.shelves);
    for (uint32_t first = 0; first < groups; first += GROUPS_RANKED) {
        if (first && job_stopped(&worker->search->job)) return;
        Ranked shelves[GROUPS_RANKED * DUMPY_BLOCK];
        uint32_t count = 0, end = MIN(first + GROUPS_RANKED, groups);
        prefetch((const SketchBoxes *)run + first, (end - first) * sizeof(SketchBoxes));
        for (uint32_t group = first; group < end; group++)
            count = rank_boxes(worker, (const SketchBoxes *)run, group, layout.shelves, shelves, count);
        for (uint32_t i = 0; i < MIN(count, AHEAD); i++)
            prefetch(block_boxes + shelves[i].number, sizeof(SketchBoxes));
        for (uint32_t i = 0; i < count; i++) {
            if (i + AHEAD < count)
                prefetch(block_boxes + shelves[i + AHEAD].number, sizeof(SketchBoxes));
            if (worker->search->request.window
                    ? word_box_in_reach(worker, run + layout.shelf_words, shelves[i].number)
                    : shelves[i].bound <= current_limits(worker)->box)
                visit_shelf(worker, run, &layout, shelves[i].number);
        }
    }
}

bool leaf_in_reach(Worker *worker, uint32_t leaf) {
    if (!(worker->query->leaf_bounds[leaf] <= box_reach(worker))) return false;
    return !worker->search->request.window ||
           word_box_in_reach(worker, worker->search->index->word_boxes, leaf);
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
        visit_run(worker, __atomic_load_n(index->runs + number, __ATOMIC_ACQUIRE), entries);
    }
}

void finish_queued(Worker *worker) {
    if (worker->block_count) sift_queued(worker);
    if (worker->candidate_count) verify_queued(worker);
    warp_queued(worker);
}
