/* Turns a strip's Euclidean bounds into hits, a *cell* of windows at a time.
 *
 * Around a match, hundreds of windows are nearly as near, and the exclusion rule will drop them. So
 * a scan measures only the nearest window of each cell, and defers the rest to peaks.c. For
 * example, if the windows at 500 to 540 are within the limit, and the one at 520 measures less than
 * the bounds of all the others, those 40 are deferred. */
#include "scan/cells.h"

#include <stdlib.h>

#include "scan/deferred.h"
#include "search/verify.h"

enum {
    SMALLEST_CELL = WIDEST,
    USUAL_CELL = 64,          /* where the exclusion span is too short to be of use */
    MOST_ILL_CONDITIONED = 32 /* windows without any bound, of those that are sliding at a time */
};

/* Whether windows may be deferred: the exclusion span is long enough, and this is the first
 * pass. */
static bool may_defer(const Worker *worker) {
    return worker->search->request.exclusion >= SMALLEST_CELL && !worker->query->hits.settled;
}

/* Verifies one window of the strip, and marks it as done. */
static void try_start(Worker *worker, uint32_t start) {
    Strip *strip = worker->strip;
    strip->window_bounds[start] = NAN; /* which no test below passes */
    verify_window(worker, (uint32_t)strip->span.row, strip->span.start + start);
}

/* Measures a cell's windows until its nearest is known. The others that are within the limit are
 * deferred if they can be, and otherwise measured too. */
static void measure_cell(Worker *worker, const Cell *cell) {
    const float *bounds = worker->strip->window_bounds;
    const Hit *nearest = &worker->offered.nearest;
    worker->offered.nearest = FARTHEST_HIT;
    try_start(worker, cell->best);
    Starts rest = {0};
    float rivals = strip_limit(worker->search, worker->query, nearest->distance);
    for (uint32_t at = cell->starts.start; at < cell->starts.end; at++) {
        if (!(bounds[at] <= current_limits(worker)->strip)) continue;
        if (bounds[at] > rivals) {
            rest = (Starts){rest.end ? rest.start : at, at + 1};
            continue;
        }
        try_start(worker, at);
        rivals = strip_limit(worker->search, worker->query, nearest->distance);
        if (job_stopped(worker->search->job)) return;
    }
    dumpy_span span = worker->strip->span;
    span = (dumpy_span){span.row, span.start + rest.start, span.start + rest.end};
    if (!rest.end || (may_defer(worker) && defer(worker->query, (DeferredCell){span, *nearest})))
        return;
    for (uint32_t at = rest.start; at < rest.end && !job_stopped(worker->search->job); at++)
        if (bounds[at] <= current_limits(worker)->strip) try_start(worker, at);
}

/* Orders cells for qsort, the lowest bound first. */
static int lowest_bound_first(const void *a, const void *b) {
    float left = ((const Cell *)a)->bound, right = ((const Cell *)b)->bound;
    return (left > right) - (left < right);
}

/* Whether too many of the windows at these places have no positive bound. */
static bool is_ill_conditioned(const float *bounds, const uint32_t *places, size_t count) {
    size_t unbounded = 0;
    for (size_t i = 0; count > MOST_ILL_CONDITIONED && i < count; i++)
        unbounded += !(bounds[places[i]] > 0);
    return unbounded > MOST_ILL_CONDITIONED;
}

void measure_cells(Worker *worker, const Starts *alive, size_t count) {
    Strip *strip = worker->strip;
    float *bounds = strip->window_bounds, limit = current_limits(worker)->strip;
    int64_t size = may_defer(worker) ? worker->search->request.exclusion : USUAL_CELL;
    Cell *cells = strip->cells, *cell = NULL;
    size_t found = 0;
    for (const Starts *own = alive; own < alive + count; own++)
        for (uint32_t first = own->start; first < own->end; first += SLID_AT_A_TIME) {
            size_t kept = kernels->places_within(
                bounds + first, 1, MIN(own->end - first, SLID_AT_A_TIME), limit, strip->places);
            if (is_ill_conditioned(bounds + first, strip->places, kept)) {
                scan_in_tiles(worker, (Starts){first + strip->places[0],
                                               first + strip->places[kept - 1] + 1});
                cell = NULL;
                continue;
            }
            for (size_t i = 0; i < kept; i++) {
                uint32_t at = first + strip->places[i];
                if (isnan(bounds[at])) bounds[at] = 0;
                /* Between two runs of starts there are no bounds, so no cell reaches across. */
                if (!cell || cell->starts.start < own->start || at - cell->starts.start >= size)
                    *(cell = cells + found++) = (Cell){{at, at}, at, bounds[at]};
                cell->starts.end = at + 1;
                if (bounds[at] < cell->bound) cell->best = at, cell->bound = bounds[at];
            }
        }
    if (found > 1) qsort(cells, found, sizeof *cells, lowest_bound_first);
    for (cell = cells; cell < cells + found && cell->bound <= current_limits(worker)->strip;
         cell++) {
        if (job_stopped(worker->search->job)) return;
        measure_cell(worker, cell);
    }
}
