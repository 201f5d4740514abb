/* A first limit for a scan under DTW, from the pattern's Euclidean matches. */
#ifndef DUMPY_SEEDS_H
#define DUMPY_SEEDS_H

#include "search/worker.h"

/* Whether a search is a DTW scan that is long enough for seeds to pay. */
bool wants_seeds(const Search *search);
/* Returns the Euclidean request whose answer is the search's seeds. */
dumpy_request request_for_seeds(const Search *search);
/* Returns a host for that request, which polls the search's own but reports no progress. */
dumpy_host host_for_seeds(const Search *search);
/* Limits the worker's query by its seeds. It is `number` among the `queries` that they are of. */
void apply_seeds(Worker *worker, const dumpy_answer *seeds, int64_t queries, int64_t number);

#endif
