/* Searches one leaf of the index. */
#ifndef DUMPY_LEAF_H
#define DUMPY_LEAF_H

#include "search/worker.h"

/* Searches a leaf's runs, and also its fuzzy copies if asked. Some candidates may stay queued. */
void visit_leaf(Worker *worker, uint32_t leaf, bool with_copies);
/* Searches the side runs, which the tree does not lead to. */
void visit_side_runs(Worker *worker);
/* Whether a leaf is unvisited, and neither its box of sketches nor of words is beyond the limit. */
bool leaf_within_limit(Worker *worker, uint32_t leaf);

#endif
