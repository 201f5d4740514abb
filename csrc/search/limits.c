#include "search/limits.h"

#include <math.h>

#include "margins.h"

float squared_limit(double distance) {
    return distance < LARGEST_DISTANCE ? (float)fmax(distance * distance, LEAST_SQUARE) : INFINITY;
}

/* Returns a distance as a float32 limit: never 0, and infinite if it is too large. */
static float float_limit(double distance) {
    return distance < LARGEST_DISTANCE ? (float)distance + LEAST_DISTANCE : INFINITY;
}

/* Such a bound allows for the rounding of its own sums. */
float strip_limit(const Search *search, const Query *query, double kth_distance) {
    double distance = MAX(MIN(kth_distance, search->request.radius), query->copy_tolerance);
    return squared_limit(distance * (1 + RELATIVE_ERROR));
}

/* Returns the distance beyond which an approximate search prunes: `factor` times the `wanted` one.
 * Past `pruning_scales_up_to`, what that takes off the square stops growing. */
static double pruning_distance(const dumpy_request *request, double factor, double wanted) {
    if (isinf(wanted) || factor == 1) return wanted;
    double share =
        wanted > request->pruning_scales_up_to ? request->pruning_scales_up_to / wanted : 1;
    return wanted * sqrt(1 - (1 - factor * factor) * share * share);
}

Limits limits_for(const Search *search, const Query *query, double kth_distance) {
    const dumpy_request *request = &search->request;
    double wanted = kth_distance / (1 + request->epsilon);
    double distance = MAX(MIN(wanted, request->radius), query->copy_tolerance);
    double scaled = isinf(query->frozen_distance) ? wanted : query->frozen_distance;
    double pruning = pruning_distance(request, request->prune_factor, scaled);
    pruning = MIN(MAX(pruning, query->copy_tolerance), distance);
    double stretch = 1 + RELATIVE_ERROR + SUM_ERROR_A_SAMPLE * (double)query_length(search);
    Limits limits = {
        .kth_distance = kth_distance,
        .distance = distance * stretch + query->slack,
        .squared = squared_limit(distance * stretch + query->slack),
        .strip = strip_limit(search, query, kth_distance),
        .sketch = INFINITY,
        .box = INFINITY,
        .word = float_limit(pruning * stretch + query->slack),
    };
    limits.summary = limits.word;
    if (search->index && search->metric->bounded_by_sketches) {
        double unit = search->index->model.unit * (1 + RELATIVE_ERROR);
        double sketch = fmax(pruning_distance(request, request->sketch_prune_factor, scaled),
                             query->copy_tolerance);
        limits.sketch = float_limit(MIN(sketch, distance) * unit + query->sketch_error);
        limits.summary = limits.sketch;
        limits.likely = squared_limit(distance * unit);
        limits.box = float_limit(pruning * unit + query->sketch_error);
    }
    return limits;
}
