/* One query's best matches so far, shared by the threads that work on it. */
#ifndef DUMPY_HITS_H
#define DUMPY_HITS_H

#include <math.h>

#include "job.h"

typedef struct {
    double distance;
    int64_t id, start;
    uint32_t row;
} Hit;

#define FARTHEST_HIT ((Hit){INFINITY, INT64_MAX, INT64_MAX, UINT32_MAX})

/* Whether `a` comes before `b`: by distance, then by id, then by start. */
static inline bool nearer(const Hit *a, const Hit *b) {
    if (a->distance != b->distance) return a->distance < b->distance;
    return a->id != b->id ? a->id < b->id : a->start < b->start;
}

typedef struct {
    Hit *hits;
    size_t count, capacity;
} HitList;

/* Empties `from` onto the end of `to`; false when memory runs out. */
bool hit_list_move(HitList *to, HitList *from);

/* Taken windows by (row, start / span); a cell can hold only one. */
typedef struct {
    struct Taken *cells;
    size_t mask;
    int64_t span;
} Grid;

typedef struct {
    pthread_mutex_t mutex;
    const dumpy_request *request;
    HitList kept; /* begins with the `settled` matches of earlier passes */
    size_t settled, room, next_pruning;
    Grid settled_grid;
    bool overflowed;
    Hit best_in_row; /* of the row that was scanned last */
    Hit last;        /* nothing that comes after this is wanted in this pass */
    /* Its distance: infinite until k matches are certain, or the room is full. */
    _Atomic double kth_distance;
} Hits;

/* Starts an empty set of hits. Under an exclusion span, a pass keeps about `room` windows at
 * most. */
void hits_start(Hits *hits, const dumpy_request *request, size_t room);
void hits_free(Hits *hits);
/* Says that the k-th match is no farther than this. Not beside another thread. */
void hits_limit(Hits *hits, double distance);
/* Returns the last hit that is still wanted, under the mutex. */
Hit hits_last(Hits *hits);
/* Returns the nearer of `best` and what another thread last found in that row. */
Hit hits_share_best_in_row(Hits *hits, Hit best);
/* After hits_resume: whether a settled match excludes this window. If so, do not offer it. */
bool hits_exclude(const Hits *hits, uint32_t row, int64_t start);

/* Keeps a hit if it may be among the matches. This and the next three return false when memory runs
 * out, and only this may run beside another thread. */
bool hits_offer(Hits *hits, Hit hit);
/* Under an exclusion span, lowers the k-th distance as far as the kept windows allow. */
bool hits_tighten(Hits *hits);
/* Leaves the matches, nearest first; `overflowed` stays set if there may be more. */
bool hits_finish(Hits *hits);
/* Begins a pass for the matches after those that hits_finish left. */
bool hits_resume(Hits *hits, size_t room);

#endif
