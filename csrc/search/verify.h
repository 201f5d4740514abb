/* Verifies one series: hands it to the metric's float32 bounds and, if they leave it, makes it a
 * hit. */
#ifndef DUMPY_VERIFY_H
#define DUMPY_VERIFY_H

#include "search/worker.h"

/* Returns the scaling that turns a record's samples into the values that the probe is compared
 * with. Its scale is NaN if float32 cannot do that. */
static inline Scaling scaling_for(const Worker *worker, const Probe *probe, const Header *record) {
    if (compares(worker->search, DUMPY_NORMALIZED)) return record->scaling;
    if (compares(worker->search, DUMPY_CENTERED)) return centering_of(record);
    double center = probe->center - record->offset;
    if (record->exponent || !(fabs(center) < 1e37)) return NO_SCALING;
    return (Scaling){(float)center, 1, (float)((float)center - center)};
}

/* Finds a series' exact distance and offers it as a hit, unless it has a gap. */
void measure_and_offer(Worker *worker, uint32_t row, int64_t start);
/* Verifies a whole row, given its first record. `ends_bound` is as in a Candidate, or 0. */
void verify_record(Worker *worker, const Header *record, float ends_bound);
/* Whether a window may be a hit, given the filter, a stored query's exclusion zone and the matches
 * of earlier passes. If so, it is counted as read. */
bool admit_window(Worker *worker, uint32_t row, int64_t start);
/* Verifies a window. True if neither it nor a duplicate of it later in the row is wanted. */
bool verify_window(Worker *worker, uint32_t row, int64_t start);

#endif
