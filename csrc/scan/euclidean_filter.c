/* Rules out a strip's windows under the Euclidean distance, coarse to fine: from the coarsest
 * resolution (resolutions.c) to the samples themselves. Each costs about four times the one before,
 * and sees only what that left.
 *
 * For example, a pattern of 256 steps may first be slid as 15 means of 16 steps. If that leaves 300
 * of 30,000 windows, only those are tried as 31 means of 8.
 *
 * Where too much is left, the host's FFT correlates the whole strip instead, as MASS does (Mueen et
 * al., "The Fastest Similarity Search Algorithm for Time Series Subsequences under Euclidean
 * Distance").
 *
 * At a resolution, a window's *place* is the first block that lies wholly inside it. */
#include "scan/euclidean_filter.h"

#include "margins.h"
#include "scan/cells.h"
#include "scan/resolutions.h"
#include "scan/strips.h"

/* Costs, in about the cycles that a vector of places takes. */
enum {
    FOR_A_TAP_IN_ONE_PASS = 4,
    FOR_A_BOUND = 12,
    FOR_MOMENTS = 20,
    FOR_A_RUN = 120,
    FOR_THE_FFT = 250
};

enum { LONGEST_SLID = 1 << 13 }; /* a longer float32 sum could not tell a match from its shifts */

/* The windows that are not ruled out yet, as `count` sorted runs of starts. */
typedef struct {
    Starts *starts;
    size_t count, windows;
} Survivors;

/* Adds some starts to the survivors, joined to the last run if they are within a vector of it. */
static void add_starts(Survivors *alive, uint32_t start, uint32_t end) {
    if (!alive->count || start >= alive->starts[alive->count - 1].end + WIDEST)
        alive->starts[alive->count++] = (Starts){start, start};
    Starts *last = alive->starts + alive->count - 1;
    alive->windows += MAX(end, last->end) - last->end;
    last->end = MAX(end, last->end);
}

/* Returns the place of the window at `start`: the first block of 2^shift steps wholly inside it. */
static uint32_t first_block_in(uint32_t start, uint32_t shift) {
    return (start + (1u << shift) - 1) >> shift;
}

/* Returns the places of the run of starts at `*at`, and of the next few if they share vectors with
 * it anyway. Moves `*at` past those runs. */
static inline Starts next_places(const Survivors *alive, size_t *at, uint32_t shift) {
    Starts places = {first_block_in(alive->starts[*at].start, shift), 0};
    do places.end = first_block_in(alive->starts[*at].end - 1, shift) + 1;
    while (++*at < alive->count && first_block_in(alive->starts[*at].start, shift) <
                                       places.start + padded(places.end - places.start));
    return places;
}

/* Whether the kernel filter_short_shapes can test this resolution. */
static bool is_tested_in_one_pass(const Search *search, const Resolution *resolution) {
    return resolution->shift && resolution->blocks <= TAPS_A_SUM &&
           search->request.channel_count == 1 && !compares(search, DUMPY_RAW);
}

/* Estimates what testing the survivors at a resolution costs, for each channel. */
static size_t cost_of(const Search *search, const Resolution *resolution, const Survivors *alive) {
    size_t places = (alive->windows >> resolution->shift) + alive->count * (WIDEST - 2);
    places = MIN(places, padded((alive->starts[alive->count - 1].end - alive->starts[0].start) >>
                                resolution->shift) +
                             WIDEST);
    size_t groups = resolution->groups, blocks = resolution->blocks;
    if (is_tested_in_one_pass(search, resolution))
        return places * (blocks * FOR_A_TAP_IN_ONE_PASS + FOR_A_BOUND);
    /* With one group, each multiplication waits for a load of its own. */
    size_t runs = MIN(alive->count, places / WIDEST);
    return places * (MAX(groups, 2) * blocks / 2 + groups * FOR_A_BOUND + FOR_MOMENTS) +
           runs * WIDEST * (FOR_A_RUN + blocks / 2);
}

/* Returns the most roundings in a dot product with a shape. A shape's values add up to at most 1 in
 * size, so a dot's error is that of its longest sum. */
