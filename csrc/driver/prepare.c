/* Works out once for each query what its bounds need: its float32 probes and their envelopes, and
 * its sketch and word for an index, or its resolutions or boxes for a scan of strips. */
#include "driver/prepare.h"

#include <math.h>
#include <stdlib.h>

#include "arena.h"
#include "margins.h"
#include "scan/dtw_filter.h"
#include "scan/resolutions.h"
#include "scan/strips.h"
#include "search/dtw.h"
#include "search/euclidean.h"
#include "search/outlines.h"
#include "storage/input.h"
#include "storage/precision.h"

const Metric *metric_of(const Search *search) {
    if (search->request.metric == DUMPY_DTW) return &dtw_metric;
    return search->index && omits_channels(search) ? &partial_euclidean_metric : &euclidean_metric;
}

/* Fills the query's table of squared distances from its envelope's mean to each SAX symbol in each
 * segment, weighted by the segment's length. */
static void prepare_symbol_distances(const dumpy_model *model, Query *query, const double *lower,
                                     const double *upper, size_t length) {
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

/* Gives the query its SAX word, and its sketch as the kernels take it, with that sketch's residual
 * and error. */
static void prepare_sketch(const dumpy_model *model, Query *query, const double *values,
                           size_t length, double *scratch) {
    size_t coarse = model->coarse_length;
    double means[DUMPY_MAX_SEGMENTS];
    kernels->paa(values, length, model->segments, means);
    word_of(model, means, query->word);

    float *centred = (float *)(scratch + coarse), projected[MAX_DIMENSIONS];
    double squared_norm = center_for_sketch(model, values, length, scratch, centred);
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
    query->sketch_error = sketch.error + sqrtf(rounding) + (float)(query->slack * model->unit);
}

/* Orders Ranked items for qsort, the largest bound first. */
static int largest_first(const void *a, const void *b) {
    float left = ((const Ranked *)a)->bound, right = ((const Ranked *)b)->bound;
    return (left < right) - (left > right);
}

enum { LONGEST_SORTED = 1 << 20 }; /* a longer sort would keep Ctrl-C pending */

/* Writes and returns a probe's positions in the order in which to compare them. Where the envelope
 * lies farthest from zero, a window that does not match shows it soonest. */
static const uint32_t *early_abandon_order(const Probe *probe, Ranked *scratch, uint32_t *order) {
    for (uint32_t i = 0; i < probe->length; i++)
        scratch[i] = (Ranked){MAX(probe->lower[i], -probe->upper[i]), i};
    if (probe->length <= LONGEST_SORTED)
        qsort(scratch, probe->length, sizeof *scratch, largest_first);
    for (uint32_t i = 0; i < probe->length; i++) order[i] = scratch[i].number;
    return order;
}

/* The arrays that only preparing a query writes to. */
typedef struct {
    double *scratch;               /* three times an entry's padded length */
    double *whole;                 /* for a search on some channels: three entries' lengths */
    float *values, *lower, *upper; /* these four are [searched channels][padded length] */
    uint32_t *orders;
    float *inner_lower, *inner_upper;
} Workspace;

/* Takes all of a query's arrays from an arena, and returns those that only preparing it writes
 * to. */
static Workspace lay_out(const Search *search, Query *query, Arena *arena) {
    const dumpy_index *index = search->index;
    size_t channels = search->request.channel_count, leaves = index ? padded(index->leaves) : 0;
    size_t room = channels * padded(search->source->length), whole = entry_length(search->source);
    query->values = TAKE(arena, double, room);
    query->probes = TAKE(arena, Probe, channels);
    query->symbol_distances = TAKE(arena, float, index ? index->model.segments *DUMPY_SYMBOLS : 0);
    query->leaf_bounds = TAKE(arena, float, leaves);
    query->leaves_left = TAKE(arena, Ranked, leaves);
    query->has_strips = uses_strips(search);
    if (query->has_strips)
        (search->metric->has_envelope ? lay_out_box_probes : lay_out_resolutions)(search, query,
                                                                                  arena);
    Workspace space;
    space.orders = TAKE(arena, uint32_t, room);
    space.scratch = TAKE(arena, double, 3 * (index ? padded(whole) : room));
    space.whole = TAKE(arena, double, index &&omits_channels(search) ? 3 * whole : 0);
    space.values = TAKE(arena, float, room);
    space.lower = TAKE(arena, float, room);
    space.upper = TAKE(arena, float, room);
    size_t inner = index && search->metric->screen_rows ? padded(search->source->length) : 0;
    query->outline_probe = inner && search->source->table.outlines && !has_windows(search->source)
                               ? TAKE(arena, OutlineProbe, 1)
                               : NULL;
    space.inner_lower = TAKE(arena, float, inner);
    space.inner_upper = TAKE(arena, float, inner);
    return space;
}

size_t query_bytes(const Search *search) {
    Query query;
    Arena measured = {0};
    lay_out(search, &query, &measured);
    return arena_bytes(&measured);
}

/* Writes values less the probe's centre as padded float32, and returns those. */
static const float *probe_floats(const Probe *probe, const double *values, float *floats) {
    size_t length = probe->length;
    kernels->narrow(values, length, probe->center, 1, floats);
    memset(floats + length, 0, (padded(length) - length) * sizeof *floats);
    return floats;
}

/* The least and the greatest value within the band, of all the searched channels end to end. */
typedef struct {
    double *lower, *upper;
} Envelope;

/* Fills in the probe of searched channel `i`, with its envelope under DTW, and adds its rounding
 * error to the query's slack. */
static void prepare_probe(const Search *search, Query *query, const Workspace *space,
                          Envelope envelope, uint32_t i) {
    uint32_t length = search->source->length;
    size_t first = (size_t)i * length, first_float = i * padded(length);
    const double *values = query->values + first;
    Range range = kernels->range(values, length);
    query->is_flat = range.low == range.high && search->request.channel_count == 1;
    double center = compares(search, DUMPY_RAW) ? (range.low + range.high) / 2 : 0;
    double amplitude = fmax(range.high - center, center - range.low);
    double center_error = CENTER_ERROR * (1 + length / 512.0) * fabs(center);
    query->slack += sqrt(2.0 * length) * (VALUE_ERROR * amplitude + center_error);

    Probe *probe = query->probes + i;
    *probe = (Probe){.length = length, .center = center};
    probe->values = probe_floats(probe, values, space->values + first_float);
    probe->lower = probe->upper = probe->values;
    if (!search->metric->has_envelope) return;
    probe->band = search->request.band;
    envelope_of(values, length, probe->band, envelope.lower + first, envelope.upper + first);
    probe->lower = probe_floats(probe, envelope.lower + first, space->lower + first_float);
    probe->upper = probe_floats(probe, envelope.upper + first, space->upper + first_float);
}

/* Writes and returns `entry`: the searched channels in their places among all the table's, and
 * `filler` in the others. */
static double *as_entry(const Search *search, const double *values, double filler, double *entry) {
    size_t length = search->source->length;
    for (size_t at = 0; at < entry_length(search->source); at++) entry[at] = filler;
    for (size_t i = 0; i < search->request.channel_count; i++)
        memcpy(entry + search->request.channels[i] * length, values + i * length,
               length * sizeof *entry);
    return entry;
}

/* Makes the query's inner probe: its first, with an envelope that holds everything at both ends. */
static void prepare_inner_probe(const Search *search, Query *query, const Workspace *space) {
    Probe *inner = &query->inner_probe;
    *inner = *query->probes;
    size_t size = padded(inner->length) * sizeof(float), last = inner->length - 1;
    inner->lower = memcpy(space->inner_lower, inner->lower, size);
    inner->upper = memcpy(space->inner_upper, inner->upper, size);
    for (size_t at = 0; at < end_depth(search); at++) {
        space->inner_lower[at] = space->inner_lower[last - at] = -INFINITY;
        space->inner_upper[at] = space->inner_upper[last - at] = INFINITY;
    }
}

/* Works out what the bounds of an index need from a query. A channel that is not searched gets an
 * envelope that holds everything. */
static void prepare_for_index(const Search *search, Query *query, const Workspace *space,
                              Envelope envelope) {
    const double beyond_any_sample = 1e100, *values = query->values;
    size_t length = entry_length(search->source);
    if (omits_channels(search)) {
        values = as_entry(search, values, 0, space->whole);
        envelope.lower =
            as_entry(search, envelope.lower, -beyond_any_sample, space->whole + length);
        envelope.upper =
            as_entry(search, envelope.upper, beyond_any_sample, space->whole + 2 * length);
    }
    if (search->metric->screen_rows) prepare_inner_probe(search, query, space);
    if (query->outline_probe)
        prepare_for_outlines(query->probes, end_depth(search), query->outline_probe);
    prepare_symbol_distances(&search->index->model, query, envelope.lower, envelope.upper, length);
    prepare_sketch(&search->index->model, query, values, length, space->scratch);
}

/* Decides whether strips can serve a query, and works out what their bounds need from it. */
static void prepare_for_strips(const Search *search, Query *query, const Workspace *space) {
    bool normalized = compares(search, DUMPY_NORMALIZED);
    query->has_strips = !query->is_flat || (!normalized && !search->metric->has_envelope);
    if (!search->metric->has_envelope) {
        prepare_resolutions(search, query, space->scratch);
        return;
    }
    prepare_box_probes(search, query, space->scratch);
    /* A raw or centred query allows for strips of some hundred times its own amplitude. */
    query->strip_slack = normalized ? SAMPLE_ERROR * sqrt(2.0 * (double)query_length(search))
                                    : query->slack * (SAMPLE_ERROR / VALUE_ERROR);
    query->slack += query->strip_slack;
}

/* Reads the values of stored query `number`, notes where it is stored, and limits its hits to its
 * radius. False if a record is damaged. */
static bool read_stored_query(const Search *search, Query *query,
                              const dumpy_stored_queries *stored_queries, int64_t number) {
    const dumpy_stored_query *own = stored_queries->each + number;
    const dumpy_table *table =
        stored_queries->table ? stored_queries->table : &search->source->table;
    const uint32_t *channels =
        stored_queries->table ? stored_queries->channels : search->request.channels;
    uint32_t row = (uint32_t)own->row, length = search->source->length;
    for (uint32_t i = 0; i < search->request.channel_count; i++)
        if (!read_values(search->job, table, (Spot){row, channels[i], own->start}, length,
                         query->values + (size_t)i * length))
            return false;
    query->stored_at =
        (Hit){0, id_at(table, (Spot){row, channels[0], own->start}), own->start, row};
    bool has_gap =
        table->has_gaps && isnan(kernels->range(query->values, query_length(search)).low);
    if (has_gap) memset(query->values, 0, query_length(search) * sizeof *query->values);
    hits_limit(&query->hits, has_gap ? -1 : own->radius); /* such a query matches nothing */
    return true;
}

bool prepare_query(const Search *search, Query *query, const Inputs *inputs, int64_t number) {
    const void *input = inputs->values;
    bool is_double = inputs->is_double;
    if (!(query->memory = job_allocate(search->job, query_bytes(search)))) return false;
    Arena arena = arena_in(query->memory);
    Workspace space = lay_out(search, query, &arena);
    const dumpy_table *table = &search->source->table;
    size_t length = search->source->length, count = query_length(search);
    uint32_t channels = search->request.channel_count;
    StridedSamples strided = {number * (int64_t)count, count, 1};
    if (inputs->stored_queries
            ? !read_stored_query(search, query, inputs->stored_queries, number)
            : !read_input(search->job, input, is_double, strided, query->values, NULL))
        return false;
    query->input = is_double ? (const double *)input + strided.first : NULL;
    query->copy_tolerance = 0;
    for (size_t first = 0; first < count; first += length) {
        double *values = query->values + first;
        Scratch scratch = {space.scratch, space.values};
        if (is_double)
            query->copy_tolerance += round_query(table, search->request.comparison,
                                                 query->input + first, length, scratch, values);
        if (compares(search, DUMPY_NORMALIZED)) kernels->normalize(values, length);
        if (compares(search, DUMPY_CENTERED)) kernels->center(values, length);
    }
    Envelope envelope = {query->values, query->values};
    if (search->metric->has_envelope) envelope = (Envelope){space.scratch, space.scratch + count};
    query->slack = 0;
    query->frozen_distance = INFINITY;
    for (uint32_t i = 0; i < channels; i++) prepare_probe(search, query, &space, envelope, i);
    query->number = number;
    if (query->has_strips) prepare_for_strips(search, query, &space);
    if (search->index) prepare_for_index(search, query, &space, envelope);
    for (uint32_t i = 0; has_windows(search->source) && i < channels; i++)
        query->probes[i].order = early_abandon_order(query->probes + i, (Ranked *)space.scratch,
                                                     space.orders + i * padded(length));
    return search->job->status == DUMPY_OK;
}
