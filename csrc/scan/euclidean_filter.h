/* Searches a strip under the Euclidean distance. */
#ifndef DUMPY_EUCLIDEAN_FILTER_H
#define DUMPY_EUCLIDEAN_FILTER_H

#include "search/worker.h"

/* Offers every window of the loaded strip that may be a match, or defers it. */
void filter_strip_euclidean(Worker *worker);

#endif