static double roundings_of_a_dot(const Resolution *resolution) {
    return MIN(resolution->blocks, TAPS_A_SUM) + resolution->blocks / TAPS_A_SUM;
}

/* Returns one channel's centre, error and weight for the kernel add_bounds, given the `roundings`
 * of its dot products. The caller adds the arrays. */
static SlidingDots sliding_dots_for(const Worker *worker, const Resolution *resolution,
                                    size_t channel, double roundings) {
    StripChannel loaded = worker->strip->channels[channel];
    bool normalized = compares(worker->search, DUMPY_NORMALIZED);
    roundings += STRIP_ROUNDINGS + resolution->shift;
    /* A flat channel of the pattern has no correlation to bound. */
    bool counts = !normalized || resolution->shift || resolution->phase_groups[channel].size > 0;
    size_t steps = normalized ? worker->search->source->length
                              : (size_t)resolution->blocks << resolution->shift;
    return (SlidingDots){.center = loaded.center - worker->query->probes[channel].center,
                         .error = (float)(roundings * 0x1p-24 * loaded.amplitude),
                         .weight = counts ? (float)steps : 0,
                         .comparison = worker->search->request.comparison,
                         .is_whole = !resolution->shift};
}

/* Writes the squared lower bounds of `count` places, summed over the channels, to `bounds`, which
 * is [groups][SLID_AT_A_TIME]. */
static void bound_places(Worker *worker, const Resolution *resolution, size_t first, size_t count,
                         float *bounds) {
    Strip *strip = worker->strip;
    size_t groups = resolution->groups, blocks = resolution->blocks;
    for (size_t g = 0; g < groups; g++)
        memset(bounds + g * SLID_AT_A_TIME, 0, padded(count) * sizeof *bounds);
    for (size_t i = 0; i < worker->search->request.channel_count; i++) {
        const float *values = block_means(worker, i, resolution->shift) + first;
        kernels->sliding_moments(values, blocks, count, strip->own_means, strip->own_scales);
        kernels->slide(values, resolution->shapes + i * groups * blocks, blocks, groups, count,
                       strip->dots);
        SlidingDots sliding =
            sliding_dots_for(worker, resolution, i, roundings_of_a_dot(resolution));
        sliding.dots = strip->dots, sliding.means = strip->own_means,
        sliding.variances = strip->own_scales;
        sliding.count = count;
        kernels->add_bounds(&sliding, resolution->phase_groups + i * groups, groups, bounds);
    }
}

/* Returns the test for a normalised pattern: each group's least cosine, which is that of the widest
 * angle within the limit plus the group's spread. */
static ShapeTest normalized_shape_test(Worker *worker, const Resolution *resolution) {
    ShapeTest test = {
        resolution->shapes, resolution->blocks, resolution->groups,
        .error = 2 * sliding_dots_for(worker, resolution, 0, roundings_of_a_dot(resolution)).error};
    double correlation =
        fmax(1 - current_limits(worker)->strip / (2.0 * worker->search->source->length), 0);
    for (uint32_t g = 0; g < resolution->groups; g++) {
        const PhaseGroup *own_group = resolution->phase_groups + g;
        double sine = sqrt((1 - correlation * correlation) / own_group->size) + COSINE_ERROR;
        double cosine = sqrt(1 - sine * sine) * own_group->spread_cosine -
                        sine * own_group->spread - COSINE_ERROR;
        test.least_squares[g] = cosine > 0 ? (float)(cosine * cosine) : NAN;
    }
    return test;
}

/* Returns the test for a centred pattern: each group's greatest distance, which is the limit plus
 * the group's spread. */
static ShapeTest centered_shape_test(Worker *worker, const Resolution *resolution) {
    SlidingDots sliding = sliding_dots_for(worker, resolution, 0, roundings_of_a_dot(resolution));
    ShapeTest test = {resolution->shapes, resolution->blocks, resolution->groups,
                      .error = 2 * sliding.error, .is_centered = true};
    double limit = sqrt((double)current_limits(worker)->strip / sliding.weight) + 2 * sliding.error;
    for (uint32_t g = 0; g < resolution->groups; g++) {
        double size = resolution->phase_groups[g].size;
        double farthest = limit + resolution->phase_groups[g].spread;
        test.dot_weights[g] = (float)(2 * size);
        test.excesses[g] =
            (float)(size * size * (1 - COSINE_ERROR) - farthest * farthest * (1 + COSINE_ERROR));
    }
    return test;
}

