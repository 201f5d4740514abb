/* Scans windows with early abandoning in a good order, as the UCR suite does (Rakthanmanon et al.,
 * "Searching and Mining Trillions of Time Series Subsequences under Dynamic Time Warping", KDD
 * 2012), with a window in each lane.
 *
 * A *tile* is a thousand or so consecutive windows. Their samples are read as float64 and verified,
 * and running sums give each window's mean and deviation. For example, if the pattern has a spike
 * of 5 at step 40, that step is compared first, and with a squared limit of 9 it alone rules out
 * every window that is below 2 there. */
#include "scan/tiles.h"

#include <math.h>

#include "arena.h"
#include "margins.h"
#include "search/verify.h"

/* One thread's buffers for a tile. Statistics start afresh in every tile and after every gap, from
 * values centred there, so they cannot drift. */
struct Tile {
    size_t room;
    double *values; /* these four are [searched channels][room] */
    float *samples, *means, *scales;
    uint32_t *starts;
};

/* Some of a tile's steps, with no gap among them. */
typedef struct {
    uint32_t row;
    int64_t start;
    const double *values;
    size_t count;
} GaplessSteps;

static size_t windows_in_a_tile(const Search *search) {
    return MAX(TILE_WINDOWS, (size_t)search->source->length);
}

/* Takes a tile's arrays from an arena. */
static Tile lay_out_tile(const Search *search, Arena *arena) {
    Tile tile = {.room = padded(windows_in_a_tile(search) + search->source->length) + WIDEST};
    size_t all = search->request.channel_count * tile.room;
    tile.values = TAKE(arena, double, all);
    tile.samples = TAKE(arena, float, all);
    tile.means = TAKE(arena, float, all);
    tile.scales = TAKE(arena, float, all);
    tile.starts = TAKE(arena, uint32_t, tile.room);
    return tile;
}

/* Returns the worker's tile, which is allocated at first use. NULL if that fails. */
static Tile *tile_of(Worker *worker) {
    if (worker->tile) return worker->tile;
    Arena arena = {0};
    lay_out_tile(worker->search, &arena);
    size_t bytes = sizeof(Tile) + arena_bytes(&arena);
    Tile *tile = worker->tile = job_allocate(worker->search->job, bytes);
    if (!tile) return NULL;
    memset(tile, 0, bytes);
    arena = arena_in(tile + 1);
    *tile = lay_out_tile(worker->search, &arena);
    return tile;
}

/* Fills one channel's float32 samples, and the mean and scale that normalise each window. The scale
 * is 0 for a flat window, and NaN for one that varies too little for float32. */
static void normalize_windows(Tile *tile, GaplessSteps steps, size_t channel, size_t length) {
    size_t count = steps.count, windows = count - length + 1, first = channel * tile->room;
    const double *values = steps.values + first;
    float *means = tile->means + first, *scales = tile->scales + first;
    Range range = kernels->range(values, count);
    double center = (range.low + range.high) / 2, amplitude = (range.high - range.low) / 2;
    float *samples = tile->samples + first;
    kernels->narrow(values, count, center, amplitude > 1e-300 ? 1 / amplitude : 0, samples);
    kernels->sliding_moments(samples, length, windows, means, scales);
    if (!kernels->scales_of(scales, windows, (float)(1 / (WORST_CONDITION * WORST_CONDITION))))
        return;
    size_t flat_until = 0; /* values from the window's start up to here are equal */
    for (size_t i = 0; i < windows; i++) {
        if (!isnan(scales[i])) continue;
        flat_until = MAX(flat_until, i + 1);
        while (flat_until < count && values[flat_until] == values[i]) flat_until++;
        if (flat_until >= i + length) scales[i] = 0; /* NaN sends the others to the exact kernel */
    }
}

/* Fills one channel's float32 samples and each window's mean. Returns how far rounding can move a
 * sample less that mean. */
static double center_windows(Tile *tile, GaplessSteps steps, size_t channel, size_t length) {
    size_t windows = steps.count - length + 1, first = channel * tile->room;
    Range range = kernels->range(steps.values + first, steps.count);
    float *samples = tile->samples + first, *scales = tile->scales + first;
    kernels->narrow(steps.values + first, steps.count, (range.low + range.high) / 2, 1, samples);
    kernels->sliding_moments(samples, length, windows, tile->means + first, scales);
    for (size_t i = 0; i < windows; i++) scales[i] = 1;
    return CENTERED_SAMPLE_ERROR * (range.high - range.low) / 2;
}

