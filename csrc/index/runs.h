/* A run is a leaf's summaries in blocks of 16 entries and superblocks of 16 blocks, each boxed. */
#ifndef DUMPY_RUNS_H
#define DUMPY_RUNS_H

#include "index/summaries.h"

/* In a run, the codes of every stage but the first are signed bytes. This converts four by XOR. */
#define TO_SIGNED 0x80808080u

enum { SUPERBLOCK = DUMPY_BLOCK * DUMPY_BLOCK };

/* Where a run's parts begin. A word box is its low symbols, its high symbols and a float error. */
typedef struct {
    uint32_t count, blocks, superblocks;
    size_t block_boxes; /* one SketchBoxes a superblock; the superblocks' own come first, at 0 */
    size_t codes, stage_stride;
    size_t superblock_words, block_words, words, details, size;
} RunLayout;

/* Returns how many groups of 16 it takes to hold `count` things. */
static inline uint32_t groups_of_block(uint32_t count) {
    return count / DUMPY_BLOCK + (count % DUMPY_BLOCK != 0);
}

static inline size_t word_box_bytes(const dumpy_model *model) {
    return 2 * model->segments + sizeof(float);
}

/* Returns where the parts of a run of `count` entries begin. */
static inline RunLayout run_layout(const dumpy_model *model, uint32_t count) {
    RunLayout run = {.count = count, .blocks = groups_of_block(count)};
    run.superblocks = groups_of_block(run.blocks);
    run.block_boxes = groups_of_block(run.superblocks) * sizeof(SketchBoxes);
    run.codes = run.block_boxes + run.superblocks * sizeof(SketchBoxes);
    run.stage_stride = (size_t)run.blocks * BLOCK_BYTES;
    run.superblock_words = run.codes + model->stages * run.stage_stride;
    run.block_words = run.superblock_words + run.superblocks * word_box_bytes(model);
    run.words = run.block_words + run.blocks * word_box_bytes(model);
    run.details = run.words + (size_t)count * model->segments;
    run.size = run.details + count * sizeof(Detail);
    return run;
}

/* One superblock of a run. */
typedef struct {
    const uint8_t *run;
    const RunLayout *layout;
    uint32_t number;
} Superblock;

/* Returns the sketch boxes of a superblock's blocks. */
static inline const SketchBoxes *block_boxes_of(const Superblock *superblock) {
    return (const SketchBoxes *)(superblock->run + superblock->layout->block_boxes) +
           superblock->number;
}

/* Returns a bit for each member of a group of 16 that exists, of `count` in all the groups. */
static inline uint32_t lanes_in_use(uint32_t count, uint32_t group) {
    return (1u << MIN(count - group * DUMPY_BLOCK, DUMPY_BLOCK)) - 1;
}

#endif
