#include "search/distance.h"

#include "storage/precision.h"

/* Returns the worker's room for one series and for DTW, allocated at first use. NULL if that
 * fails. */
static double *series_buffer(Worker *worker) {
    const Search *search = worker->search;
    if (worker->values) return worker->values;
    size_t room = query_length(search);
    if (search->metric->has_envelope)
        room += dtw_scratch(search->source->length, search->request.channel_count);
    return worker->values = job_allocate(search->job, room * sizeof(double));
}

double *read_compared(Worker *worker, uint32_t row, int64_t start) {
    const Search *search = worker->search;
    const dumpy_table *table = &search->source->table;
    double *values = series_buffer(worker);
    Window window = window_in(search, row, start);
    dumpy_comparison comparison = search->request.comparison;
    return values && read_channels(search->job, table, window, comparison, values) ? values : NULL;
}

bool exact_distance(Worker *worker, uint32_t row, int64_t start, double *distance) {
    const Search *search = worker->search;
    double *values = read_compared(worker, row, start);
    if (!values) return false;
    worker->counts.exact++;
    count_work(search, (int64_t)query_length(search) + WORK_FOR_A_DISTANCE);
    *distance = search->metric->distance(worker, values);
    const Query *query = worker->query;
    if (*distance <= query->copy_tolerance && *distance > 0 &&
        is_stored_copy(search->job, &search->source->table, window_in(search, row, start),
                       query->input))
        *distance = 0;
    return true;
}
