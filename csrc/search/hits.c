/* Keeps the k nearest hits, or those that greedy selection takes under an exclusion span.
 *
 * Without a span the matches are a heap of the k nearest.
 *
 * With one, the *greedy rule* takes windows nearest first, and drops each that starts less than a
 * span from one that is taken in its row. For example, with a span of 10, of windows at 100 and 112
 * it takes both; but if a nearer one is then found at 106, it takes only that.
 *
 * So every window within the bound is kept, and the greedy rule runs at the end. The bound is the
 * k-th of a set of windows so far apart that no single window excludes two: each is then either
 * taken, or excluded by a nearer match of its own, so the k-th match is no farther.
 *
 * That bound can be far off, or never come. So when the room is full the farthest windows go. The
 * greedy rule takes the nearest first, so its choices among the rest are final; if they are too
 * few, another pass looks among the windows that they do not exclude. */
#include "search/hits.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { LEAST_ROOM = 16 };

/* Orders hits for qsort, as `nearer` does. */
static int nearest_first(const void *a, const void *b) { return nearer(b, a) - nearer(a, b); }

/* Sorts hits, the nearest first. */
static void sort(Hit *hits, size_t count) {
    if (count > 1) qsort(hits, count, sizeof *hits, nearest_first);
}

/* Puts `hit` at `at` in a heap with the farthest on top, and moves it down to its place. */
static void sift_down(Hit *heap, size_t count, size_t at, Hit hit) {
    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && nearer(heap + child, heap + child + 1);
        if (!nearer(&hit, heap + child)) break;
        heap[at] = heap[child];
    }
    heap[at] = hit;
}

/* Makes room for `more` hits, growing ahead of need to at most `most`. False without memory. */
static bool reserve(HitList *list, size_t more, size_t most) {
    if (list->count + more <= list->capacity) return true;
    size_t capacity = MAX(MIN(MAX(2 * list->capacity, 16), most), list->count + more);
    Hit *grown = realloc(list->hits, capacity * sizeof *grown);
    if (!grown) return false;
    list->hits = grown;
    list->capacity = capacity;
    return true;
}

/* Adds a hit to a list that should not grow past `most`. False without memory. */
static bool append(HitList *list, Hit hit, size_t most) {
    if (!reserve(list, 1, most)) return false;
    list->hits[list->count++] = hit;
    return true;
}

bool hit_list_move(HitList *to, HitList *from) {
    if (!to->hits) {
        *to = *from, *from = (HitList){0};
        return true;
    }
    if (!reserve(to, from->count, SIZE_MAX)) return false;
    if (from->count) memcpy(to->hits + to->count, from->hits, from->count * sizeof(Hit));
    to->count += from->count;
    from->count = 0;
    return true;
}

/* A cell of a Grid. */
struct Taken {
    int64_t start;
    uint32_t row;
    bool used;
};

/* Returns an empty grid for this many windows. Its cells are NULL without memory. */
static Grid grid_for(size_t windows, int64_t span) {
    size_t cells = 4;
    while (cells < 2 * windows) cells *= 2;
    return (Grid){calloc(cells, sizeof(struct Taken)), cells - 1, span};
}

/* Returns the hash table's slot for a cell of a row: the one that holds it, or a free one. */
static struct Taken *cell_of(const Grid *grid, uint32_t row, int64_t cell) {
    uint64_t at = ((uint64_t)cell * 0x9e3779b97f4a7c15u + row * 0xc2b2ae3d27d4eb4fu) >> 24;
    for (;; at++) {
        struct Taken *taken = grid->cells + (at & grid->mask);
        if (!taken->used || (taken->row == row && taken->start / grid->span == cell)) return taken;
    }
}

/* Whether a window starts less than the grid's span from one that is taken in its row. */
static inline bool is_excluded(const Grid *grid, uint32_t row, int64_t start) {
    int64_t own = start / grid->span;
    for (int64_t cell = own - 1; cell <= own + 1; cell++) {
        const struct Taken *taken = cell_of(grid, row, cell);
        if (taken->used && llabs(taken->start - start) < grid->span) return true;
    }
    return false;
}

/* Marks a hit as taken in the grid. */
static void take(Grid *grid, const Hit *hit) {
    *cell_of(grid, hit->row, hit->start / grid->span) = (struct Taken){hit->start, hit->row, true};
}

/* Says that no hit after this one is wanted, which sets the k-th distance. */
static void set_last_wanted(Hits *hits, Hit last) {
    hits->last = last;
    hits->kth_distance = last.distance;
}

/* Applies the greedy rule to the kept windows. The final run keeps only the matches; an earlier one
 * keeps all up to the k-th, and makes that the limit. False without memory. */
static bool run_greedy(Hits *hits, int64_t span, bool final) {
    Hit *windows = hits->kept.hits + hits->settled;
    size_t count = hits->kept.count - hits->settled, taken = 0, at = 0;
    size_t wanted = (size_t)hits->request->k - hits->settled;
    Grid grid = grid_for(MIN(wanted, count), span);
    if (!grid.cells) return false;
    sort(windows, count);
    for (; at < count && taken < wanted; at++) {
        if (is_excluded(&grid, windows[at].row, windows[at].start)) continue;
        take(&grid, windows + at);
        if (final) windows[taken] = windows[at];
        taken++;
    }
    free(grid.cells);
    hits->kept.count = hits->settled + (final ? taken : at);
    if (!final && taken == wanted) set_last_wanted(hits, windows[at - 1]);
    return true;
}

