/* Settles the windows that a scan deferred, mostly without measuring them.
 *
 * A *peak* is a hit that no earlier peak excludes, and that is nearer than every other such hit
 * within two spans. Each window within one span of it is measured, or excluded, or in a cell whose
 * nearest window is one of those hits. So the exclusion rule takes the peak if it gets that far,
 * and the windows around it need no distance. A cell whose nearest window is excluded, but not all
 * of the others, is scanned again for the nearest of those. Then there may be new peaks.
 *
 * For example, with a span of 50, a peak at 520 settles all the windows from 471 to 569. Of a cell
 * from 550 to 599 whose nearest is at 550, those from 570 on are scanned again. */
#include "scan/peaks.h"

#include <stdlib.h>

#include "scan/deferred.h"
#include "scan/scan.h"

enum { MOST_ROUNDS = 32 };

/* Whether a hit lies before this row and start, in the order of rows and then of starts. */
static bool is_before(const Hit *hit, int64_t row, int64_t start) {
    return hit->row != row ? hit->row < row : hit->start < start;
}

/* Orders hits for qsort, by row and then by start. */
static int by_place(const void *a, const void *b) {
    const Hit *left = a, *right = b;
    return is_before(right, left->row, left->start) - is_before(left, right->row, right->start);
}

/* The peaks so far, sorted by row and start, and the exclusion span. */
typedef struct {
    Hit *hits;
    size_t count;
    int64_t span;
} Peaks;

/* Returns the part of some windows that no peak excludes. These windows are no more than a span, so
 * what a peak excludes of them is an end, or all. */
static dumpy_span not_excluded(const Peaks *peaks, dumpy_span windows) {
    size_t low = 0, high = peaks->count;
    int64_t span = peaks->span;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (is_before(peaks->hits + middle, windows.row, windows.start - span + 1))
            low = middle + 1;
        else
            high = middle;
    }
    for (const Hit *peak = peaks->hits + low;
         low < peaks->count && is_before(peak, windows.row, windows.end + span - 1); low++, peak++)
        if (peak->start - span < windows.start)
            windows.start = MAX(windows.start, peak->start + span);
        else
            windows.end = MIN(windows.end, peak->start - span + 1);
    return windows;
}

/* Whether a peak excludes this hit. */
static bool is_excluded(const Peaks *peaks, const Hit *hit) {
    dumpy_span left = not_excluded(peaks, (dumpy_span){hit->row, hit->start, hit->start + 1});
    return left.start >= left.end;
}

/* Whether two hits are in one row and start fewer than `steps` apart. */
static bool are_within(const Hit *a, const Hit *b, int64_t steps) {
    return a->row == b->row && llabs(a->start - b->start) < steps;
}

/* Whether hit `at` is nearer than all others within two spans, of hits that are sorted by place. It
 * looks outwards on both sides, since a nearer hit is most often a neighbour. */
static bool is_peak(const Hit *hits, size_t count, size_t at, int64_t span) {
    for (size_t away = 1;; away++) {
        bool before = away <= at && are_within(hits + at - away, hits + at, 2 * span);
        bool after = at + away < count && are_within(hits + at + away, hits + at, 2 * span);
        if ((before && nearer(hits + at - away, hits + at)) ||
            (after && nearer(hits + at + away, hits + at)))
            return false;
        if (!before && !after) return true;
    }
}

/* Finds the new peaks among the kept hits, and adds them. False if there are none. */
static bool add_peaks(Job *job, Peaks *peaks, const HitList *kept) {
    Hit *hits = job_allocate(job, (peaks->count + 2 * kept->count) * sizeof *hits);
    if (!hits) return false;
    Hit *open = hits + peaks->count + kept->count;
    size_t count = 0, known = peaks->count;
    for (size_t i = 0; i < kept->count; i++)
        if (!is_excluded(peaks, kept->hits + i)) open[count++] = kept->hits[i];
    qsort(open, count, sizeof *open, by_place);
    for (size_t i = 0; i < known; i++) hits[i] = peaks->hits[i];
    for (size_t i = 0; i < count; i++)
        if (is_peak(open, count, i, peaks->span)) hits[peaks->count++] = open[i];
    qsort(hits, peaks->count, sizeof *hits, by_place);
    free(peaks->hits);
    peaks->hits = hits;
    return peaks->count > known;
}

/* Moves to `again` the cells that must be scanned again, which in the last round is all that are
 * not settled, and drops those that are. Returns how many it moved. */
static size_t take_spans_to_rescan(DeferredList *list, const Peaks *peaks, bool is_last,
                                   dumpy_span *again) {
    size_t kept = 0, count = 0;
    for (DeferredCell *cell = list->cells; cell < list->cells + list->count; cell++) {
        cell->span = not_excluded(peaks, cell->span);
        if (cell->span.start >= cell->span.end) continue;
        if (is_last || is_excluded(peaks, &cell->nearest))
            again[count++] = cell->span;
        else
            list->cells[kept++] = *cell;
    }
    list->count = kept;
    list->is_closed |= is_last;
    return count;
}

/* Spans that the threads scan again for one query. */
typedef struct {
    const Search *search;
    Query *query;
    const dumpy_span *spans;
} Rescan;

/* One thread's part of a Rescan: it scans each span that it takes. */
static void rescan_spans(void *argument) {
    Rescan *rescan = argument;
    Worker worker;
    start_worker(&worker, rescan->search);
    switch_to_query(&worker, rescan->query, QUEUED_BLOCKS);
    for (int64_t i, end; job_take(rescan->search->job, 1, &i, &end);)
        scan_span(&worker, rescan->spans[i]);
    stop_worker(&worker);
}

/* Scans some spans again for one query, on all the threads. */
static void scan_spans(const Search *search, Query *query, const dumpy_span *spans, size_t count) {
    job_begin_phase(search->job, 0);
    if (count) job_run(search->job, (int64_t)count, rescan_spans, &(Rescan){search, query, spans});
}

void settle_deferred(const Search *search, Query *query) {
    Job *job = search->job;
    DeferredList *list = &query->deferred;
    Peaks peaks = {.span = search->request.exclusion};
    for (int round = 1; list->count && job->status == DUMPY_OK; round++) {
        drop_far_cells(query);
        bool is_last = !add_peaks(job, &peaks, &query->hits.kept) || round == MOST_ROUNDS;
        dumpy_span *again = job_allocate(job, list->count * sizeof *again);
        if (again)
            scan_spans(search, query, again, take_spans_to_rescan(list, &peaks, is_last, again));
        free(again);
    }
    free(peaks.hits);
    free(list->cells);
    *list = (DeferredList){0};
}
