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
    size_t channel_stride, lane_stride, costs_size;
    float
        *series;  /* for each lane and channel its samples, then its cost left at each checkpoint */
    float *costs; /* for each DTW_LANES lanes */
    float *samples, *scratch;
};

enum { SAMPLES_A_CHECKPOINT = CHECKPOINT * DTW_LANES };

static void lay_out_warping(struct Warping *warping, const Worker *worker, Arena *arena) {
    const Probe *probe = worker->query->probes;
    size_t room = padded(probe->length), samples = query_length(worker->search);
    size_t channels = worker->search->request.channel_count;
    warping->capacity = samples > LONGEST_QUEUED ? 1 : samples <= 1024 ? MOST_QUEUED : DTW_LANES;
    warping->channel_stride = room + padded(room / CHECKPOINT);
    warping->lane_stride = channels * warping->channel_stride;
    warping->costs_size = (2 * (size_t)probe->band + 2) * DTW_LANES;
    warping->series = TAKE(arena, float, warping->capacity * warping->lane_stride);
    warping->costs = TAKE(arena, float, warping->capacity / DTW_LANES * warping->costs_size);
    warping->samples = TAKE(arena, float, channels *SAMPLES_A_CHECKPOINT);
    warping->scratch = TAKE(arena, float, improved_scratch(probe));
}

static struct Warping *warping_of(Worker *worker) {
    if (worker->warping) return worker->warping;
    struct Warping measured;
    Arena arena = {0};
    lay_out_warping(&measured, worker, &arena);
    struct Warping *warping = worker->warping =
        job_allocate(&worker->search->job, sizeof *warping + arena_bytes(&arena));
    if (!warping) return NULL;
    arena = arena_in(warping + 1);
    lay_out_warping(warping, worker, &arena);
    warping->count = 0;
    memset(warping->recent, 0, sizeof warping->recent);
    memset(warping->samples, 0,
           worker->search->request.channel_count * SAMPLES_A_CHECKPOINT * sizeof(float));
    memset(warping->scratch, 0, improved_scratch(worker->query->probes) * sizeof(float));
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

/* Where the next candidate's samples go. */
static float *next_lane(const struct Warping *warping, uint32_t channel) {
    return warping->series + warping->count * warping->lane_stride +
           channel * warping->channel_stride;
}

/* Adds a channel's LB_Keogh to `bound`; true if that rules the candidate out. */
static bool keogh_exceeds(Worker *worker, uint32_t i, const void *samples, Scaling scaling,
                          float *bound) {
    float left = current_limits(worker)->raw - *bound;
    float own = kernels->lb_keogh(worker->query->probes + i, samples, scaling, left,
                                  next_lane(worker->warping, i));
    *bound += own;
    return own > left;
}

/* After LB_Keogh, which gave `bound`. True if LB_Improved rules the candidate out. */
static bool warp_candidate(Worker *worker, uint32_t row, int64_t start, float bound) {
    struct Warping *warping = worker->warping;
    const Probe *probes = worker->query->probes;
    size_t room = padded(probes->length);
    float limit = current_limits(worker)->raw, *scaled = next_lane(warping, 0);
    float *remaining = scaled + room;
    worker->counts.after_keogh++;
    for (uint32_t i = 0; i < worker->search->request.channel_count; i++) {
        float *own = next_lane(warping, i);
        bound = kernels->lb_improved(probes + i, own, bound, limit, own + room, warping->scratch);
        if (bound > limit) return true;
        for (size_t at = 0; i > 0 && at < room / CHECKPOINT; at++) remaining[at] += own[room + at];
    }
    worker->counts.after_improved++;
    bool repeats = can_tell_twins(worker->search) && keeps_repeating(warping, bound);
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

void warp_record(Worker *worker, const Header *record) {
    const Search *search = worker->search;
    float bound = 0;
    if (!warping_of(worker)) return;
    for (uint32_t i = 0; i < search->request.channel_count; i++) {
        const Header *own = channel_of(&search->source->table, record, search->request.channels[i]);
        Scaling scaling = scaling_for(worker, worker->query->probes + i, own);
        if (keogh_exceeds(worker, i, own + 1, scaling, &bound)) return;
    }
    warp_candidate(worker, record->row, 0, bound);
}

bool warp_window(Worker *worker, uint32_t row, int64_t start, const float *samples) {
    const Search *search = worker->search;
    float bound = 0;
    if (!warping_of(worker)) return false;
    for (uint32_t i = 0; i < search->request.channel_count; i++, samples += search->source->length)
        if (keogh_exceeds(worker, i, samples, (Scaling){0, 1, 0}, &bound)) return true;
    return warp_candidate(worker, row, start, bound);
}

void warp_from_strip(Worker *worker, uint32_t row, int64_t start, const Excerpt *channels) {
    uint32_t count = worker->search->request.channel_count;
    float columns = 0, bound = 0;
    if (!warping_of(worker)) return;
    for (uint32_t i = 0; channels->lows && i < count; i++) {
        const Excerpt *own = channels + i;
        if (!isnan(own->scaling.scale))
            columns +=
                kernels->lb_columns(worker->query->probes + i, own->lows, own->highs, own->scaling);
    }
    if (columns > current_limits(worker)->raw) return;
    for (uint32_t i = 0; i < count; i++)
        if (keogh_exceeds(worker, i, channels[i].samples, channels[i].scaling, &bound)) return;
    if (!(bound + columns > current_limits(worker)->raw)) warp_candidate(worker, row, start, bound);
}

static float *costs_of(const struct Warping *warping, uint32_t lane) {
    return warping->costs + lane / DTW_LANES * warping->costs_size + lane % DTW_LANES;
}

static void advance(const Worker *worker, uint32_t row, float *least) {
    struct Warping *warping = worker->warping;
    uint32_t channels = worker->search->request.channel_count;
    for (uint32_t first = 0; first < warping->count; first += DTW_LANES) {
        uint32_t lanes = MIN(warping->count - first, DTW_LANES);
        for (size_t channel = 0; channel < channels; channel++) {
            float *samples = warping->samples + channel * SAMPLES_A_CHECKPOINT;
            size_t skipped = channel * warping->channel_stride + row;
            for (uint32_t lane = 0; lane < lanes; lane++) {
                const float *scaled = warping->lanes[first + lane].scaled + skipped;
                for (uint32_t i = 0; i < CHECKPOINT; i++) samples[i * DTW_LANES + lane] = scaled[i];
            }
        }
        kernels->warp(worker->query->probes, channels, row, warping->samples, lanes,
                      costs_of(warping, first), least + first);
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
    const Probe *probe = worker->query->probes;
    for (uint32_t first = 0; first < warping->count; first += DTW_LANES) {
        float *costs = costs_of(warping, first);
        for (size_t cell = 0; cell < warping->costs_size; cell++) costs[cell] = INFINITY;
        memset(costs + (size_t)probe->band * DTW_LANES, 0, DTW_LANES * sizeof *costs);
    }
    float least[MOST_QUEUED];
    for (uint32_t row = 0; row < probe->length && warping->count; row += CHECKPOINT) {
        advance(worker, row, least);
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
