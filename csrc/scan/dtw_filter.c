/* Rules out a strip's windows under DTW. First comes LB_PAA (Keogh and Ratanamahatana, "Exact
 * Indexing of Dynamic Time Warping", 2005), which is LB_Keogh on the means of *boxes* of steps,
 * with a window in each lane. The windows that are left go one by one to search/dtw_queue.c, with
 * their own envelope as in LB_Webb (Webb and Petitjean, "Tight Lower Bounds for Dynamic Time
 * Warping", 2021).
 *
 * For example, if a window's mean over a box of 4 steps is 2, and the upper envelope's is 0.5, that
 * box adds 4 * 1.5^2 = 9 to the squared bound. */
#include "scan/dtw_filter.h"

#include <stdlib.h>

#include "margins.h"
#include "scan/strips.h"
#include "search/verify.h"

enum { FEWEST_BOXES = 16, MOST_ILL_CONDITIONED = 16, FEWEST_FOR_EXTREMES = 3 };

/* Returns the steps in a box, a power of two. The envelope changes little within a third of the
 * band. */
static uint32_t box_size(const Search *search) {
    uint32_t size = 2;
    while (6 * size <= search->request.band && 2 * size * FEWEST_BOXES <= search->source->length)
        size *= 2;
    return size;
}

void lay_out_box_probes(const Search *search, Query *query, Arena *arena) {
    size_t length = search->source->length, channels = search->request.channel_count;
    query->box_probes = TAKE(arena, Probe, channels);
    for (size_t i = 0; i < channels; i++) {
        Probe probe = {.length = (uint32_t)length / box_size(search)};
        probe.lower = TAKE(arena, float, length);
        probe.upper = TAKE(arena, float, length);
        probe.order = TAKE(arena, uint32_t, probe.length);
        probe.greatest_lower = TAKE(arena, float, padded(length));
        probe.least_upper = TAKE(arena, float, padded(length));
        if (query->box_probes) query->box_probes[i] = probe;
    }
}

/* Orders Ranked items for qsort, the lowest bound first. */
static int lowest_first(const void *a, const void *b) {
    float left = ((const Ranked *)a)->bound, right = ((const Ranked *)b)->bound;
    return (left > right) - (left < right);
}

/* Gives a probe the greatest of its lower envelope, and the least of its upper one, within the band
 * of each position. `scratch` holds three times the length. */
static void prepare_inner_envelope(Probe *whole, float *greatest_lower, float *least_upper,
                                   double *scratch) {
    uint32_t length = whole->length;
    double *lows = scratch + length, *highs = lows + length;
    for (uint32_t at = 0; at < length; at++) scratch[at] = whole->lower[at];
    envelope_of(scratch, length, whole->band, lows, highs);
    for (uint32_t at = 0; at < length; at++)
        greatest_lower[at] = (float)highs[at], scratch[at] = whole->upper[at];
    envelope_of(scratch, length, whole->band, lows, highs);
    for (uint32_t at = 0; at < length; at++) least_upper[at] = (float)lows[at];
    for (size_t at = length; at < padded(length); at++) greatest_lower[at] = least_upper[at] = 0;
    whole->greatest_lower = greatest_lower;
    whole->least_upper = least_upper;
}

/* A box's envelope is stored at its first step. The boxes are ordered so that a tight envelope, or
 * one far from zero, is tried first. */
void prepare_box_probes(const Search *search, Query *query, double *memory) {
    Ranked *scratch = (Ranked *)memory;
    uint32_t size = box_size(search);
    for (size_t i = 0; i < search->request.channel_count; i++) {
        const Probe *whole = query->probes + i, *probe = query->box_probes + i;
        prepare_inner_envelope(query->probes + i, (float *)probe->greatest_lower,
                               (float *)probe->least_upper, memory);
        float *lower = (float *)probe->lower, *upper = (float *)probe->upper;
        for (uint32_t box = 0, first = 0; box < probe->length; box++, first += size) {
            double low = 0, high = 0;
            for (uint32_t at = first; at < first + size; at++)
                low += whole->lower[at], high += whole->upper[at];
            lower[first] = (float)(low / size), upper[first] = (float)(high / size);
            scratch[box] = (Ranked){
                MIN(upper[first], -lower[first]) + (upper[first] - lower[first]) / 2, first};
        }
        qsort(scratch, probe->length, sizeof *scratch, lowest_first);
        for (uint32_t box = 0; box < probe->length; box++)
            ((uint32_t *)probe->order)[box] = scratch[box].number;
    }
}

/* Fills the strip's box means, and each window's mean and scale. The scale goes where the variance
 * was, and is NaN if float32 is too coarse for it. */