/* Writes the places that are within the limit to the strip, as the kernel filter_short_shapes does
 * but for any pattern. Returns how many. */
static size_t filter_by_bounds(Worker *worker, const Resolution *resolution, uint32_t first,
                               uint32_t count) {
    Strip *strip = worker->strip;
    float limit = current_limits(worker)->strip;
    bound_places(worker, resolution, first, count, strip->bounds);
    size_t kept =
        kernels->places_within(strip->bounds, resolution->groups, count, limit, strip->places);
    for (uint32_t *place = strip->places; place < strip->places + kept; place++) {
        const float *bounds = strip->bounds + *place;
        *place <<= MOST_GROUPS;
        for (uint32_t g = 0; g < resolution->groups; g++)
            *place |= (uint32_t) !(bounds[g * SLID_AT_A_TIME] > limit) << g;
    }
    return kept;
}

/* Adds to `left` the starts that the strip's `kept` places and their groups stand for. Phases count
 * backwards from a place's own block. */
static void keep_places(const Strip *strip, const Resolution *resolution, uint32_t first,
                        size_t kept, Survivors *left) {
    int64_t phases = (1u << resolution->shift) / resolution->groups;
    for (const uint32_t *place = strip->places; place < strip->places + kept; place++) {
        uint32_t groups = *place % (1 << MOST_GROUPS);
        int64_t after = ((int64_t)(first + (*place >> MOST_GROUPS)) << resolution->shift) + 1;
        int64_t start = MAX(after - (32 - __builtin_clz(groups)) * phases, 0);
        int64_t end = MIN(after - __builtin_ctz(groups) * phases, (int64_t)strip->windows);
        if (start < end) add_starts(left, (uint32_t)start, (uint32_t)end);
    }
}

/* Tests the windows of `alive` at one resolution, and adds to `left` those that it leaves. */
static void filter_at_resolution(Worker *worker, const Resolution *resolution,
                                 const Survivors *alive, Survivors *left) {
    bool in_one_pass = is_tested_in_one_pass(worker->search, resolution);
    ShapeTest test = {0};
    if (in_one_pass)
        test = compares(worker->search, DUMPY_CENTERED) ? centered_shape_test(worker, resolution)
                                                        : normalized_shape_test(worker, resolution);
    const float *values = block_means(worker, 0, resolution->shift);
    for (size_t at = 0; at < alive->count;) {
        Starts places = next_places(alive, &at, resolution->shift);
        for (uint32_t first = places.start; first < places.end; first += SLID_AT_A_TIME) {
            uint32_t count = MIN(places.end - first, SLID_AT_A_TIME);
            size_t kept = in_one_pass ? kernels->filter_short_shapes(values + first, count, &test,
                                                                     worker->strip->places)
                                      : filter_by_bounds(worker, resolution, first, count);
            keep_places(worker->strip, resolution, first, kept, left);
        }
    }
}

/* Fills the strip's `window_bounds` for the survivors, by sliding the pattern along the samples
 * themselves. Runs that share a vector are joined. */
static void bound_windows(Worker *worker, Survivors *alive) {
    size_t joined = 0;
    for (size_t at = 0; at < alive->count && !job_stopped(worker->search->job);) {
        Starts starts = next_places(alive, &at, 0);
        for (size_t first = starts.start; first < starts.end; first += SLID_AT_A_TIME)
            bound_places(worker, worker->query->resolutions, first,
                         MIN(starts.end - first, SLID_AT_A_TIME),
                         worker->strip->window_bounds + first);
        alive->starts[joined++] = starts;
    }
    alive->count = joined;
}

