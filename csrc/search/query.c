/* Everything that is worked out once for a query. */
#include <math.h>
#include <stdlib.h>

#include "arena.h"
#include "margins.h"
#include "search/search.h"

float squared_limit(double distance) {
    return distance < LARGEST_DISTANCE ? (float)fmax(distance * distance, LEAST_SQUARE) : INFINITY;
}

static float narrowed(double distance) {
    return distance < LARGEST_DISTANCE ? (float)distance + LEAST_DISTANCE : INFINITY;
}

Limits limits_for(const Search *search, const Query *query, double kth_distance) {
    const dumpy_request *request = &search->request;
    double wanted = kth_distance / (1 + request->epsilon);
    double distance = MIN(wanted, request->radius);
    double reach = MIN(isinf(wanted) ? wanted : wanted * request->reach, request->radius);
    double stretch = 1 + RELATIVE_ERROR + SUM_ERROR_A_SAMPLE * search->source->length;
    Limits limits = {
        .kth_distance = kth_distance,
        .distance = distance * stretch + query->slack,
        .raw = squared_limit(distance * stretch + query->slack),
        .sketch = INFINITY,
        .box = INFINITY,
        .word = narrowed(reach * stretch + query->slack),
    };
    limits.summary = limits.word;
    if (search->index && search->metric->bounded_by_sketches) {
        double unit = search->index->model.unit * (1 + RELATIVE_ERROR);
        limits.summary = limits.sketch = narrowed(distance * unit + query->sketch_error);
        limits.box = narrowed(reach * unit + query->sketch_error);
    }
    return limits;
}

/* The squared distance from a segment's mean to the envelope's mean, times the segment's length,
 * is at most the segment's share of LB_Keogh: both are convex in the values. */
