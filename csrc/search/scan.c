/* Searching without an index: whole rows, or every window of each row. */
#include <math.h>

#include "arena.h"
#include "margins.h"
#include "search/search.h"

enum { STRETCH_BYTES = 1 << 18, TILE_WINDOWS = 1024 };

int64_t scan_stretch(const Search *search) {
    const dumpy_source *source = search->source;
    if (has_windows(source)) return 8 * MAX(TILE_WINDOWS, (int64_t)source->length);
    return (int64_t)(STRETCH_BYTES / record_bytes(source->length) + 1);
}

/* A whole table is read in the file's order, which a disk likes; anything less goes by row. */
static const Header *record_to_scan(const Search *search, int64_t position) {
    const dumpy_table *table = &search->source->table;
    if (search->scope->only_rows) return first_record(table, search->scope->only_rows[position]);
    return record_in_slot(table, (uint32_t)position);
}

static void scan_rows(Worker *worker, int64_t first, int64_t end) {
    enum { AHEAD = 8 };
    Search *search = worker->search;
    const dumpy_table *table = &search->source->table;
    for (int64_t position = first; position < end; position++) {
        if (position + AHEAD < search->scan_end)
            prefetch(record_to_scan(search, position + AHEAD), worker->typical_bytes + LINE / 2);
        const Header *record = record_to_scan(search, position);
        if (!record || record->row >= table->rows || first_record(table, record->row) != record) {
            job_fail(&search->job, DUMPY_DAMAGED, position);
            return;
        }
        if (!is_skipped(search->scope, record->row)) verify_record(worker, record);
    }
}

/* Statistics start afresh in every tile, from values centred there, so they cannot drift. */
struct Tile {
    double *values, *sums, *squares;
    float *samples, *means, *scales;
    uint32_t *starts;
};

static struct Tile lay_out_tile(Arena *arena, size_t room) {
    struct Tile tile;
    tile.values = TAKE(arena, double, room);
    tile.sums = TAKE(arena, double, room);
    tile.squares = TAKE(arena, double, room);
    tile.samples = TAKE(arena, float, room);
    tile.means = TAKE(arena, float, room);
    tile.scales = TAKE(arena, float, room);
    tile.starts = TAKE(arena, uint32_t, room);
    return tile;
}

static struct Tile *tile_of(Worker *worker, size_t windows) {
    if (worker->tile) return worker->tile;
    size_t room = padded(windows + worker->search->source->length) + WIDEST;
    Arena arena = {0};
    lay_out_tile(&arena, room);
    size_t bytes = sizeof(struct Tile) + arena_bytes(&arena);
    struct Tile *tile = worker->tile = job_allocate(&worker->search->job, bytes);
    if (!tile) return NULL;
    memset(tile, 0, bytes);
    arena = arena_in(tile + 1);
    *tile = lay_out_tile(&arena, room);
    return tile;
}

static void normalize_windows(struct Tile *tile, size_t windows, size_t length) {
    size_t count = windows + length - 1;
    const double *values = tile->values;
    Range range = kernels->range(values, count);
    double center = (range.low + range.high) / 2, amplitude = (range.high - range.low) / 2;
    double unit = amplitude > 1e-300 ? 1 / amplitude : 0, sum = 0, squares = 0;
    kernels->narrow(values, count, center, unit, tile->samples);
    for (size_t i = 0; i < count; i++) {
        double value = (values[i] - center) * unit;
        tile->sums[i + 1] = sum += value;
        tile->squares[i + 1] = squares += value * value;
    }
    double share = 1 / (double)length;
    for (size_t i = 0; i < windows; i++) {
        double mean = (tile->sums[i + length] - tile->sums[i]) * share;
        tile->means[i] = (float)mean;
        tile->scales[i] =
            (float)((tile->squares[i + length] - tile->squares[i]) * share - mean * mean);
    }
    size_t flat_until = 0; /* values from the window's start up to here are equal */
    for (size_t i = 0; i < windows; i++) {
        if (tile->scales[i] * (float)(WORST_CONDITION * WORST_CONDITION) >= 1) {
            tile->scales[i] = 1 / sqrtf(tile->scales[i]);
            continue;
        }
        flat_until = MAX(flat_until, i + 1);
        while (flat_until < count && values[flat_until] == values[i]) flat_until++;
        tile->scales[i] = flat_until >= i + length ? 0 : NAN; /* NaN sends it to the exact kernel */
    }
}

/* The next window that may differ from this one: they are all alike along a flat stretch. */
static uint32_t next_unlike(const double *values, size_t count, size_t length, uint32_t window) {
    size_t end = window + 1;
    while (end < count && values[end] == values[window]) end++;
    return end < window + length ? window + 1 : (uint32_t)(end - length + 1);
}

static void scan_tile(Worker *worker, struct Tile *tile, uint32_t row, int64_t start,
                      uint32_t windows) {
    Search *search = worker->search;
    const Query *query = worker->query;
    size_t length = search->source->length, count = windows + length - 1;
    if (!read_values(&search->job, &search->source->table, row, start, count, tile->values)) return;
    double slack = 0;
    if (search->source->table.normalized) {
        normalize_windows(tile, windows, length);
        slack = SAMPLE_ERROR * sqrt(2.0 * (double)length);
    } else {
        kernels->narrow(tile->values, count, query->center, 1, tile->samples);
        for (uint32_t i = 0; i < windows; i++) tile->scales[i] = 1;
    }
    /* In short steps, so that the limit keeps up with the matches found. */
    for (uint32_t first = 0, next = 0; first < windows && !job_stopped(&search->job);
         first = MAX(first + 256, next)) {
        float limit = squared_limit(current_limits(worker)->distance + slack);
        uint32_t kept = kernels->sift_windows(&query->probe, query->order, tile->samples + first,
                                              tile->means + first, tile->scales + first,
                                              MIN(windows - first, 256), limit, tile->starts);
        for (uint32_t i = 0; i < kept; i++) {
            uint32_t window = first + tile->starts[i];
            if (window >= next && verify_window(worker, row, start + window))
                next = next_unlike(tile->values, count, length, window);
        }
    }
}

static void scan_windows(Worker *worker, int64_t entry, int64_t end) {
    const dumpy_source *source = worker->search->source;
    int64_t most = MAX(TILE_WINDOWS, (int64_t)source->length);
    struct Tile *tile = tile_of(worker, (size_t)most);
    while (tile && entry < end) {
        Place place = place_of(source, entry);
        int64_t entries = MIN(end, source->first_entry[place.row + 1]) - entry;
        int64_t stop = MIN(place.start + entries * source->windows_per_entry,
                           row_length(&source->table, place.row) - source->length + 1);
        entry += entries;
        if (is_skipped(worker->search->scope, place.row)) continue;
        for (int64_t start = place.start; start < stop; start += most)
            scan_tile(worker, tile, place.row, start, (uint32_t)MIN(most, stop - start));
    }
}

void scan(Worker *worker, int64_t first, int64_t end) {
    (has_windows(worker->search->source) ? scan_windows : scan_rows)(worker, first, end);
}