bool hits_tighten(Hits *hits) {
    if (hits->request->exclusion <= 1 || (int64_t)hits->kept.count < hits->request->k) return true;
    if (!run_greedy(hits, 2 * hits->request->exclusion - 1, false)) return false;
    hits->next_pruning = hits->kept.count + (hits->kept.count - hits->settled) / 4 + 4;
    return true;
}

/* Frees a quarter of the full room by dropping the farthest windows, and notes the overflow. */
static void drop_farthest(Hits *hits) {
    sort(hits->kept.hits + hits->settled, hits->room);
    hits->kept.count -= hits->room / 4;
    hits->overflowed = true;
    set_last_wanted(hits, hits->kept.hits[hits->kept.count - 1]);
}

/* Keeps a hit under an exclusion span, and prunes the kept ones when that is due. */
static bool offer_window(Hits *hits, Hit hit) {
    size_t most = hits->settled + hits->room;
    if (!append(&hits->kept, hit, most)) return false;
    if (hits->kept.count >= hits->next_pruning && !hits_tighten(hits)) return false;
    if (hits->kept.count == most) drop_farthest(hits);
    return true;
}

/* Adds a hit to the heap of the k nearest, in place of the farthest once it is full. */
static bool offer_nearest(Hits *hits, Hit hit) {
    HitList *heap = &hits->kept;
    size_t k = (size_t)hits->request->k;
    if (heap->count < k) {
        if (!append(heap, hit, k)) return false;
        if (heap->count < k) return true;
        for (size_t at = k / 2; at-- > 0;) sift_down(heap->hits, k, at, heap->hits[at]);
    } else {
        sift_down(heap->hits, k, 0, hit);
    }
    set_last_wanted(hits, heap->hits[0]);
    return true;
}

/* Counts the kept hits as settled, and lifts the limit for a new pass. */
static void start_pass(Hits *hits, size_t room) {
    hits->settled = hits->kept.count;
    /* Room in proportion to the answer keeps the passes for a large one few. */
    hits->room = MAX(MAX(room, LEAST_ROOM), 2 * hits->settled);
    hits->next_pruning = (size_t)hits->request->k;
    hits->overflowed = false;
    set_last_wanted(hits, FARTHEST_HIT);
}

void hits_start(Hits *hits, const dumpy_request *request, size_t room) {
    *hits = (Hits){.request = request, .best_in_row = FARTHEST_HIT};
    pthread_mutex_init(&hits->mutex, NULL);
    start_pass(hits, room);
}

bool hits_offer(Hits *hits, Hit hit) {
    if (hit.distance > hits->kth_distance || hit.distance > hits->request->radius) return true;
    pthread_mutex_lock(&hits->mutex);
    bool done = nearer(&hits->last, &hit) ||
                (hits->request->exclusion > 1 ? offer_window(hits, hit) : offer_nearest(hits, hit));
    pthread_mutex_unlock(&hits->mutex);
    return done;
}

void hits_limit(Hits *hits, double distance) {
    Hit last = FARTHEST_HIT;
    last.distance = distance;
    set_last_wanted(hits, last);
}

Hit hits_last(Hits *hits) {
    pthread_mutex_lock(&hits->mutex);
    Hit last = hits->last;
    pthread_mutex_unlock(&hits->mutex);
    return last;
}

Hit hits_share_best_in_row(Hits *hits, Hit best) {
    pthread_mutex_lock(&hits->mutex);
    if (hits->best_in_row.row == best.row && nearer(&hits->best_in_row, &best))
        best = hits->best_in_row;
    hits->best_in_row = best;
    pthread_mutex_unlock(&hits->mutex);
    return best;
}

bool hits_finish(Hits *hits) {
    if (hits->request->exclusion <= 1) {
        sort(hits->kept.hits, hits->kept.count);
        return true;
    }
    if (hits->kept.count && !run_greedy(hits, hits->request->exclusion, true)) return false;
    if ((int64_t)hits->kept.count == hits->request->k) hits->overflowed = false;
    return true;
}

bool hits_resume(Hits *hits, size_t room) {
    free(hits->settled_grid.cells);
    hits->settled_grid = grid_for(hits->kept.count, hits->request->exclusion);
    if (!hits->settled_grid.cells) return false;
    for (size_t i = 0; i < hits->kept.count; i++) take(&hits->settled_grid, hits->kept.hits + i);
    start_pass(hits, room);
    return true;
}

bool hits_exclude(const Hits *hits, uint32_t row, int64_t start) {
    return is_excluded(&hits->settled_grid, row, start);
}

void hits_free(Hits *hits) {
    pthread_mutex_destroy(&hits->mutex);
    free(hits->kept.hits);
    free(hits->settled_grid.cells);
}
