/* Keeps each query's nearest window during a join. A pair that is surely nearer takes its place
 * unmeasured, so most queries meet the exact kernel once, at the end. */
#include <stdlib.h>

#include "margins.h"
#include "pairs/join.h"

#define NO_NEIGHBOUR INT64_MAX /* so that any pair at the limit wins the tie */
/* An approximate bound is lowered only to this share of itself or less: taking every small gain
 * costs more than the pairs do. */
#define WORTHWHILE_SHARE 0.9

/* These widen a half squared distance by the exact kernel's rounding error. */
static double raised(double half_square) { return half_square * (1 + PAIR_RELATIVE_ERROR); }
static double lowered(double half_square) { return half_square * (1 - PAIR_RELATIVE_ERROR); }

static void set_high(Join *join, int64_t index, double high) {
    __atomic_store(join->highs + index, &high, __ATOMIC_RELAXED);
}

/* Records an exact distance as a query's bound. */
static void set_distance(Join *join, int64_t index, double distance) {
    set_high(join, index, raised(distance * distance / 2));
    if (join->intervals)
        join->intervals[index] = (Interval){lowered(distance * distance / 2), distance};
}

bool start_nearest(Join *join) {
    int64_t count = join->options.queries.count;
    for (int i = 0; i < LOCKS; i++) pthread_mutex_init(&join->locks[i].mutex, NULL);
    if (!join->options.is_approximate &&
        !(join->intervals = job_allocate(&join->job, (size_t)count * sizeof(Interval))))
        return false;
    for (int64_t i = 0; i < count; i++) {
        set_distance(join, i, join->highs[i]);
        join->neighbours[i] = NO_NEIGHBOUR;
    }
    return true;
}

/* Returns the limit of a query whose upper bound is `high`; minus infinity if it is settled. */
static double limit_for_high(const Join *join, double high) {
    if (!join->options.is_approximate) return raised(high);
    double enough = join->options.good_enough * join->options.good_enough / 2;
    return raised(high) < enough ? -INFINITY
                                 : MAX(WORTHWHILE_SHARE * high, lowered(lowered(enough)));
}

double limit_of(const Join *join, int64_t index) {
    double high;
    __atomic_load(join->highs + index, &high, __ATOMIC_RELAXED);
    return limit_for_high(join, high);
}

/* Returns an upper bound on an offer's half squared distance. An approximate join's offers have
 * their error added already, and an exact join's have it taken off. */
static double high_of(const Join *join, const Offer *offer) {
    return raised(offer->half_square + (join->options.is_approximate ? 0 : 2 * offer->error));
}

double limit_after(const Join *join, const Offer *offer) {
    return limit_for_high(join, high_of(join, offer));
}

bool is_surely_nearer(const Join *join, const Offer *offer, const Offer *rival) {
    return high_of(join, offer) < lowered(rival->half_square);
}

static double exact_distance_to(Join *join, int64_t index, int64_t other, double *scratch) {
    return distance_between(&join->job, join->data, join->options.queries.positions[index], other,
                            scratch);
}

/* Decides between `other` and a query's nearest by exact distance, and then by position. */
static void break_tie(Join *join, int64_t index, int64_t other, double *scratch) {
    int64_t neighbour = join->neighbours[index];
    if (join->options.most_ties && ++join->ties > join->options.most_ties)
        job_fail(&join->job, DUMPY_TOO_COSTLY, 0);
    if (isnan(join->intervals[index].distance))
        set_distance(join, index, exact_distance_to(join, index, neighbour, scratch));
    double best = join->intervals[index].distance;
    if (best == 0 && other > neighbour) return;
    double distance = exact_distance_to(join, index, other, scratch);
    if (distance > best || (distance == best && other > neighbour)) return;
    set_distance(join, index, distance);
    join->neighbours[index] = other;
}

void offer_pair(Join *join, int64_t index, const Offer *offer, double *scratch) {
    pthread_mutex_t *mutex = &join->locks[index / 256 % LOCKS].mutex;
    bool is_approximate = join->options.is_approximate;
    double low = lowered(offer->half_square), high = high_of(join, offer);
    pthread_mutex_lock(mutex);
    if (high < (is_approximate ? join->highs[index] : join->intervals[index].low)) {
        set_high(join, index, high);
        join->neighbours[index] = offer->other;
        if (!is_approximate) join->intervals[index] = (Interval){low, NAN};
    } else if (!is_approximate && low <= join->highs[index]) {
        break_tie(join, index, offer->other, scratch);
    }
    pthread_mutex_unlock(mutex);
}

static void finish_batches(void *argument) {
    Join *join = argument;
    double *scratch = job_allocate(&join->job, pair_scratch(join->data) * sizeof *scratch);
    int64_t batch = (int64_t)((1 << 16) / window_samples(join->data) + 1);
    for (int64_t i, end; scratch && job_take(&join->job, batch, &i, &end);)
        for (; i < end; i++) {
            double distance =
                join->intervals ? join->intervals[i].distance : sqrt(2 * join->highs[i]);
            join->highs[i] = isnan(distance)
                                 ? exact_distance_to(join, i, join->neighbours[i], scratch)
                                 : distance;
            if (join->neighbours[i] == NO_NEIGHBOUR) join->neighbours[i] = -1;
        }
    free(scratch);
}

void finish_nearest(Join *join) {
    if (join->job.status == DUMPY_OK)
        job_run(&join->job, join->options.queries.count, finish_batches, join);
    for (int i = 0; i < LOCKS; i++) pthread_mutex_destroy(&join->locks[i].mutex);
    free(join->intervals);
}