/* Fills one channel's float32 samples relative to the probe's centre, with scales of 1. */
static void shift_raw_windows(Tile *tile, GaplessSteps steps, size_t channel, const Probe *probe) {
    size_t first = channel * tile->room;
    kernels->narrow(steps.values + first, steps.count, probe->center, 1, tile->samples + first);
    for (size_t i = 0; i + probe->length <= steps.count; i++) tile->scales[first + i] = 1;
}

/* Whether two steps of the tile are equal in every searched channel. */
static bool is_same_step(const Worker *worker, const double *step, const double *other) {
    size_t room = worker->tile->room;
    for (size_t at = 0; at < worker->search->request.channel_count * room; at += room)
        if (step[at] != other[at]) return false;
    return true;
}

/* Returns the next window that may differ from this one: they are all alike along a flat
 * stretch. */
static uint32_t next_different_window(const Worker *worker, GaplessSteps steps, uint32_t window) {
    size_t end = window + 1, length = worker->search->source->length;
    while (end < steps.count && is_same_step(worker, steps.values + end, steps.values + window))
        end++;
    return end < window + length ? window + 1 : (uint32_t)(end - length + 1);
}

/* Tests every window of some steps by LB_Keogh, which without a band is the float32 distance, and
 * verifies those that are left. */
static void scan_gapless(Worker *worker, GaplessSteps steps) {
    const Search *search = worker->search;
    Tile *tile = worker->tile;
    const Probe *probes = worker->query->probes;
    uint32_t channels = search->request.channel_count;
    uint32_t windows = (uint32_t)steps.count - probes->length + 1;
    bool normalized = compares(search, DUMPY_NORMALIZED);
    double slack = normalized ? SAMPLE_ERROR * sqrt(2.0 * (double)query_length(search)) : 0;
    for (uint32_t i = 0; i < channels; i++)
        if (normalized)
            normalize_windows(tile, steps, i, probes->length);
        else if (compares(search, DUMPY_CENTERED))
            slack += center_windows(tile, steps, i, probes->length) * sqrt(2.0 * probes->length);
        else
            shift_raw_windows(tile, steps, i, probes + i);
    for (uint32_t first = 0, next = 0; first < windows && !job_stopped(search->job);
         first = MAX(first + FILTERED_AT_A_TIME, next)) {
        float limit = squared_limit(current_limits(worker)->distance + slack);
        Windows filtered = {tile->samples + first, tile->means + first, tile->scales + first,
                            tile->room, MIN(windows - first, FILTERED_AT_A_TIME)};
        uint32_t kept = kernels->filter_windows(probes, channels, &filtered, limit, tile->starts);
        for (uint32_t i = 0; i < kept && !stops_between_windows(search); i++) {
            uint32_t window = first + tile->starts[i];
            if (window >= next && verify_window(worker, steps.row, steps.start + window))
                next = next_different_window(worker, steps, window);
        }
    }
}

/* Reads `count` steps from `start`, and scans each stretch between their gaps. */
static void scan_tile(Worker *worker, uint32_t row, int64_t start, size_t count) {
    const Search *search = worker->search;
    const dumpy_table *table = &search->source->table;
    bool has_gaps = false;
    for (uint32_t i = 0; i < search->request.channel_count; i++) {
        double *own = worker->tile->values + i * worker->tile->room;
        if (!read_values(search->job, table, spot_in(search, i, row, start), count, own)) return;
        has_gaps |= table->has_gaps && isnan(kernels->range(own, count).low);
    }
    const double *values = worker->tile->values;
    for (size_t first = 0, end; first + search->source->length <= count; first = end + 1) {
        /* A gap is unequal even to itself. */
        end = has_gaps ? first : count;
        while (end < count && is_same_step(worker, values + end, values + end)) end++;
        if (end - first >= search->source->length)
            scan_gapless(worker,
                         (GaplessSteps){row, start + (int64_t)first, values + first, end - first});
    }
}

void scan_tiles(Worker *worker, dumpy_span span) {
    const Search *search = worker->search;
    int64_t most = (int64_t)windows_in_a_tile(search);
    for (int64_t start = span.start; start < span.end && tile_of(worker); start += most)
        scan_tile(worker, (uint32_t)span.row, start,
                  (size_t)MIN(most, span.end - start) + search->source->length - 1);
}
