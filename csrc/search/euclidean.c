/* The Euclidean distance's cascade:
 *
 * 1. Boxes of sketches, around a leaf, a shelf and a block.
 * 2. The sketch, a stage at a time, for many blocks at once.
 * 3. The distance in float32, abandoned early. A scan does this for windows by itself.
 * 4. The distance in float64.
 *
 * A sketch mixes the channels, so a search on some of them takes steps 1 and 2 from words.c. */
#include <math.h>

#include "search/search.h"

static uint32_t boxes_in_reach(Worker *worker, const uint8_t *sketch_boxes,
                               const uint8_t *word_boxes, uint32_t group, uint32_t total,
                               float *bounds) {
    (void)word_boxes;
    const SketchBoxes *boxes = (const SketchBoxes *)sketch_boxes + group;
    return lanes_in_use(total, group) &
           kernels->box_bounds(boxes, &worker->query->sketch, worker->limits.box, bounds);
}

static size_t first_entry(const BlockQueue *queue, int i) {
    return (size_t)(queue->codes[i] - queue->runs[i]->codes) / BLOCK_BYTES * DUMPY_BLOCK;
}

static void queue_unlikely(Worker *worker) {
    uint32_t count = worker->unlikely_count;
    worker->unlikely_count = 0;
    for (const Ranked *each = worker->unlikely; each < worker->unlikely + count; each++)
        if (!(each->bound > current_limits(worker)->sketch))
            queue_candidate(worker, each->number, each->bound, 0);
}

/* What two sketches miss may point the same way, as the bound must assume, but is mostly at right
 * angles. Only an entry that is near even so is read at once. */
static void judge_entry(Worker *worker, const Detail *detail, float square) {
    float own = from_half(detail->residual), other = worker->query->residual;
    float bound = sqrtf(square + (own - other) * (own - other)) - from_half(detail->error);
    float limit = worker->limits.sketch, likely_square = square + own * own + other * other;
    if (bound > limit) return;
    if (!(likely_square > worker->limits.likely)) {
        queue_candidate(worker, detail->entry, bound, 0);
        return;
    }
    worker->unlikely[worker->unlikely_count++] = (Ranked){bound, detail->entry};
    if (worker->unlikely_count == MOST_UNLIKELY) queue_unlikely(worker);
}

static void sift_queued(Worker *worker) {
    const Query *query = worker->query;
    BlockQueue *queue = &worker->queue;
    spend(worker->search, (int64_t)queue->count * DUMPY_BLOCK * WORK_FOR_A_SKETCH);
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
            judge_entry(worker, (const Detail *)queue->runs[i]->details + first + lane,
                        queue->sums[i][lane]);
        }
    }
    queue->count = worker->run_count = 0;
    if (is_early(worker) || worker->candidate_count >= 4) verify_queued(worker);
    worker->queue_limit = MIN(2 * worker->queue_limit, QUEUED_BLOCKS);
    current_limits(worker);
}

/* Queues the blocks of one shelf that have a bit in `blocks`. */
static void queue_blocks(Worker *worker, const Shelf *shelf, uint32_t blocks) {
    const uint8_t *run = shelf->run;
    const RunLayout *layout = shelf->layout;
    QueuedRun own = {run + layout->codes, run + layout->details, layout->stage_stride,
                     layout->count};
    if (!worker->run_count || worker->runs[worker->run_count - 1].codes != own.codes)
        worker->runs[worker->run_count++] = own;
    const QueuedRun *queued = worker->runs + worker->run_count - 1;
    const SketchBoxes *boxes = block_boxes_of(shelf);
    const uint8_t *codes = own.codes + (size_t)shelf->number * DUMPY_BLOCK * BLOCK_BYTES;
    BlockQueue *queue = &worker->queue;
    size_t count = queue->count, last = layout->blocks - 1 - shelf->number * DUMPY_BLOCK;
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
    if (count >= MIN(worker->queue_limit, QUEUED_BLOCKS - DUMPY_BLOCK + 1)) sift_queued(worker);
}

static void visit_blocks(Worker *worker, const Shelf *shelf, uint32_t blocks, const float *bounds) {
    while (blocks && is_early(worker)) {
        uint32_t block = next_box(worker, blocks, bounds);
        blocks &= ~(1u << block);
        queue_blocks(worker, shelf, 1u << block);
    }
    if (blocks) queue_blocks(worker, shelf, blocks);
}

static void try_record(Worker *worker, const Header *record, float ends_bound) {
    (void)ends_bound;
    const Search *search = worker->search;
    float limit = current_limits(worker)->raw;
    uint32_t length = search->source->length, read = 0, i = 0;
    for (; i < search->request.channel_count && !read; i++) {
        const Probe *probe = worker->query->probes + i;
        const Header *own = channel_of(&search->source->table, record, search->request.channels[i]);
        read = kernels->euclidean_exceeds(probe, own + 1, scaling_for(worker, probe, own), &limit);
    }
    note_samples_read(worker, (i - 1) * length + (read ? read : length));
    if (!read) measure(worker, record->row, 0);
}

static bool try_window(Worker *worker, uint32_t row, int64_t start) {
    measure(worker, row, start);
    return false;
}

static double distance(Worker *worker, double *values) {
    return kernels->euclidean(values, worker->query->values, query_length(worker->search));
}

static void finish(Worker *worker) {
    sift_queued_words(worker);
    if (worker->queue.count) sift_queued(worker);
    if (worker->candidate_count) verify_queued(worker);
    if (!worker->unlikely_count) return;
    queue_unlikely(worker);
    verify_queued(worker);
}

const Metric euclidean_metric = {
    .bounded_by_sketches = true,
    .sweeps_together = true,
    .lead_alone = 1 << 9,
    .lead_in_a_crowd = 1 << 19,
    .entries_for_a_helper = 1 << 16,
    .lead_alone_if_approximate = 1 << 17,
    .lead_in_a_wave = 1 << 10,
    .boxes_in_reach = boxes_in_reach,
    .visit_blocks = visit_blocks,
    .try_record = try_record,
    .try_window = try_window,
    .distance = distance,
    .finish = finish,
};

const Metric partial_euclidean_metric = {
    .sweeps_together = true,
    .lead_alone = 1 << 11,
    .lead_in_a_crowd = 1 << 13,
    .entries_for_a_helper = 1 << 13,
    .lead_alone_if_approximate = 1 << 15,
    .lead_in_a_wave = 1 << 10,
    .boxes_in_reach = word_boxes_in_reach,
    .visit_blocks = visit_blocks_by_words,
    .try_record = try_record,
    .try_window = try_window,
    .distance = distance,
    .finish = finish,
};
