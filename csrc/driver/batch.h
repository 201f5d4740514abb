/* Answers a batch of queries: those of a call that are in memory together. */
#ifndef DUMPY_BATCH_H
#define DUMPY_BATCH_H

#include "driver/prepare.h"

typedef struct {
    const Search *search;
    Inputs inputs;
    Query *queries;     /* room for one for each of the inputs */
    dumpy_answer seeds; /* of these queries (scan/seeds.c); no columns if there are none */
} Batch;

/* Returns how many of a call's `count` queries a batch should hold. */
int64_t batch_size(const Search *search, int64_t count);
/* Adds each query's matches to `found`, and how many there are by then to `ends`. `share` is the
 * batch's part of the call's progress. Returns whether any query ran out of room. */
bool run_batch(const Batch *batch, double share, HitList *found, int64_t *ends);

#endif
