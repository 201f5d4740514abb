/* Reads a stored series as it is compared, and finds its float64 distance from the query. */
#ifndef DUMPY_DISTANCE_H
#define DUMPY_DISTANCE_H

#include "search/worker.h"

/* Reads the searched channels as they are compared, into the worker's buffer, and returns that.
 * NULL if one has a gap, or the job has failed. */
double *read_compared(Worker *worker, uint32_t row, int64_t start);
/* Finds the distance that an answer gives for this series. False as for `read_compared`. */
bool exact_distance(Worker *worker, uint32_t row, int64_t start, double *distance);

#endif
