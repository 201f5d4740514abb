/* One query's best matches so far, shared by the threads that work on it. */
#ifndef DUMPY_HITS_H
#define DUMPY_HITS_H

#include "job.h"

typedef struct {
    double distance;
    int64_t id, start;
    uint32_t row;
} Hit;

typedef struct {
    pthread_mutex_t mutex;
    const dumpy_request *request;
    Hit *hits;
    size_t count, capacity, next_pruning;
    /* No final answer lies beyond this: infinite until k matches are certain. */
    _Atomic double kth_distance;
} Hits;

void hits_start(Hits *hits, const dumpy_request *request);
/* Both return false when memory runs out. */
bool hits_offer(Hits *hits, Hit hit);
bool hits_finish(Hits *hits);     /* leaves the answer, nearest first */
bool hits_are_enough(Hits *hits); /* to give k rows; only for a query with one thread */
void hits_free(Hits *hits);

#endif
