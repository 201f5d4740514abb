/* Each window's nearest so far. A pair that is nearer beyond doubt takes its place unmeasured, so
 * most windows meet the exact kernel once, at the end. */
#include <stdlib.h>

#include "margins.h"
#include "pairs/pairs.h"

#define NO_NEIGHBOUR INT64_MAX /* so that any pair at the limit wins the tie */
#define WORTHWHILE                                                                \
    0.9 /* of a rough bound: taking every small gain costs more than the pairs do \
         */

static double raised(double half_square) { return half_square * (1 + PAIR_RELATIVE_ERROR); }
static double lowered(double half_square) { return half_square * (1 - PAIR_RELATIVE_ERROR); }

static void set_high(Comparison *all, int64_t number, double high) {
    __atomic_store(all->highs + number, &high, __ATOMIC_RELAXED);
}

static void set_distance(Comparison *all, int64_t number, double distance) {
    set_high(all, number, raised(distance * distance / 2));
    if (all->doubts) all->doubts[number] = (Doubt){lowered(distance * distance / 2), distance};
}

bool start_nearest(Comparison *all) {
    int64_t count = all->task.asked.count;
    for (int i = 0; i < LOCKS; i++) pthread_mutex_init(&all->locks[i].mutex, NULL);
    if (!all->task.is_rough &&
        !(all->doubts = job_allocate(&all->job, (size_t)count * sizeof(Doubt))))
        return false;
    for (int64_t i = 0; i < count; i++) {
        set_distance(all, i, all->highs[i]);
        all->neighbours[i] = NO_NEIGHBOUR;
    }
    return true;
}

static double limit_below(const Comparison *all, double high) {
    if (!all->task.is_rough) return raised(high);
    double enough = all->task.enough * all->task.enough / 2;
    return raised(high) < enough ? -INFINITY : MAX(WORTHWHILE * high, lowered(lowered(enough)));
}

double limit_of(const Comparison *all, int64_t number) {
    double high;
    __atomic_load(all->highs + number, &high, __ATOMIC_RELAXED);
    return limit_below(all, high);
}

/* A rough half square already has its error added, and an exact one taken off. */
static double high_of(const Comparison *all, const Offer *offer) {
    return raised(offer->half_square + (all->task.is_rough ? 0 : 2 * offer->error));
}

double limit_after(const Comparison *all, const Offer *offer) {
    return limit_below(all, high_of(all, offer));
}

bool is_surely_nearer(const Comparison *all, const Offer *offer, const Offer *rival) {
    return high_of(all, offer) < lowered(rival->half_square);
}

static double measured(Comparison *all, int64_t number, int64_t other, double *scratch) {
    return distance_between(&all->job, all->line, all->task.asked.positions[number], other,
                            scratch);
}

static void part_tie(Comparison *all, int64_t number, int64_t other, double *scratch) {
    int64_t neighbour = all->neighbours[number];
    if (all->task.most_ties && ++all->ties > all->task.most_ties)
        job_fail(&all->job, DUMPY_TOO_COSTLY, 0);
    if (isnan(all->doubts[number].distance))
        set_distance(all, number, measured(all, number, neighbour, scratch));
    double best = all->doubts[number].distance;
    if (best == 0 && other > neighbour) return;
    double distance = measured(all, number, other, scratch);
    if (distance > best || (distance == best && other > neighbour)) return;
    set_distance(all, number, distance);
    all->neighbours[number] = other;
}

void offer_pair(Comparison *all, int64_t number, const Offer *offer, double *scratch) {
    pthread_mutex_t *mutex = &all->locks[number / 256 % LOCKS].mutex;
    bool is_rough = all->task.is_rough;
    double low = lowered(offer->half_square), high = high_of(all, offer);
    pthread_mutex_lock(mutex);
    if (high < (is_rough ? all->highs[number] : all->doubts[number].low)) {
        set_high(all, number, high);
        all->neighbours[number] = offer->other;
        if (!is_rough) all->doubts[number] = (Doubt){low, NAN};
    } else if (!is_rough && low <= all->highs[number]) {
        part_tie(all, number, offer->other, scratch);
    }
    pthread_mutex_unlock(mutex);
}

static void finish_turns(void *argument) {
    Comparison *all = argument;
    double *scratch = job_allocate(&all->job, pair_scratch(all->line) * sizeof *scratch);
    int64_t turn = (int64_t)((1 << 16) / window_samples(all->line) + 1);
    for (int64_t i, end; scratch && job_take(&all->job, turn, &i, &end);)
        for (; i < end; i++) {
            double distance = all->doubts ? all->doubts[i].distance : sqrt(2 * all->highs[i]);
            all->highs[i] =
                isnan(distance) ? measured(all, i, all->neighbours[i], scratch) : distance;
            if (all->neighbours[i] == NO_NEIGHBOUR) all->neighbours[i] = -1;
        }
    free(scratch);
}

void finish_nearest(Comparison *all) {
    if (all->job.status == DUMPY_OK) job_run(&all->job, all->task.asked.count, finish_turns, all);
    for (int i = 0; i < LOCKS; i++) pthread_mutex_destroy(&all->locks[i].mutex);
    free(all->doubts);
}
