/* The similarity join: each query window's nearest among other windows.
 *
 * It follows the diagonals of their distance matrix by the recurrence of SCAMP (Zimmerman and
 * others, "Matrix Profile XIV", SoCC 2019). For windows of m samples of a series t, with means u,
 *
 *     df[i] = (t[i+m-1] - t[i-1]) / 2        dg[i] = (t[i+m-1] - u[i]) + (t[i-1] - u[i-1])
 *     cov(i, j) = cov(i-1, j-1) + df[i] dg[j] + df[j] dg[i]
 *
 * where cov is the dot product of two centred windows. For t = 0 2 6 and m = 2, cov(0, 0) is 2,
 * df[1] is 3 and dg[1] is 1, so cov(1, 1) is 8.
 *
 * sides.c cuts the queries and the others into stretches, and loads them. join.c shares out the
 * matrices that a stretch of queries makes with a *panel* of the others, which has a stretch in
 * each SIMD lane, and follows their diagonals. No diagonal is longer than a stretch, so the
 * recurrence's error has a bound (margins.h). nearest.c keeps each query's nearest, and asks the
 * exact kernel wherever that error could change which it is. */
#ifndef DUMPY_PAIRS_JOIN_H
#define DUMPY_PAIRS_JOIN_H

#include "arena.h"
#include "pairs/windows.h"

enum { MOST_LANES = WIDEST / 2, LOCKS = 128 };

/* Half the squared distance of a query's nearest lies from `low` to its entry in `highs`. */
typedef struct {
    double low;
    double distance; /* NaN until it is measured */
} Interval;

typedef struct {
    Job job;
    const dumpy_concatenation *data;
    dumpy_join_options options;
    double *baselines; /* of each channel; raw means are relative to it */
    double rounding;   /* times a squared amplitude: what a window adds to a half square's error */

    /* Of each query, under the lock of its index. */
    double *highs;
    int64_t *neighbours;
    Interval *intervals; /* NULL if the join is approximate */
    struct {
        pthread_mutex_t mutex;
        char padding[LINE];
    } locks[LOCKS];
    _Atomic int64_t ties;
} Join;

typedef struct {
    Stretch *each;
    int64_t count;
} Stretches;

/* Another window, whose half squared distance the kernel gave within `error`. */
typedef struct {
    int64_t other;
    double half_square, error;
} Offer;

/* A Side, and what the kernels do not need of it. */
typedef struct {
    Side side;
    size_t lanes, steps;
    int64_t positions[MOST_LANES]; /* of each lane's first step */
    size_t lanes_used;
    int64_t *indices; /* [step][lane]: in the array of windows, or -1 */
    double *errors;   /* likewise; already taken off the energies, or added if approximate */
    Offer *waiting;   /* likewise: the best not yet submitted; -1 for no other */
    double *centered; /* [channels][length][lane]: the first window, less its mean */
    double least_energy;
    double *read; /* one channel of one stretch */
} LoadedSide;

/* ---- sides.c ---- */

/* Cuts sorted windows into stretches of at most `most` steps, as `stretch_from` does, and again
 * wherever the windows grow too quiet beside their stretch for the recurrence to be accurate. */
Stretches cut_into_stretches(Join *join, dumpy_windows windows, int64_t most, int64_t stride);
/* Takes the arrays of one side from the arena. */
LoadedSide lay_out_side(const dumpy_concatenation *data, size_t lanes, size_t most_steps,
                        Arena *arena);
/* Reads `count` stretches, one into each lane, and computes their terms. False if damaged. */
bool load_side(Join *join, LoadedSide *loaded, dumpy_windows windows, const Stretch *stretches,
               size_t count);

/* ---- nearest.c ---- */

/* Turns the caller's limits into each query's first bound. False if memory runs out. */
bool start_nearest(Join *join);
/* Returns the half squared distance that a pair must be below to matter to a query. */
double limit_of(const Join *join, int64_t index);
/* Returns what `limit_of` would be if this offer were the query's nearest. */
double limit_after(const Join *join, const Offer *offer);
/* Returns whether `offer` is nearer than `rival`, whatever their rounding errors are. */
bool is_surely_nearer(const Join *join, const Offer *offer, const Offer *rival);
/* Makes the offer a query's nearest, if it is nearer than the one that the query has. */
void offer_pair(Join *join, int64_t index, const Offer *offer, double *scratch);
/* Replaces each entry of `highs` by the distance to report, and frees what was started. */
void finish_nearest(Join *join);

#endif
