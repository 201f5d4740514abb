/* Searches one leaf: its runs, their superblocks, and then their blocks. */
#include "search/leaf.h"

#include "search/duplicates.h"
#include "search/words.h"

/* Whether a superblock holds only duplicates that cannot enter the answer. Duplicates have the same
 * codes, so it is looked into only if the boxes of its blocks are points. */
static bool is_superblock_of_unwanted_duplicates(Worker *worker, const Superblock *superblock,
                                                 uint16_t *notes) {
    const SketchBoxes *boxes = block_boxes_of(superblock);
    if (memcmp(boxes->low, boxes->high, 4) || memcmp(boxes->low, boxes->high, BLOCK_BYTES) ||
        !can_detect_duplicates(worker->search))
        return false;
    uint32_t first = superblock->number * SUPERBLOCK,
             count = MIN(superblock->layout->count - first, SUPERBLOCK);
    const Detail *details = (const Detail *)(superblock->run + superblock->layout->details) + first;
    return count >= DUMPY_BLOCK &&
           holds_unwanted_duplicates(worker, details, count, notes + superblock->number);
}

/* Passes to the metric those blocks of a superblock whose boxes are within the limit. */
static void visit_superblock(Worker *worker, const Superblock *superblock, uint16_t *notes) {
    const Metric *metric = worker->search->metric;
    const RunLayout *layout = superblock->layout;
    float bounds[DUMPY_BLOCK];
    uint32_t blocks = metric->boxes_within_limit(worker, superblock->run + layout->block_boxes,
                                                 superblock->run + layout->block_words,
                                                 superblock->number, layout->blocks, bounds);
    if (blocks && !is_superblock_of_unwanted_duplicates(worker, superblock, notes))
        metric->visit_blocks(worker, superblock, blocks, bounds);
}

/* Prefetches the boxes of a superblock's blocks, of the kind that the metric tests. */
static void prefetch_superblock(const Worker *worker, const Superblock *superblock) {
    size_t word_boxes = DUMPY_BLOCK * word_box_bytes(&worker->search->index->model);
    if (worker->search->metric->bounded_by_sketches)
        prefetch(block_boxes_of(superblock), sizeof(SketchBoxes));
    else
        prefetch(
            superblock->run + superblock->layout->block_words + superblock->number * word_boxes,
            word_boxes);
}

/* Visits those superblocks of a run whose boxes are within the limit. `notes` has a note about
 * duplicates for each. */
static void visit_run(Worker *worker, const uint8_t *run, uint32_t entries, uint16_t *notes) {
    enum { GROUPS_AT_A_TIME = 4, AHEAD = 5 };
    RunLayout layout = run_layout(&worker->search->index->model, entries);
    const Metric *metric = worker->search->metric;
    uint32_t groups = groups_of_block(layout.superblocks);
    for (uint32_t first = 0; first < groups; first += GROUPS_AT_A_TIME) {
        if (first && job_stopped(worker->search->job)) return;
        uint32_t end = MIN(first + GROUPS_AT_A_TIME, groups), base = first * DUMPY_BLOCK;
        float bounds[GROUPS_AT_A_TIME * DUMPY_BLOCK];
        uint64_t superblocks = 0;
        prefetch((const SketchBoxes *)run + first, (end - first) * sizeof(SketchBoxes));
        for (uint32_t group = first, at = 0; group < end; group++, at += DUMPY_BLOCK)
            superblocks |=
                (uint64_t)metric->boxes_within_limit(worker, run, run + layout.superblock_words,
                                                     group, layout.superblocks, bounds + at)
                << at;
        uint64_t unfetched = superblocks;
        for (int fetches = AHEAD; superblocks; fetches = 1) {
            for (; unfetched && fetches--; unfetched &= unfetched - 1)
                prefetch_superblock(
                    worker,
                    &(Superblock){run, &layout, base + (uint32_t)__builtin_ctzll(unfetched)});
            uint32_t superblock = next_box(worker, superblocks, bounds);
            superblocks &= ~((uint64_t)1 << superblock);
            if (!metric->bounded_by_sketches || bounds[superblock] <= worker->limits.box)
                visit_superblock(worker, &(Superblock){run, &layout, base + superblock}, notes);
        }
    }
}

bool leaf_within_limit(Worker *worker, uint32_t leaf) {
    const Limits *limits = current_limits(worker);
    const dumpy_index *index = worker->search->index;
    return worker->query->leaf_bounds[leaf] <= limits->box &&
           !(word_box_bound(&index->model, worker->query, index->word_boxes, leaf) > limits->word);
}

/* Visits each of a leaf's runs, and has the host load any that is not in memory yet. */
static void visit_runs(Worker *worker, uint32_t leaf, bool with_copies) {
    Job *job = worker->search->job;
    const dumpy_index *index = worker->search->index;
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
                  index->superblock_notes + index->first_superblock[number]);
    }
}

void visit_leaf(Worker *worker, uint32_t leaf, bool with_copies) {
    const dumpy_index *index = worker->search->index;
    if (leaf < index->leaves - index->side_runs && worker->counts.leaves++ == 0)
        worker->counts.first_leaf = leaf;
    visit_runs(worker, leaf, with_copies);
}

void visit_side_runs(Worker *worker) {
    const dumpy_index *index = worker->search->index;
    for (uint32_t leaf = index->leaves - index->side_runs; leaf < index->leaves; leaf++)
        visit_runs(worker, leaf, false);
}
