/* DTW's cascade on raw series: LB_Keogh, LB_Improved, then many candidates warped together. At each
 * checkpoint the hopeless ones drop out and the rest close ranks, so the vectors stay full. */
#include <math.h>

#include "arena.h"
#include "search/search.h"

enum {
    MOST_QUEUED = 4 * DTW_LANES,
    RECENT_BOUNDS = 64,
    FEWEST_REPEATS = 8,      /* an exact distance costs about as much as this many lanes */
    LONGEST_QUEUED = 1 << 15 /* a longer series goes straight to the exact kernel */
};

typedef struct {
    uint32_t row;
    int64_t start;
    const float *scaled, *remaining;
} Lane;

/* One allocation, with the arrays after the struct. */
struct Warping {
    Lane lanes[MOST_QUEUED];
    uint32_t count, capacity;
    struct Recent {
        uint32_t bits, repeats;
    } recent[RECENT_BOUNDS];
    size_t lane_stride, costs_size;
    float *series; /* for each lane its samples, then its remaining cost at each checkpoint */
    float *costs;  /* for each DTW_LANES lanes */
    float *samples, *scratch;
};

enum { SAMPLES_A_CHECKPOINT = CHECKPOINT * DTW_LANES };

static void lay_out_warping(struct Warping *warping, const Probe *probe, Arena *arena) {
    size_t room = padded(probe->length);
    warping->capacity = probe->length > LONGEST_QUEUED ? 1
                        : probe->length <= 1024        ? MOST_QUEUED
                                                       : DTW_LANES;
    warping->lane_stride = room + padded(room / CHECKPOINT);
    warping->costs_size = (2 * (size_t)probe->band + 2) * DTW_LANES;
    warping->series = TAKE(arena, float, warping->capacity * warping->lane_stride);
    warping->costs = TAKE(arena, float, warping->capacity / DTW_LANES * warping->costs_size);
    warping->samples = TAKE(arena, float, SAMPLES_A_CHECKPOINT);
    warping->scratch = TAKE(arena, float, improved_scratch(probe));
}

static struct Warping *warping_of(Worker *worker) {
    if (worker->warping) return worker->warping;
    const Probe *probe = &worker->query->probe;
    struct Warping measured;
    Arena arena = {0};
    lay_out_warping(&measured, probe, &arena);
    struct Warping *warping = worker->warping =
        job_allocate(&worker->search->job, sizeof *warping + arena_bytes(&arena));
    if (!warping) return NULL;
    arena = arena_in(warping + 1);
    lay_out_warping(warping, probe, &arena);
    warping->count = 0;
    memset(warping->recent, 0, sizeof warping->recent);
    memset(warping->samples, 0, SAMPLES_A_CHECKPOINT * sizeof(float));
    memset(warping->scratch, 0, improved_scratch(probe) * sizeof(float));
    return warping;
}

/* A bound that keeps coming back points to twins, which one exact distance would settle. In case it
 * is chance, that is tried only each time the repeats double. */
static bool keeps_repeating(struct Warping *warping, float bound) {
    uint32_t bits;
    memcpy(&bits, &bound, sizeof bits);
    struct Recent *recent = warping->recent + bits % RECENT_BOUNDS;
    uint32_t repeats = recent->bits == bits ? recent->repeats + 1 : 0;
    *recent = (struct Recent){bits, repeats};
    return repeats >= FEWEST_REPEATS && !(repeats & (repeats - 1));
}

bool warp_candidate(Worker *worker, uint32_t row, int64_t start, const void *samples,
                    Scaling scaling) {
    struct Warping *warping = warping_of(worker);
    if (!warping) return false;
    const Probe *probe = &worker->query->probe;
    float limit = current_limits(worker)->raw;
    float *scaled = warping->series + warping->count * warping->lane_stride;
    float *remaining = scaled + padded(probe->length);
    float bound = kernels->lb_keogh(probe, samples, scaling, limit, scaled);
    if (bound > limit) return true;
    worker->counts.after_keogh++;
    bound = kernels->lb_improved(probe, scaled, bound, limit, remaining, warping->scratch);
    if (bound > limit) return true;
    worker->counts.after_improved++;
    bool repeats = keeps_repeating(warping, bound);
    if (repeats) worker->twin_tries = TWIN_TRIES;
    if (repeats || isnan(bound) || isinf(limit) || warping->capacity == 1 ||
        worker->query->is_flat) {
        measure(worker, row, start);
        return false;
    }
    warping->lanes[warping->count++] = (Lane){row, start, scaled, remaining};
    if (warping->count >= MIN(warping->capacity, 16 + worker->counts.after_improved / 2))
        warp_queued(worker);
    return false;
}

static float *costs_of(const struct Warping *warping, uint32_t lane) {
    return warping->costs + lane / DTW_LANES * warping->costs_size + lane % DTW_LANES;
}

static void advance(struct Warping *warping, const Probe *probe, uint32_t row, float *least) {
    for (uint32_t first = 0; first < warping->count; first += DTW_LANES) {
        uint32_t lanes = MIN(warping->count - first, DTW_LANES);
        for (uint32_t lane = 0; lane < lanes; lane++) {
            const float *scaled = warping->lanes[first + lane].scaled + row;
            for (uint32_t i = 0; i < CHECKPOINT; i++)
                warping->samples[i * DTW_LANES + lane] = scaled[i];
        }
        kernels->warp(probe, row, warping->samples, lanes, costs_of(warping, first), least + first);
    }
}

static void drop_hopeless(struct Warping *warping, uint32_t checkpoint, float limit, float *least) {
    for (uint32_t lane = warping->count; lane-- > 0;) {
        if (!(least[lane] + warping->lanes[lane].remaining[checkpoint] > limit)) continue;
        uint32_t last = --warping->count;
        if (last == lane) continue;
        float *to = costs_of(warping, lane), *from = costs_of(warping, last);
        for (size_t cell = 0; cell < warping->costs_size; cell += DTW_LANES) to[cell] = from[cell];
        warping->lanes[lane] = warping->lanes[last];
        least[lane] = least[last];
    }
}

void warp_queued(Worker *worker) {
    struct Warping *warping = worker->warping;
    if (!warping || !warping->count) return;
    const Probe *probe = &worker->query->probe;
    for (uint32_t first = 0; first < warping->count; first += DTW_LANES) {
        float *costs = costs_of(warping, first);
        for (size_t cell = 0; cell < warping->costs_size; cell++) costs[cell] = INFINITY;
        memset(costs + (size_t)probe->band * DTW_LANES, 0, DTW_LANES * sizeof *costs);
    }
    float least[MOST_QUEUED];
    for (uint32_t row = 0; row < probe->length && warping->count; row += CHECKPOINT) {
        advance(warping, probe, row, least);
        drop_hopeless(warping, row / CHECKPOINT, current_limits(worker)->raw, least);
        if (row % 1024 == 0 && job_stopped(&worker->search->job)) warping->count = 0;
    }
    /* Nearest first, so that the limit spares the others their exact distance. */
    while (warping->count) {
        uint32_t nearest = 0;
        for (uint32_t lane = 1; lane < warping->count; lane++)
            if (least[lane] < least[nearest]) nearest = lane;
        if (!(least[nearest] > current_limits(worker)->raw))
            measure(worker, warping->lanes[nearest].row, warping->lanes[nearest].start);
        warping->lanes[nearest] = warping->lanes[--warping->count];
        least[nearest] = least[warping->count];
    }
}
