/* Without an exclusion span the matches are a heap of the k nearest.
 *
 * With one, a nearer window found later can displace two matches, so every window within the bound
 * is kept, and the greedy rule runs at the end. The bound is the k-th of a set of windows so far
 * apart that no single window excludes two: each is then either taken, or excluded by a nearer
 * match of its own, so the k-th match is no farther. */
#include "hits.h"

#include <math.h>
#include <stdlib.h>

static bool nearer(const Hit *a, const Hit *b) {
    if (a->distance != b->distance) return a->distance < b->distance;
    return a->id != b->id ? a->id < b->id : a->start < b->start;
}

static int nearest_first(const void *a, const void *b) { return nearer(b, a) - nearer(a, b); }

static void sort(Hits *hits) {
    if (hits->count > 1) qsort(hits->hits, hits->count, sizeof(Hit), nearest_first);
}

static void sink(Hit *heap, size_t count, size_t at, Hit hit) {
    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && nearer(heap + child, heap + child + 1);
        if (!nearer(&hit, heap + child)) break;
        heap[at] = heap[child];
    }
    heap[at] = hit;
}

static bool append(Hits *hits, Hit hit) {
    if (hits->count == hits->capacity) {
        size_t capacity = MAX(2 * hits->capacity, 16);
        Hit *grown = realloc(hits->hits, capacity * sizeof *grown);
        if (!grown) return false;
        hits->hits = grown, hits->capacity = capacity;
    }
    hits->hits[hits->count++] = hit;
    return true;
}

/* Taken windows by (row, start / span); a cell can hold only one. */
typedef struct {
    struct Taken {
        int64_t start;
        uint32_t row;
        bool used;
    } *cells;
    size_t mask;
    int64_t span;
} Grid;

static struct Taken *cell_of(const Grid *grid, uint32_t row, int64_t cell) {
    uint64_t at = ((uint64_t)cell * 0x9e3779b97f4a7c15u + row * 0xc2b2ae3d27d4eb4fu) >> 24;
    for (;; at++) {
        struct Taken *taken = grid->cells + (at & grid->mask);
        if (!taken->used || (taken->row == row && taken->start / grid->span == cell)) return taken;
    }
}

static bool take(Grid *grid, const Hit *hit) {
    int64_t own = hit->start / grid->span;
    for (int64_t cell = own - 1; cell <= own + 1; cell++) {
        const struct Taken *taken = cell_of(grid, hit->row, cell);
        if (taken->used && llabs(taken->start - hit->start) < grid->span) return false;
    }
    *cell_of(grid, hit->row, own) = (struct Taken){hit->start, hit->row, true};
    return true;
}

/* The greedy rule. The final run keeps the matches; an earlier one keeps all up to the k-th. */
static bool run_greedy(Hits *hits, int64_t span, bool final) {
    size_t most = (size_t)MIN(hits->request->k, (int64_t)hits->count), cells = 4, taken = 0, at = 0;
    while (cells < 2 * most) cells *= 2;
    Grid grid = {calloc(cells, sizeof *grid.cells), cells - 1, span};
    if (!grid.cells) return false;
    sort(hits);
    for (; at < hits->count && taken < most; at++) {
        if (!take(&grid, hits->hits + at)) continue;
        if (final) hits->hits[taken] = hits->hits[at];
        taken++;
    }
    free(grid.cells);
    hits->count = final ? taken : at;
    if (!final && (int64_t)taken == hits->request->k)
        hits->kth_distance = MIN(hits->kth_distance, hits->hits[at - 1].distance);
    return true;
}

/* Running out of memory here only leaves the bound loose. */
static void tighten(Hits *hits) {
    run_greedy(hits, 2 * (int64_t)hits->request->exclusion - 1, false);
    hits->next_pruning = hits->count + hits->count / 4 + 4;
}

static bool offer_window(Hits *hits, Hit hit) {
    if (!append(hits, hit)) return false;
    if (hits->count >= hits->next_pruning) tighten(hits);
    return true;
}

static bool offer_nearest(Hits *hits, Hit hit) {
    size_t k = (size_t)hits->request->k;
    if (hits->count < k) {
        if (!append(hits, hit)) return false;
        if (hits->count < k) return true;
        for (size_t at = k / 2; at-- > 0;) sink(hits->hits, k, at, hits->hits[at]);
    } else if (nearer(&hit, hits->hits)) {
        sink(hits->hits, k, 0, hit);
    }
    hits->kth_distance = hits->hits[0].distance;
    return true;
}

void hits_start(Hits *hits, const dumpy_request *request) {
    *hits =
        (Hits){.request = request, .next_pruning = (size_t)request->k, .kth_distance = INFINITY};
    pthread_mutex_init(&hits->mutex, NULL);
}

bool hits_offer(Hits *hits, Hit hit) {
    if (hit.distance > hits->kth_distance || hit.distance > hits->request->radius) return true;
    pthread_mutex_lock(&hits->mutex);
    bool done = hits->request->exclusion > 1 ? offer_window(hits, hit) : offer_nearest(hits, hit);
    pthread_mutex_unlock(&hits->mutex);
    return done;
}

bool hits_are_enough(Hits *hits) {
    if (hits->request->exclusion > 1 && (int64_t)hits->count >= hits->request->k) tighten(hits);
    return isfinite(hits->kth_distance);
}

bool hits_finish(Hits *hits) {
    if (hits->request->exclusion > 1) return run_greedy(hits, hits->request->exclusion, true);
    sort(hits);
    return true;
}

void hits_free(Hits *hits) {
    pthread_mutex_destroy(&hits->mutex);
    free(hits->hits);
}
