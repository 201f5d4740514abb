/* *Seeds* are a pattern's Euclidean matches, whose DTW distances give a DTW scan its first limit.
 *
 * Those are found many times sooner, and are near under DTW too. They are taken so far apart that
 * no window excludes two, so the k-th match is no farther than the k-th nearest of them. For
 * example, for k = 2, six seeds at DTW distances of 3, 4, 4.5, 6, 7 and 9 give a limit of 4. */
#include "scan/seeds.h"

#include <stdlib.h>

#include "scan/strips.h"
#include "search/distance.h"

enum { SEEDS_A_MATCH = 3, MOST_SEEDS = 3000, FEWEST_WINDOWS_A_SEED = 1 << 12 };

/* Orders doubles for qsort, the lowest first. */
static int lowest_first(const void *a, const void *b) {
    double left = *(const double *)a, right = *(const double *)b;
    return (left > right) - (left < right);
}

/* Polls the outer search's host, with the progress that it had before the seeds were looked for. */
static int poll_without_progress(void *context, double share_done) {
    const Job *job = context;
    (void)share_done;
    return job->host->poll(job->host->context, job->share_before);
}

/* Passes a correlation on to the outer search's host. */
static int correlate_for_host(void *context, dumpy_correlation *correlation) {
    const Job *job = context;
    return job->host->correlate(job->host->context, correlation);
}

/* Measures the seeds by the search's metric, and limits the query to the k-th nearest, if there are
 * that many. */
static void bound_by_seeds(Worker *worker, const int64_t *rows, const int64_t *starts,
                           size_t count) {
    const Search *search = worker->search;
    double distances[MOST_SEEDS];
    if (count < (size_t)search->request.k) return;
    for (size_t i = 0; i < count; i++)
        if (job_stopped(search->job) ||
            !exact_distance(worker, (uint32_t)rows[i], starts[i], distances + i))
            return;
    qsort(distances, count, sizeof *distances, lowest_first);
    hits_limit(&worker->query->hits, distances[search->request.k - 1]);
}

bool wants_seeds(const Search *search) {
    int64_t k = search->request.k;
    return search->metric->has_envelope && uses_strips(search) && k <= MOST_SEEDS / SEEDS_A_MATCH &&
           search->scan_end >= k * SEEDS_A_MATCH * FEWEST_WINDOWS_A_SEED;
}

dumpy_request request_for_seeds(const Search *search) {
    dumpy_request request = search->request;
    request.metric = DUMPY_EUCLIDEAN;
    request.k *= SEEDS_A_MATCH;
    request.radius = INFINITY;
    request.exclusion = MIN(MAX(2 * request.exclusion - 1, 0), INT64_MAX / 4);
    return request;
}

dumpy_host host_for_seeds(const Search *search) {
    return (dumpy_host){search->job->host->threads, search->job, poll_without_progress,
                        .correlate = correlate_for_host};
}

void apply_seeds(Worker *worker, const dumpy_answer *seeds, int64_t queries, int64_t number) {
    const int64_t *offsets = seeds->columns,
                  *rows = offsets + queries + 1 + seeds->hits + offsets[number];
    bound_by_seeds(worker, rows, rows + seeds->hits,
                   (size_t)(offsets[number + 1] - offsets[number]));
}
