/* Samples in the caller's arrays. */
#ifndef DUMPY_INPUT_H
#define DUMPY_INPUT_H

#include "kernels.h"

/* Some samples of one channel of one series, as places in the array. */
typedef struct {
    int64_t first;
    size_t count, stride;
} StridedSamples;

/* Returns where `count` samples of one channel of series `i`, from `step` on, lie in its array. */
static inline StridedSamples samples_in_input(const dumpy_series *series, int64_t i,
                                              uint32_t channel, int64_t step, size_t count) {
    int64_t first = series->offsets[i] * series->channels;
    if (series->interleaved)
        return (StridedSamples){first + step * series->channels + channel, count, series->channels};
    int64_t length = series->offsets[i + 1] - series->offsets[i];
    return (StridedSamples){first + channel * length + step, count, 1};
}

/* Copies samples out of the caller's array as float64. Fails the job at the first that is beyond
 * float32's range, or is NaN where `has_gaps` is NULL; otherwise a NaN sets it. */
bool read_input(Job *job, const void *values, bool is_double, StridedSamples strided, double *out,
                _Atomic bool *has_gaps);

#endif
