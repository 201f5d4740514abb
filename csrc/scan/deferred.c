/* Settles the windows that a scan deferred, mostly without measuring them.
 *
 * A *peak* is a hit that no earlier peak excludes, and that is nearer than every other such hit
 * within two spans. Each window within one span of it is measured, or excluded, or in a cell whose
 * nearest window is one of those hits. So the exclusion rule takes the peak if it gets that far,
 * and the windows around it need no distance. A cell whose nearest window is excluded, but not all
 * of the others, is scanned again for the nearest of those. Then there may be new peaks. */
#include <stdlib.h>

#include "scan/strips.h"

enum { MOST_DEFERRED = 1 << 14, MOST_ROUNDS = 32 };

static void drop_hopeless(Query *query) {
    DeferredList *list = &query->deferred;
    size_t kept = 0;
    for (size_t i = 0; i < list->count; i++)
        if (list->cells[i].nearest.distance <= query->hits.kth_distance)
            list->cells[kept++] = list->cells[i];
    list->count = kept;
}

bool defer(Query *query, Deferred cell) {
    DeferredList *list = &query->deferred;
    pthread_mutex_lock(&query->hits.mutex);
    if (list->count == list->capacity && !list->is_closed) {
        drop_hopeless(query);
        size_t capacity = MAX(2 * list->capacity, 16);
        bool grows =
            2 * list->count >= list->capacity && capacity <= MIN(MOST_DEFERRED, query->hits.room);
        Deferred *grown = grows ? realloc(list->cells, capacity * sizeof *grown) : NULL;
        if (grown) list->cells = grown, list->capacity = capacity;
        list->is_closed = 2 * list->count > list->capacity || !list->capacity;
    }
    bool has_room = !list->is_closed;
    if (has_room) list->cells[list->count++] = cell;
    pthread_mutex_unlock(&query->hits.mutex);
    return has_room;
}

static bool is_before(const Hit *hit, int64_t row, int64_t start) {
    return hit->row != row ? hit->row < row : hit->start < start;
}

static int by_place(const void *a, const void *b) {
    const Hit *left = a, *right = b;
    return is_before(right, left->row, left->start) - is_before(left, right->row, right->start);
}

/* Sorted by place. */
typedef struct {
    Hit *hits;
    size_t count;
    int64_t span;
} Peaks;

/* These windows are no more than a span, so what a peak excludes of them is an end, or all. */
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

static bool is_excluded(const Peaks *peaks, const Hit *hit) {
    dumpy_span left = not_excluded(peaks, (dumpy_span){hit->row, hit->start, hit->start + 1});
    return left.start >= left.end;
}

static bool are_within(const Hit *a, const Hit *b, int64_t reach) {
    return a->row == b->row && llabs(a->start - b->start) < reach;
}

/* Outwards on both sides, since a nearer hit is most often a neighbour. */
static bool is_peak(const Hit *hits, size_t count, size_t at, int64_t span) {
    for (size_t apart = 1;; apart++) {
        bool before = apart <= at && are_within(hits + at - apart, hits + at, 2 * span);
        bool after = at + apart < count && are_within(hits + at + apart, hits + at, 2 * span);
        if ((before && nearer(hits + at - apart, hits + at)) ||
            (after && nearer(hits + at + apart, hits + at)))
            return false;
        if (!before && !after) return true;
    }
}

/* False if there are none. */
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

/* Moves to `again` the cells that must be scanned again, and drops those that are settled. */
static size_t sort_out(DeferredList *list, const Peaks *peaks, bool is_last, dumpy_span *again) {
    size_t kept = 0, count = 0;
    for (Deferred *cell = list->cells; cell < list->cells + list->count; cell++) {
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

void settle_deferred(Search *search, Query *query) {
    Job *job = &search->job;
    DeferredList *list = &query->deferred;
    Peaks peaks = {.span = search->request.exclusion};
    for (int round = 1; list->count && job->status == DUMPY_OK; round++) {
        drop_hopeless(query);
        bool is_last = !add_peaks(job, &peaks, &query->hits.kept) || round == MOST_ROUNDS;
        dumpy_span *again = job_allocate(job, list->count * sizeof *again);
        if (again) scan_spans(search, query, again, sort_out(list, &peaks, is_last, again));
        free(again);
    }
    free(peaks.hits);
    free(list->cells);
    *list = (DeferredList){0};
}
