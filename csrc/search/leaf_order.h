/* The orders in which a query visits leaves. */
#ifndef DUMPY_LEAF_ORDER_H
#define DUMPY_LEAF_ORDER_H

#include "search/worker.h"

/* Visits the query's own leaf, and then the others by their bound, until the summaries of `budget`
 * entries have been tested. What remains is left in the query's `leaves_left`, as a heap. */
void visit_nearest_leaves(Worker *worker, int64_t budget);
/* Sorts that heap, the lowest bound first. */
void sort_leaves_left(Query *query);
/* Visits as many leaves as the request allows, in the order of the tree, and more until there are
 * k hits. */
void visit_routed_leaves(Worker *worker);

#endif
