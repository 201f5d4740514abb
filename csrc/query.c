/* Everything that is worked out once for a query. */
#include <math.h>
#include <stdlib.h>

#include "search.h"

float squared_limit(double distance) {
    /* The floor keeps clear of float32's underflow, and past its range nothing is ruled out. */
    return distance < 1e18 ? (float)fmax(distance * distance, 1e-30) : INFINITY;
}

static float narrowed(double distance) {
    return distance < 1e18 ? (float)distance + 1e-15f : INFINITY;
}

Limits limits_for(const Search *search, const Query *query, double kth_distance) {
    const dumpy_request *request = &search->request;
    double wanted = kth_distance / (1 + request->epsilon),
           reach = isinf(wanted) ? 1 : request->reach;
    double distance = MIN(wanted, request->radius), near = MIN(wanted * reach, request->radius);
    double stretch = 1 + 1e-4 + 2e-7 * search->source->length; /* float32 sums of that length */
    double unit = search->index ? search->index->model.unit * (1 + 1e-4) : 1;
    return (Limits){
        .kth_distance = kth_distance,
        .distance = distance * stretch + query->slack,
        .raw = squared_limit(distance * stretch + query->slack),
        .sketch = narrowed(distance * unit + query->sketch_error),
        .box = narrowed(near * unit + query->sketch_error),
        .word = narrowed(near * stretch + query->slack),
    };
}

/* The squared distance from a segment's mean to the envelope's mean, times the segment's length,
 * is at most the segment's share of LB_Keogh: both are convex in the values. */
float word_bound(const Query *query, uint32_t segments, const uint8_t *word) {
    float sums[4] = {0};
    const float *gaps = query->gaps;
    uint32_t s = 0;
    for (; s + 4 <= segments; s += 4, gaps += 4 * DUMPY_SYMBOLS) {
        sums[0] += gaps[word[s]];
        sums[1] += gaps[DUMPY_SYMBOLS + word[s + 1]];
        sums[2] += gaps[2 * DUMPY_SYMBOLS + word[s + 2]];
        sums[3] += gaps[3 * DUMPY_SYMBOLS + word[s + 3]];
    }
    for (; s < segments; s++, gaps += DUMPY_SYMBOLS) sums[0] += gaps[word[s]];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* The gaps fall to zero at the query's own symbol, so a range's least is at its nearest end. */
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

static void prepare_gaps(const dumpy_model *model, Query *query, const double *lower,
                         const double *upper) {
    size_t length = query->target.length;
    double lows[DUMPY_MAX_SEGMENTS], highs[DUMPY_MAX_SEGMENTS];
    kernels->paa(lower, length, model->segments, lows);
    kernels->paa(upper, length, model->segments, highs);
    for (uint32_t s = 0; s < model->segments; s++) {
        const double *edges = model->edges + s * (DUMPY_SYMBOLS + 1);
        double size = (double)(segment_start(length, model->segments, s + 1) -
                               segment_start(length, model->segments, s));
        kernels->symbol_gaps(edges, model->symbols, (Range){lows[s], highs[s]}, size,
                             query->gaps + s * DUMPY_SYMBOLS);
    }
}

static void prepare_sketch(const dumpy_model *model, Query *query, double *scratch) {
    size_t length = query->target.length, coarse = model->coarse_length;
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
    const Target *target = &query->target;
    for (uint32_t i = 0; i < target->length; i++)
        scratch[i] = (Ranked){MAX(target->lower[i], -target->upper[i]), i};
    qsort(scratch, target->length, sizeof *scratch, largest_first);
    for (uint32_t i = 0; i < target->length; i++) query->order[i] = scratch[i].number;
}

static float *centred_floats(const Query *query, const double *values, float **memory) {
    size_t length = query->target.length;
    float *floats = *memory;
    *memory += padded(length);
    kernels->narrow(values, length, query->center, 1, floats);
    memset(floats + length, 0, (padded(length) - length) * sizeof *floats);
    return floats;
}

size_t query_bytes(const Search *search) {
    const dumpy_index *index = search->index;
    size_t room = padded(search->source->length);
    size_t for_index =
        index ? index->model.segments * DUMPY_SYMBOLS + 3 * padded(index->leaves) : 0;
    return 3 * room * sizeof(double) + (4 * room + for_index) * sizeof(float) + LINE;
}

bool prepare_query(Search *search, Query *query, const void *input, bool is_double,
                   int64_t number) {
    const dumpy_index *index = search->index;
    uint32_t length = search->source->length, window = search->request.window;
    size_t gap_count = index ? index->model.segments * DUMPY_SYMBOLS : 0;
    size_t leaves = index ? padded(index->leaves) : 0, room = padded(length);
    double *values = query->values = job_allocate(&search->job, query_bytes(search));
    if (!values || !read_input(&search->job, input, is_double, number * length, length, values))
        return false;
    double *lower = values + room, *upper = lower + room;
    float *floats = (float *)(((uintptr_t)(upper + room) + LINE - 1) / LINE * LINE);

    /* A stored series then finds itself at a distance of exactly zero. */
    if (is_double) round_as_stored(values, length, lower, floats);
    if (search->source->table.normalized) kernels->normalize(values, length);
    Range range = kernels->range(values, length);
    query->is_flat = range.low == range.high;
    query->center = search->source->table.normalized ? 0 : (range.low + range.high) / 2;
    double amplitude = fmax(range.high - query->center, query->center - range.low);
    query->slack = sqrt(2.0 * length) * (1e-6 * amplitude + 1e-13 * fabs(query->center));

    Target *target = &query->target;
    *target = (Target){.length = length, .window = window};
    target->values = target->lower = target->upper = centred_floats(query, values, &floats);
    if (window) {
        dumpy_envelope(values, length, window, lower, upper);
        target->lower = centred_floats(query, lower, &floats);
        target->upper = centred_floats(query, upper, &floats);
    }
    query->gaps = floats;
    query->leaf_bounds = query->gaps + gap_count;
    query->leaves_left = (Ranked *)(query->leaf_bounds + leaves);
    query->order = (uint32_t *)(query->leaves_left + leaves);
    if (index) prepare_gaps(&index->model, query, window ? lower : values, window ? upper : values);
    if (index) prepare_sketch(&index->model, query, lower);
    if (search->source->windows_per_entry) prepare_order(query, (Ranked *)lower);
    return true;
}
