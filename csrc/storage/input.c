#include "storage/input.h"

#include <float.h>
#include <math.h>
#include <string.h>

bool read_input(Job *job, const void *values, bool is_double, StridedSamples strided, double *out,
                _Atomic bool *has_gaps) {
    size_t count = strided.count, stride = strided.stride;
    if (is_double) {
        const double *from = (const double *)values + strided.first;
        if (stride == 1) memcpy(out, from, count * sizeof *out);
        for (size_t i = 0; stride > 1 && i < count; i++) out[i] = from[i * stride];
    } else {
        const float *from = (const float *)values + strided.first;
        if (stride == 1) kernels->widen(from, count, 1, 0, out);
        for (size_t i = 0; stride > 1 && i < count; i++) out[i] = from[i * stride];
    }
    Range range = kernels->range(out, count);
    if (range.low >= -FLT_MAX && range.high <= FLT_MAX) return true;
    for (size_t i = 0; i < count; i++)
        if (has_gaps ? fabs(out[i]) > FLT_MAX : !(fabs(out[i]) <= FLT_MAX)) {
            job_fail(job, DUMPY_BAD_VALUE, 0);
            return false;
        }
    *has_gaps = true;
    return true;
}