static void prepare_windows(Worker *worker) {
    Strip *strip = worker->strip;
    const Search *search = worker->search;
    bool normalized = compares(search, DUMPY_NORMALIZED), is_raw = compares(search, DUMPY_RAW);
    if (strip->has_moments && !is_raw) return;
    if (!is_raw) find_moments(worker);
    for (size_t i = 0; i < search->request.channel_count; i++) {
        float *means = strip->means + i * strip->room, *scales = strip->variances + i * strip->room;
        float least = strip->channels[i].amplitude / (float)WORST_CONDITION;
        float offset = (float)(worker->query->probes[i].center - strip->channels[i].center);
        if (normalized) kernels->scales_of(scales, strip->windows, least * least);
        for (size_t at = 0; !normalized && at < strip->windows; at++) scales[at] = 1;
        for (size_t at = 0; is_raw && at < strip->windows; at++) means[at] = offset;
        size_t boxes = strip->windows + search->source->length - box_size(search);
        kernels->box_means(samples_of(strip, i), boxes, box_size(search),
                           strip->boxes + i * strip->room);
    }
}

/* Whether the rounding of a strip that is not normalised is within the query's slack. */
static bool rounding_fits_slack(const Worker *worker) {
    double error = 0;
    for (size_t i = 0; i < worker->search->request.channel_count; i++) {
        StripChannel loaded = worker->strip->channels[i];
        error += loaded.amplitude;
        if (compares(worker->search, DUMPY_RAW))
            error += fabs(worker->query->probes[i].center - loaded.center);
    }
    error *= (STRIP_ROUNDINGS + log2(box_size(worker->search))) * 0x1p-24 *
             sqrt(2.0 * worker->search->source->length);
    return error <= worker->query->strip_slack;
}

/* Whether too many of the `count` windows that passed the box test have no scale in some
 * channel. */
static bool is_ill_conditioned(const Worker *worker, size_t first, size_t count) {
    const Strip *strip = worker->strip;
    for (size_t i = 0; count > MOST_ILL_CONDITIONED && i < worker->search->request.channel_count;
         i++) {
        uint32_t without_scale = 0;
        for (size_t at = 0; at < count; at++)
            without_scale +=
                (uint32_t)isnan(strip->variances[i * strip->room + first + strip->places[at]]);
        if (without_scale > MOST_ILL_CONDITIONED) return true;
    }
    return false;
}

/* Returns one of a channel's three arrays in the strip's `extremes`: samples, lows or highs. */
static float *extremes_of(const Worker *worker, size_t channel, size_t part) {
    return worker->strip->extremes + (3 * channel + part) * extremes_room(worker->search);
}

/* Passes on to DTW's other bounds the `kept` windows that the box test left, whose starts are in
 * the strip's `places`, counted from `filtered`. */
static void warp_those_kept(Worker *worker, uint32_t filtered, uint32_t kept) {
    Strip *strip = worker->strip;
    const Search *search = worker->search;
    uint32_t row = (uint32_t)strip->span.row, first = filtered + strip->places[0],
             band = search->request.band;
    size_t count = strip->places[kept - 1] - strip->places[0] + search->source->length;
    bool has_extremes = kept >= FEWEST_FOR_EXTREMES;
    for (size_t i = 0; has_extremes && i < search->request.channel_count; i++) {
        float *copy = memcpy(extremes_of(worker, i, 0) + padded(band), samples_of(strip, i) + first,
                             count * sizeof(float));
        kernels->extremes_around(copy, count, band, extremes_of(worker, i, 1),
                                 extremes_of(worker, i, 2));
    }
    for (const uint32_t *place = strip->places; place < strip->places + kept; place++) {
        uint32_t at = filtered + *place;
        if (stops_between_windows(worker->search)) return;
        if (worker->duplicates.lookups_left) {
            verify_window(worker, row, strip->span.start + at);
            continue;
        }
        for (size_t i = 0, own = at; i < search->request.channel_count; i++, own += strip->room)
            strip->current_window[i] =
                (StripWindow){samples_of(strip, i) + at,
                              has_extremes ? extremes_of(worker, i, 1) + (at - first) : NULL,
                              extremes_of(worker, i, 2) + (at - first),
                              {strip->means[own], strip->variances[own], 0}};
        if (admit_window(worker, row, strip->span.start + at))
            warp_from_strip(worker, row, strip->span.start + at, strip->current_window);
    }
}

void filter_strip_dtw(Worker *worker) {
    Strip *strip = worker->strip;
    const Search *search = worker->search;
    uint32_t channels = search->request.channel_count;
    if (!compares(search, DUMPY_NORMALIZED) && !rounding_fits_slack(worker)) {
        scan_tiles(worker, strip->span);
        return;
    }
    prepare_windows(worker);
    for (uint32_t first = 0; first < strip->windows && !job_stopped(search->job);
         first += FILTERED_AT_A_TIME) {
        Windows boxes = {strip->boxes + first, strip->means + first, strip->variances + first,
                         strip->room, (uint32_t)MIN(strip->windows - first, FILTERED_AT_A_TIME)};
        float limit = current_limits(worker)->squared / (float)box_size(search);
        uint32_t kept = kernels->filter_windows(worker->query->box_probes, channels, &boxes, limit,
                                                strip->places);
        if (is_ill_conditioned(worker, first, kept)) {
            scan_in_tiles(worker, (Starts){first, first + boxes.count});
            continue;
        }
        if (kept) warp_those_kept(worker, first, kept);
    }
}
