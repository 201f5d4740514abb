/* The parts of dumpy_compare_all.
 *
 * sides.c cuts the asked windows and the others into stretches, and loads them. all_pairs.c shares
 * out the matrices that a stretch of asked windows makes with a *panel* of the others, which has a
 * stretch in each lane, and follows their diagonals. No diagonal is longer than a stretch, so the
 * recurrence's error has a bound (margins.h). nearest.c keeps each window's nearest, and asks the
 * exact kernel wherever that bound leaves a doubt. */
#ifndef DUMPY_PAIRS_H
#define DUMPY_PAIRS_H

#include "arena.h"
#include "pairs/line.h"

enum { MOST_LANES = WIDEST / 2, LOCKS = 128 };

/* Half the squared distance of a window's nearest is from `low` to its entry in `highs`. */
typedef struct {
    double low;
    double distance; /* NaN until it is measured */
} Doubt;

typedef struct {
    Job job;
    const dumpy_line *line;
    dumpy_join task;
    double *origins; /* of each channel; raw means are relative to it */
    double rounding; /* times a squared amplitude: what a window adds to a half square's error */

    /* Of each asked window, under the lock of its number. */
    double *highs;
    int64_t *neighbours;
    Doubt *doubts; /* NULL if rough */
    struct {
        pthread_mutex_t mutex;
        char apart_in_the_cache[LINE];
    } locks[LOCKS];
    _Atomic int64_t ties;
} Comparison;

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
    int64_t *numbers; /* [step][lane]: in the array of windows, or -1 */
    double *errors;   /* likewise; already taken off the energies, or if rough added */
    Offer *waiting;   /* likewise: the best that has not been passed on; -1 for no other */
    double *centred;  /* [channels][length][lane]: the first window, less its mean */
    double least_energy;
    double *read; /* one channel of one stretch */
} Loaded;

/* sides.c */
/* Of at most `most` steps, and cut wherever the windows grow too faint for the recurrence. */
Stretches cut_into_stretches(Comparison *all, dumpy_windows windows, int64_t most, int64_t stride);
Loaded lay_out_side(const dumpy_line *line, size_t lanes, size_t most_steps, Arena *arena);
bool load_side(Comparison *all, Loaded *loaded, dumpy_windows windows, const Stretch *stretches,
               size_t count);

/* nearest.c */
bool start_nearest(Comparison *all);
/* The half squared distance that a pair must be below to matter to this window. */
double limit_of(const Comparison *all, int64_t number);
double limit_after(const Comparison *all, const Offer *offer);
bool is_surely_nearer(const Comparison *all, const Offer *offer, const Offer *rival);
void offer_pair(Comparison *all, int64_t number, const Offer *offer, double *scratch);
void finish_nearest(Comparison *all);

#endif