float word_bound(const Query *query, uint32_t segments, const uint8_t *word) {
    float sums[4] = {0};
    const float *distances = query->symbol_distances;
    uint32_t s = 0;
    for (; s + 4 <= segments; s += 4, distances += 4 * DUMPY_SYMBOLS) {
        sums[0] += distances[word[s]];
        sums[1] += distances[DUMPY_SYMBOLS + word[s + 1]];
        sums[2] += distances[2 * DUMPY_SYMBOLS + word[s + 2]];
        sums[3] += distances[3 * DUMPY_SYMBOLS + word[s + 3]];
    }
    for (; s < segments; s++, distances += DUMPY_SYMBOLS) sums[0] += distances[word[s]];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* The distances fall to zero at the query's own symbol, so a range's least is at its nearest end.
 */
static float word_range_bound(const Query *query, uint32_t segments, const uint8_t *low,
                              const uint8_t *high) {
    uint8_t nearest[DUMPY_MAX_SEGMENTS];
    for (uint32_t s = 0; s < segments; s++) {
        uint8_t raised = MAX(query->word[s], low[s]);
        nearest[s] = MIN(raised, high[s]);
    }
    return word_bound(query, segments, nearest);
}

float word_box_bound(const dumpy_model *model, const Query *query, const uint8_t *boxes,
                     uint32_t number) {
    const uint8_t *box = boxes + number * word_box_bytes(model);
    float error;
    memcpy(&error, box + 2 * model->segments, sizeof error);
    return sqrtf(word_range_bound(query, model->segments, box, box + model->segments)) - error;
}

static void prepare_symbol_distances(const dumpy_model *model, Query *query, const double *lower,
                                     const double *upper) {
    size_t length = query->probe.length;
    double lows[DUMPY_MAX_SEGMENTS], highs[DUMPY_MAX_SEGMENTS];
    kernels->paa(lower, length, model->segments, lows);
    kernels->paa(upper, length, model->segments, highs);
    for (uint32_t s = 0; s < model->segments; s++) {
        const double *edges = model->edges + s * (DUMPY_SYMBOLS + 1);
        double size = (double)(segment_start(length, model->segments, s + 1) -
                               segment_start(length, model->segments, s));
        kernels->symbol_distances(edges, model->symbols, (Range){lows[s], highs[s]}, size,
                                  query->symbol_distances + s * DUMPY_SYMBOLS);
    }
}

static void prepare_sketch(const dumpy_model *model, Query *query, double *scratch) {
    size_t length = query->probe.length, coarse = model->coarse_length;
    double means[DUMPY_MAX_SEGMENTS];
    kernels->paa(query->values, length, model->segments, means);
    word_of(model, means, query->word);

    float *centred = (float *)(scratch + coarse), projected[MAX_DIMENSIONS];
    double squared_norm = centre_series(model, query->values, length, scratch, centred);
    kernels->project_one(model->basis, coarse, model->stages * DUMPY_STAGE, centred, projected);
    Sketch sketch = finish_sketch(model, projected, squared_norm);
    float rounding = 0;
    QuerySketch *rounded = &query->sketch;
    *rounded = (QuerySketch){.stages = model->stages};
    for (uint32_t s = 0; s < model->stages; s++) {
        float per_step = s ? 1 : FINE;
        rounded->weights[s] = model->steps[s] * model->steps[s] / (per_step * per_step);
        for (uint32_t i = 0; i < DUMPY_STAGE; i++) {
            float exact = sketch.codes[s * DUMPY_STAGE + i] * per_step;
            uint32_t code = (uint32_t)(exact + 0.5f);
            rounding += (exact - (float)code) * (exact - (float)code) * rounded->weights[s];
            if (s == 0) (i % 2 ? rounded->odd : rounded->even)[i / 4] |= code << (i & 2) * 8;
            if (s > 0) rounded->codes[s][i / 4] |= (code ^ (TO_SIGNED & 0xff)) << i % 4 * 8;
        }
    }
    query->residual = sketch.residual;
    query->sketch_error = sketch.error + sqrtf(rounding);
}

static int largest_first(const void *a, const void *b) {
    float left = ((const Ranked *)a)->bound, right = ((const Ranked *)b)->bound;
    return (left < right) - (left > right);
}

/* Where the envelope lies farthest from zero, a window that does not match shows it soonest. */
static void prepare_order(Query *query, Ranked *scratch) {
    const Probe *probe = &query->probe;
    for (uint32_t i = 0; i < probe->length; i++)
        scratch[i] = (Ranked){MAX(probe->lower[i], -probe->upper[i]), i};
    qsort(scratch, probe->length, sizeof *scratch, largest_first);
    for (uint32_t i = 0; i < probe->length; i++) query->order[i] = scratch[i].number;
}

/* The arrays that only preparing a query writes to. */
typedef struct {
    double *scratch; /* twice the padded length */
    float *values, *lower, *upper;
} Workspace;

static Workspace lay_out(const Search *search, Query *query, Arena *arena) {
    const dumpy_index *index = search->index;
    size_t room = padded(search->source->length), leaves = index ? padded(index->leaves) : 0;
    query->values = TAKE(arena, double, room);
    query->symbol_distances = TAKE(arena, float, index ? index->model.segments * DUMPY_SYMBOLS : 0);
    query->leaf_bounds = TAKE(arena, float, leaves);
    query->leaves_left = TAKE(arena, Ranked, leaves);
    query->order = TAKE(arena, uint32_t, room);
    Workspace space;
    space.scratch = TAKE(arena, double, 2 * room);
    space.values = TAKE(arena, float, room);
    space.lower = TAKE(arena, float, room);
    space.upper = TAKE(arena, float, room);
    return space;
}

size_t query_bytes(const Search *search) {
    Query query;
    Arena measured = {0};
    lay_out(search, &query, &measured);
    return arena_bytes(&measured);
}

static const float *centred_floats(const Query *query, const double *values, float *floats) {
    size_t length = query->probe.length;
    kernels->narrow(values, length, query->center, 1, floats);
    memset(floats + length, 0, (padded(length) - length) * sizeof *floats);
    return floats;
}

static void prepare_center(Query *query, uint32_t length, bool normalized) {
    Range range = kernels->range(query->values, length);
    query->is_flat = range.low == range.high;
    query->center = normalized ? 0 : (range.low + range.high) / 2;
    double amplitude = fmax(range.high - query->center, query->center - range.low);
    query->slack =
        sqrt(2.0 * length) * (VALUE_ERROR * amplitude + CENTER_ERROR * fabs(query->center));
}

bool prepare_query(Search *search, Query *query, const void *input, bool is_double,
                   int64_t number) {
    if (!(query->memory = job_allocate(&search->job, query_bytes(search)))) return false;
    Arena arena = arena_in(query->memory);
    Workspace space = lay_out(search, query, &arena);
    uint32_t length = search->source->length;
    bool normalized = search->source->table.normalized;
    double *values = query->values;
    if (!read_input(&search->job, input, is_double, number * length, length, values)) return false;
    /* A stored series then finds itself at a distance of exactly zero. */
    if (is_double) round_as_stored(values, length, space.scratch, space.values);
    if (normalized) kernels->normalize(values, length);
    prepare_center(query, length, normalized);

    Probe *probe = &query->probe;
    *probe = (Probe){.length = length};
    probe->values = probe->lower = probe->upper = centred_floats(query, values, space.values);
    double *lower = values, *upper = values;
    if (search->metric->has_envelope) {
        probe->band = search->request.band;
        lower = space.scratch;
        upper = space.scratch + padded(length);
        envelope_of(values, length, probe->band, lower, upper);
        probe->lower = centred_floats(query, lower, space.lower);
        probe->upper = centred_floats(query, upper, space.upper);
    }
    if (search->index) {
        prepare_symbol_distances(&search->index->model, query, lower, upper);
        prepare_sketch(&search->index->model, query, space.scratch);
    }
    if (has_windows(search->source)) prepare_order(query, (Ranked *)space.scratch);
    return true;
}
