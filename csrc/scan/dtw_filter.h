/* Searches a strip under DTW. */
#ifndef DUMPY_DTW_FILTER_H
#define DUMPY_DTW_FILTER_H

#include "arena.h"
#include "search/worker.h"

/* Takes the arrays of the query's box probes from an arena. */
void lay_out_box_probes(const Search *search, Query *query, Arena *arena);
/* Fills the box probes in, and the inner envelope of each probe. `memory` holds three times the
 * pattern's length. */
void prepare_box_probes(const Search *search, Query *query, double *memory);
/* Queues for DTW every window of the loaded strip that the lower bounds leave. */
void filter_strip_dtw(Worker *worker);

#endif
