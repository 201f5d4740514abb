/* Tests sketches, which are series' principal components at a byte each (index/summaries.h),
 * against the query's.
 *
 * The squared differences are summed a stage of 16 components at a time, for many blocks at once,
 * and a block is dropped when all its entries are past the limit. For example, with a squared limit
 * of 9, a block whose least sum after the first stage is 12 has its other stages never read. */
#include "search/sketches.h"

#include <math.h>

#include "search/candidates.h"

uint32_t sketch_boxes_within_limit(Worker *worker, const uint8_t *sketch_boxes,
                                   const uint8_t *word_boxes, uint32_t group, uint32_t total,
                                   float *bounds) {
    (void)word_boxes;
    const SketchBoxes *boxes = (const SketchBoxes *)sketch_boxes + group;
    return lanes_in_use(total, group) &
           kernels->box_bounds(boxes, &worker->query->sketch, worker->limits.box, bounds);
}

/* Returns the position, in its run, of the first entry of queued block `i`. */
static size_t first_entry(const BlockQueue *queue, int i) {
    return (size_t)(queue->codes[i] - queue->runs[i]->codes) / BLOCK_BYTES * DUMPY_BLOCK;
}

void queue_unlikely(Worker *worker) {
    uint32_t count = worker->sketches.unlikely_count;
    worker->sketches.unlikely_count = 0;
    for (const Ranked *each = worker->sketches.unlikely; each < worker->sketches.unlikely + count;
         each++)
        if (!(each->bound > current_limits(worker)->sketch))
            queue_candidate(worker, each->number, each->bound, 0);
}

/* Drops an entry, queues it as a candidate, or puts it off as unlikely, given the `square` of its
 * sketch's distance. What two sketches miss may point the same way, as the bound must assume, but
 * is mostly at right test. Only an entry that is near even so is read at once. */
static void judge_entry(Worker *worker, const Detail *detail, float square) {
    float own = from_half(detail->residual), other = worker->query->residual;
    float bound = sqrtf(square + (own - other) * (own - other)) - from_half(detail->error);
    float limit = worker->limits.sketch, likely_square = square + own * own + other * other;
    if (bound > limit) return;
    if (!(likely_square > worker->limits.likely)) {
        queue_candidate(worker, detail->entry, bound, 0);
        return;
    }
    worker->sketches.unlikely[worker->sketches.unlikely_count++] = (Ranked){bound, detail->entry};
    if (worker->sketches.unlikely_count == MOST_UNLIKELY) queue_unlikely(worker);
}

void filter_queued_blocks(Worker *worker) {
    const Query *query = worker->query;
    BlockQueue *queue = &worker->sketches.blocks;
    count_work(worker->search, (int64_t)queue->count * DUMPY_BLOCK * WORK_FOR_A_SKETCH);
    uint64_t alive = kernels->filter_blocks(queue, &query->sketch);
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
            judge_entry(worker, (const Detail *)queue->runs[i]->details + first + lane,
                        queue->sums[i][lane]);
        }
    }
    queue->count = worker->sketches.run_count = 0;
    if (is_early(worker) || worker->candidates.count >= 4) verify_queued(worker);
    worker->queue_limit = MIN(2 * worker->queue_limit, QUEUED_BLOCKS);
    current_limits(worker);
}

/* Queues the blocks of one superblock that have a bit in `blocks`, and tests the queue if it is
 * then full enough. */
static void queue_blocks(Worker *worker, const Superblock *superblock, uint32_t blocks) {
    const uint8_t *run = superblock->run;
    const RunLayout *layout = superblock->layout;
    QueuedRun own = {run + layout->codes, run + layout->details, layout->stage_stride,
                     layout->count};
    if (!worker->sketches.run_count ||
        worker->sketches.runs[worker->sketches.run_count - 1].codes != own.codes)
        worker->sketches.runs[worker->sketches.run_count++] = own;
    const QueuedRun *queued = worker->sketches.runs + worker->sketches.run_count - 1;
    const SketchBoxes *boxes = block_boxes_of(superblock);
    const uint8_t *codes = own.codes + (size_t)superblock->number * DUMPY_BLOCK * BLOCK_BYTES;
    BlockQueue *queue = &worker->sketches.blocks;
    size_t count = queue->count, last = layout->blocks - 1 - superblock->number * DUMPY_BLOCK;
    if (last < DUMPY_BLOCK && blocks >> last)
        worker->counts.after_blocks -= -layout->count % DUMPY_BLOCK;
    for (float sketch = worker->limits.sketch; blocks; blocks &= blocks - 1, count++) {
        size_t block = (size_t)__builtin_ctz(blocks);
        queue->codes[count] = codes + block * BLOCK_BYTES;
        prefetch(queue->codes[count], BLOCK_BYTES);
        queue->runs[count] = queued;
        queue->limits[count] = (sketch + boxes->error[block]) * (sketch + boxes->error[block]);
    }
    worker->counts.after_blocks += (int64_t)(count - queue->count) * DUMPY_BLOCK;
    queue->count = (uint32_t)count;
    if (count >= MIN(worker->queue_limit, QUEUED_BLOCKS - DUMPY_BLOCK + 1))
        filter_queued_blocks(worker);
}

void visit_blocks_by_sketches(Worker *worker, const Superblock *superblock, uint32_t blocks,
                              const float *bounds) {
    while (blocks && is_early(worker)) {
        uint32_t block = next_box(worker, blocks, bounds);
        blocks &= ~(1u << block);
        queue_blocks(worker, superblock, 1u << block);
    }
    if (blocks) queue_blocks(worker, superblock, blocks);
}
