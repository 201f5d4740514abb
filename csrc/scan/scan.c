/* Searches without an index: whole rows one by one, and windows in strips or tiles. */
#include "scan/scan.h"

#include <math.h>

#include "scan/dtw_filter.h"
#include "scan/euclidean_filter.h"
#include "scan/strips.h"
#include "search/verify.h"

enum {
    STRETCH_BYTES = 1 << 18,
    FEWEST_PRODUCTS = 1 << 12 /* of a span's windows and their length, for a strip to be worth it */
};

int64_t scan_stretch(const Search *search) {
    const dumpy_source *source = search->source;
    if (uses_strips(search)) return (int64_t)strip_windows(search);
    if (has_windows(source)) return 8 * MAX(TILE_WINDOWS, (int64_t)source->length);
    return (int64_t)(STRETCH_BYTES / record_bytes(entry_length(source), false) + 1);
}

/* Returns the first record of the row at a position of the scan; NULL if the slot table is damaged.
 * A whole table is read in the file's order, which a disk likes; anything less goes by row. */
static inline const Header *record_to_scan(const dumpy_table *table, const uint32_t *only_rows,
                                           int64_t position) {
    return only_rows ? first_record(table, only_rows[position])
                     : record_in_slot(table, (uint32_t)position);
}

/* Returns the row that the slot table puts in a slot. It is for a message, where the record cannot
 * be trusted to say. */
static uint32_t row_in_slot(const dumpy_table *table, uint32_t slot) {
    for (uint32_t row = 0; row < table->ordered_rows; row++)
        if (table->slots[row] == slot) return row;
    return slot;
}

/* Verifies each whole row from position `first` up to `end` that is not skipped. */
static void scan_rows(Worker *worker, int64_t first, int64_t end) {
    enum { AHEAD = 8 };
    const Search *search = worker->search;
    /* Copies, which the compiler knows that no call changes. */
    const dumpy_table table = search->source->table;
    const dumpy_scope scope = *search->scope;
    uint32_t channel = search->request.channels[0];
    for (int64_t position = first; position < end; position++) {
        const Header *ahead = position + AHEAD < search->scan_end
                                  ? record_to_scan(&table, scope.only_rows, position + AHEAD)
                                  : NULL;
        if (ahead && channel) __builtin_prefetch(ahead);
        if (ahead)
            prefetch(channel_of(&table, ahead, channel), worker->fetching.typical_bytes + LINE / 2);
        const Header *record = record_to_scan(&table, scope.only_rows, position);
        if (!record || record->row >= table.rows || first_record(&table, record->row) != record) {
            job_fail(search->job, DUMPY_DAMAGED,
                     scope.only_rows ? scope.only_rows[position]
                                     : row_in_slot(&table, (uint32_t)position));
            return;
        }
        if (!is_skipped(&scope, record->row)) verify_record(worker, record, 0);
    }
}

void scan_span(Worker *worker, dumpy_span span) {
    const Search *search = worker->search;
    if (!worker->query->has_strips ||
        (span.end - span.start) * search->source->length < FEWEST_PRODUCTS) {
        scan_tiles(worker, span);
        return;
    }
    int64_t most = (int64_t)strip_windows(search);
    for (int64_t start = span.start; start < span.end && strip_of(worker); start += most) {
        load_strip(worker, (dumpy_span){span.row, start, MIN(start + most, span.end)});
        if (worker->strip->is_ill_conditioned)
            scan_in_tiles(worker, (Starts){0, (uint32_t)worker->strip->windows});
        else if (search->metric->has_envelope)
            filter_strip_dtw(worker);
        else
            filter_strip_euclidean(worker);
    }
}

/* Searches a span for windows that beat the best of their own row so far, as they must once the
 * exclusion span covers the row. That is the only limit there is while fewer than k rows have been
 * seen. */
static void scan_for_best_in_row(Worker *worker, dumpy_span span) {
    Hits *hits = &worker->query->hits;
    Hit none = {INFINITY, INT64_MAX, INT64_MAX, (uint32_t)span.row};
    finish_queued(worker); /* the candidates of other rows */
    worker->offered.best_in_row = hits_share_best_in_row(hits, none);
    scan_span(worker, span);
    finish_queued(worker);
    hits_share_best_in_row(hits, worker->offered.best_in_row);
    worker->offered.best_in_row = FARTHEST_HIT;
}

/* Returns the part of a span that lies in the direction that a stored query looks in. */
static dumpy_span in_wanted_direction(const Worker *worker, dumpy_span span) {
    const dumpy_stored_queries *stored_queries = worker->search->stored_queries;
    bool later_only = stored_queries && stored_queries->direction == DUMPY_LATER_ONLY;
    bool earlier_only = stored_queries && stored_queries->direction == DUMPY_EARLIER_ONLY;
    if ((!later_only && !earlier_only) || span.start >= span.end) return span;
    const Hit *stored_at = &worker->query->stored_at;
    if (span.row != stored_at->row) {
        Spot spot = spot_in(worker->search, 0, (uint32_t)span.row, span.start);
        int64_t id = id_at(&worker->search->source->table, spot);
        if (later_only ? id < stored_at->id : id > stored_at->id) span.end = span.start;
    } else if (later_only) {
        span.start = MAX(span.start, stored_at->start + stored_queries->exclusion_zone);
    } else {
        span.end = MIN(span.end, stored_at->start - stored_queries->exclusion_zone + 1);
    }
    return span;
}

/* Searches the windows of the entries from `entry` up to `end`, a span at a time. */
static void scan_windows(Worker *worker, int64_t entry, int64_t end) {
    const Search *search = worker->search;
    const dumpy_source *source = search->source;
    while (entry < end) {
        dumpy_span span = span_from(source, entry);
        span.end = MIN(span.end, span.start + (end - entry) * source->windows_per_entry);
        entry = first_entry_after_span(source, entry);
        if (is_skipped(search->scope, (uint32_t)span.row)) continue;
        span = in_wanted_direction(worker, span);
        if (span.start >= span.end) continue;
        int64_t length = row_length(&source->table, (uint32_t)span.row);
        if (!search->index && length > TILE_WINDOWS && search->request.exclusion >= length)
            scan_for_best_in_row(worker, span);
        else
            scan_span(worker, span);
    }
}

void scan(Worker *worker, int64_t first, int64_t end) {
    (has_windows(worker->search->source) ? scan_windows : scan_rows)(worker, first, end);
}
