/* Settles the windows that a scan deferred. */
#ifndef DUMPY_PEAKS_H
#define DUMPY_PEAKS_H

#include "search/query.h"
#include "search/search.h"

/* Measures those of a query's deferred windows that can still be matches, and frees the list. It
 * uses all the threads, so call it only after the scan has ended. */
void settle_deferred(const Search *search, Query *query);

#endif
