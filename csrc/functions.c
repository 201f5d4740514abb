/* Functions of whole series, for SQL expressions and training. */
#include <math.h>
#include <stdlib.h>

#include "kernels.h"

void dumpy_normalize(double *values, const int64_t *offsets, int64_t count, double *moments) {
    for (int64_t i = 0; i < count; i++) {
        size_t length = (size_t)(offsets[i + 1] - offsets[i]);
        Moments found =
            length ? kernels->normalize(values + offsets[i], length) : (Moments){NAN, NAN};
        moments[2 * i] = found.mean;
        moments[2 * i + 1] = found.deviation;
    }
}

void dumpy_paa(const double *values, const int64_t *offsets, int64_t count, uint32_t segments,
               double *out) {
    for (int64_t i = 0; i < count; i++)
        kernels->paa(values + offsets[i], (size_t)(offsets[i + 1] - offsets[i]), segments,
                     out + i * segments);
}

/* Replaces each of `lower` and `upper` by the extreme of itself and the `radius` values after it;
 * stepping backwards gives those before it. Each pass doubles the span that a value covers. */
static void spread(double *lower, double *upper, size_t length, size_t radius, ptrdiff_t step) {
    for (size_t span = 1; span <= radius && span < length;) {
        size_t more = MIN(span, radius + 1 - span);
        for (size_t i = 0; i + more < length; i++) {
            ptrdiff_t at = (ptrdiff_t)i * step, other = (ptrdiff_t)(i + more) * step;
            lower[at] = MIN(lower[at], lower[other]);
            upper[at] = MAX(upper[at], upper[other]);
        }
        span += more;
    }
}

void envelope_of(const double *values, uint32_t length, uint32_t radius, double *lower,
                 double *upper) {
    for (uint32_t i = 0; i < length; i++) lower[i] = upper[i] = values[i];
    spread(lower, upper, length, radius, 1);
    spread(lower + length - 1, upper + length - 1, length, radius, -1);
}

typedef struct {
    Job job;
    const dumpy_series *left, *right;
    const int64_t *radii;
    double *out;
} Pairs;

/* One thread's part of dumpy_distances: it measures each pair that it takes. */
static void measure_pairs(void *argument) {
    Pairs *pairs = argument;
    for (int64_t i, end; job_take(&pairs->job, 1, &i, &end);) {
        const int64_t *left = pairs->left->offsets + (pairs->left->count > 1 ? i : 0);
        const int64_t *right = pairs->right->offsets + (pairs->right->count > 1 ? i : 0);
        uint32_t channels = pairs->left->channels;
        const double *a = (const double *)pairs->left->values + *left * channels;
        const double *b = (const double *)pairs->right->values + *right * channels;
        size_t length = (size_t)(left[1] - left[0]), radius = MIN((size_t)pairs->radii[i], length);
        if (radius == 0 || length < 2) {
            pairs->out[i] = kernels->euclidean(a, b, channels * length);
            continue;
        }
        double *scratch =
            job_allocate(&pairs->job, dtw_scratch(length, channels) * sizeof *scratch);
        if (scratch)
            pairs->out[i] = kernels->dtw(&pairs->job, a, b, length, channels, radius, scratch);
        free(scratch);
    }
}

int dumpy_distances(dumpy_host *host, const dumpy_series *left, const dumpy_series *right,
                    const int64_t *radii, int64_t count, double *out) {
    Pairs pairs = {.left = left, .right = right, .radii = radii, .out = out};
    job_start(&pairs.job, host);
    job_run(&pairs.job, count, measure_pairs, &pairs);
    return pairs.job.status;
}