/* Adds one channel to the bound of every window, through the host's FFT. False if that fails. */
static bool correlate_channel(Worker *worker, size_t channel) {
    Strip *strip = worker->strip;
    Job *job = worker->search->job;
    const Resolution *resolution = worker->query->resolutions;
    size_t length = resolution->blocks, samples = strip->windows + length - 1;
    Segments segments = segments_for(length);
    size_t count = (strip->windows + segments.hop - 1) / segments.hop;
    for (size_t i = 0; i < count; i++) {
        float *segment = strip->segments + i * segments.size;
        size_t own = MIN(segments.size, samples - i * segments.hop);
        memcpy(segment, samples_of(strip, channel) + i * segments.hop, own * sizeof *segment);
        memset(segment + own, 0, (segments.size - own) * sizeof *segment);
    }
    dumpy_correlation correlation = {
        .key = worker->query->number * worker->search->request.channel_count + (int64_t)channel,
        .shape = resolution->shapes + channel * length,
        .length = (int64_t)length,
        .segments = strip->segments,
        .count = (int64_t)count,
        .size = (int64_t)segments.size};
    if (job->host->correlate(job->host->context, &correlation)) {
        job_fail(job, DUMPY_STOPPED, 0);
        return false;
    }
    SlidingDots sliding = sliding_dots_for(worker, resolution, channel, correlation.roundings / 2);
    for (size_t i = 0, first = 0; i < count; i++, first += segments.hop) {
        float *bounds = strip->window_bounds + first, beyond[WIDEST];
        sliding.dots = strip->segments + i * segments.size;
        sliding.means = strip->means + channel * strip->room + first;
        sliding.variances = strip->variances + channel * strip->room + first;
        sliding.count = MIN(segments.hop, strip->windows - first);
        memcpy(beyond, bounds + sliding.count, sizeof beyond); /* the kernel fills whole vectors */
        kernels->add_bounds(&sliding, resolution->phase_groups + channel, 1, bounds);
        memcpy(bounds + sliding.count, beyond, sizeof beyond);
    }
    return true;
}

/* Fills all the strip's `window_bounds` through the FFT, and makes every window a survivor; or
 * none, if that fails. */
static void correlate_strip(Worker *worker, Survivors *alive) {
    Strip *strip = worker->strip;
    alive->count = 0;
    find_moments(worker);
    memset(strip->window_bounds, 0, (padded(strip->windows) + WIDEST) * sizeof(float));
    for (size_t i = 0; i < worker->search->request.channel_count; i++)
        if (!correlate_channel(worker, i)) return;
    add_starts(alive, 0, (uint32_t)strip->windows);
}

void filter_strip_euclidean(Worker *worker) {
    Strip *strip = worker->strip;
    const Search *search = worker->search;
    const Resolution *whole = worker->query->resolutions;
    Survivors alive = {.starts = strip->alive};
    add_starts(&alive, 0, (uint32_t)strip->windows);
    Segments segments = segments_for(search->source->length);
    size_t transformed =
        MAX((strip->windows + segments.hop - 1) / segments.hop, segments.count / 2 + 1);
    size_t by_fft = transformed * segments.size * FOR_THE_FFT;
    size_t least_gain = 2; /* that a resolution must promise; more once one has disappointed */
    for (const Resolution *own = whole + worker->query->resolution_count - 1; own > whole; own--) {
        size_t without = MIN(by_fft, cost_of(search, whole, &alive));
        if (!(own->typical_bound > current_limits(worker)->strip) ||
            least_gain * cost_of(search, own, &alive) > without)
            continue;
        Survivors left = {.starts =
                              alive.starts == strip->alive ? strip->next_alive : strip->alive};
        filter_at_resolution(worker, own, &alive, &left);
        if (!left.count) return;
        least_gain = left.windows > strip->windows - strip->windows / 16 ? 5 : 2;
        alive = left;
    }
    if (whole->blocks > LONGEST_SLID || cost_of(search, whole, &alive) > by_fft)
        correlate_strip(worker, &alive);
    else
        bound_windows(worker, &alive);
    measure_cells(worker, alive.starts, alive.count);
}
