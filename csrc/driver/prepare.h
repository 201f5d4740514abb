/* Works out once for each query what its bounds need. */
#ifndef DUMPY_PREPARE_H
#define DUMPY_PREPARE_H

#include "search/query.h"
#include "search/search.h"

/* A call's queries: samples in the caller's array, or series that are stored. */
typedef struct {
    const void *values;
    bool is_double;
    const dumpy_stored_queries *stored_queries; /* in place of `values` */
    int64_t first, count;                       /* of the queries that are to be answered */
} Inputs;

/* Chooses the table of functions for a search's metric, index and channels. */
const Metric *metric_of(const Search *search);
/* Returns the memory that one prepared query takes. */
size_t query_bytes(const Search *search);
/* Reads query `number` of the inputs and fills `query` in, but for its hits. The caller frees its
 * `memory`. False if the job has failed. */
bool prepare_query(const Search *search, Query *query, const Inputs *inputs, int64_t number);

#endif
