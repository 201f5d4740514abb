/* DTW's float32 bounds on the samples themselves. Each of the first three functions tests one
 * series by LB_Keogh and, if that leaves it, queues it for LB_Improved and DTW. */
#ifndef DUMPY_DTW_QUEUE_H
#define DUMPY_DTW_QUEUE_H

#include "search/worker.h"

/* One channel of a window in a strip. `lows` is NULL if the extremes are not known. */
typedef struct {
    const float *samples, *lows, *highs;
    Scaling scaling;
} StripWindow;

/* Tests a whole float32 row. `ends_bound` is as in a Candidate, or 0. */
void warp_record(Worker *worker, const Header *record, float ends_bound);
/* Tests a window whose `samples` are as compared, less each probe's center. True if it is ruled out
 * at once. */
bool warp_window(Worker *worker, uint32_t row, int64_t start, const float *samples);
/* Tests a window of a strip, given each of its searched channels. */
void warp_from_strip(Worker *worker, uint32_t row, int64_t start, const StripWindow *channels);
/* Empties the queue: runs float32 DTW on it, and measures and offers what that leaves. */
void warp_queued(Worker *worker);

#endif
