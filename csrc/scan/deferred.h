/* Keeps a query's list of the cells whose other windows are still unmeasured. */
#ifndef DUMPY_DEFERRED_H
#define DUMPY_DEFERRED_H

#include "search/query.h"

/* Adds a cell to the query's list. False if there is no room, so its windows must be measured. */
bool defer(Query *query, DeferredCell cell);
/* Drops the deferred cells whose nearest window is beyond the k-th distance. */
void drop_far_cells(Query *query);

#endif
