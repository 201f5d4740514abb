/* The lower bounds from sketches, for the Euclidean distance on all channels. */
#ifndef DUMPY_SKETCHES_H
#define DUMPY_SKETCHES_H

#include "search/worker.h"

/* A Metric's `boxes_within_limit` and `visit_blocks`, by sketches. */
uint32_t sketch_boxes_within_limit(Worker *worker, const uint8_t *sketch_boxes,
                                   const uint8_t *word_boxes, uint32_t group, uint32_t total,
                                   float *bounds);
void visit_blocks_by_sketches(Worker *worker, const Superblock *superblock, uint32_t blocks,
                              const float *bounds);
/* Tests the sketches of the queued blocks, and queues the entries that are left. */
void filter_queued_blocks(Worker *worker);
/* Queues as candidates the unlikely entries whose bound is still within the limit. */
void queue_unlikely(Worker *worker);

#endif
