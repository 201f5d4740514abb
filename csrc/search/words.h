/* The lower bounds from SAX words, for a metric that sketches do not bound. */
#ifndef DUMPY_WORDS_H
#define DUMPY_WORDS_H

#include "search/worker.h"

/* Returns a lower bound on the distance, not squared, to any entry in word box `number`. */
float word_box_bound(const dumpy_model *model, const Query *query, const uint8_t *boxes,
                     uint32_t number);
/* A Metric's `boxes_within_limit` and `visit_blocks`, by SAX words. */
uint32_t word_boxes_within_limit(Worker *worker, const uint8_t *sketch_boxes,
                                 const uint8_t *word_boxes, uint32_t group, uint32_t total,
                                 float *bounds);
void visit_blocks_by_words(Worker *worker, const Superblock *superblock, uint32_t blocks,
                           const float *bounds);
/* Tests the words of every block that is still queued. */
void filter_queued_words(Worker *worker);

#endif
