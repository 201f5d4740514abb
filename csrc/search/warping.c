/* DTW's cascade on raw series. LB_Keogh takes one candidate at a time, as it comes from memory.
 * LB_Improved and DTW itself take many, one in each lane. At each checkpoint the hopeless ones drop
 * out and the rest close ranks, so the vectors stay full. */
#include <math.h>

#include "arena.h"
#include "search/search.h"

enum {
    MOST_QUEUED = 8 * DTW_LANES,
    RECENT_BOUNDS = 64,
    FEWEST_REPEATS = 8,      /* an exact distance costs about as much as this many lanes */
    LONGEST_QUEUED = 1 << 15 /* a longer series goes by itself, and straight to the exact kernel */
};

typedef struct {
    uint32_t row;
    int64_t start;
} Lane;

/* One allocation, with the arrays after the struct. The first `count` lanes wait for DTW, and the
 * next `unbounded` for LB_Improved. */
struct Warping {
    Lane lanes[MOST_QUEUED];
    float *series[MOST_QUEUED]; /* a lane's channels, then its cost left after each checkpoint */
    uint32_t count, unbounded, capacity;
    struct Recent {
        uint32_t bits, repeats;
    } recent[RECENT_BOUNDS];
    size_t channel_stride, checkpoints, remaining_at, costs_size;
    float *costs; /* for each DTW_LANES lanes */
    float *bounds, *scratch;
};

static void lay_out_warping(struct Warping *warping, const Worker *worker, Arena *arena) {
    const Probe *probe = worker->query->probes;
    size_t samples = query_length(worker->search), channels = worker->search->request.channel_count;
    bool has_lanes = samples <= LONGEST_QUEUED;
    warping->capacity = !has_lanes ? 1 : samples <= 1024 ? MOST_QUEUED : 2 * DTW_LANES;
    warping->channel_stride = padded(probe->length);
    warping->checkpoints = warping->channel_stride / CHECKPOINT;
    warping->remaining_at = channels * warping->channel_stride;
    warping->costs_size = warp_cells(probe) * DTW_LANES;
    for (uint32_t i = 0; i < warping->capacity; i++)
        warping->series[i] = TAKE(arena, float, warping->remaining_at + warping->checkpoints);
    warping->costs = TAKE(arena, float, warping->capacity / DTW_LANES * warping->costs_size);
    warping->bounds = TAKE(arena, float, has_lanes ? warping->checkpoints *WIDEST : 0);
    size_t for_lanes = MAX(lanes_scratch(probe), channels * CHECKPOINT * DTW_LANES);
    warping->scratch = TAKE(arena, float, has_lanes ? for_lanes : improved_scratch(probe));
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
    warping->count = warping->unbounded = 0;
    memset(warping->recent, 0, sizeof warping->recent);
    if (warping->capacity == 1)
        memset(warping->scratch, 0, improved_scratch(worker->query->probes) * sizeof(float));
    return warping;
}

/* Leaves each lane its own room. */
static void swap_lanes(struct Warping *warping, uint32_t a, uint32_t b) {
    Lane lane = warping->lanes[a];
    float *series = warping->series[a];
    warping->lanes[a] = warping->lanes[b], warping->series[a] = warping->series[b];
    warping->lanes[b] = lane, warping->series[b] = series;
}

/* The spare lanes of a vector repeat its first, since whatever else they held might be slow. */
static void fill_lanes(const struct Warping *warping, uint32_t first, uint32_t count, uint32_t size,
                       const float **series) {
    for (uint32_t i = 0; i < size; i++) series[i] = warping->series[first + (i < count ? i : 0)];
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
    return warping->series[warping->count + warping->unbounded] + channel * warping->channel_stride;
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

/* Keeps for DTW those of the unbounded lanes that LB_Improved leaves. */
static void bound_lanes(Worker *worker) {
    struct Warping *warping = worker->warping;
    uint32_t first = warping->count, count = warping->unbounded;
    const float *series[WIDEST];
    fill_lanes(warping, first, count, WIDEST, series);
    memset(warping->bounds, 0, warping->checkpoints * WIDEST * sizeof(float));
    for (uint32_t i = 0; i < worker->search->request.channel_count; i++)
        kernels->lb_in_lanes(worker->query->probes + i, series, i * warping->channel_stride, count,
                             warping->bounds, warping->scratch);
    warping->unbounded = 0;
    for (uint32_t i = 0; i < count; i++) {
        const float *bounds = warping->bounds + i;
        if (*bounds > current_limits(worker)->raw) continue;
        worker->counts.after_improved++;
        bool repeats = can_tell_twins(worker->search) && keeps_repeating(warping, *bounds);
        if (repeats) worker->twin_tries = TWIN_TRIES;
        if (repeats || isnan(*bounds)) {
            measure(worker, warping->lanes[first + i].row, warping->lanes[first + i].start);
            continue;
        }
        float *remaining = warping->series[first + i] + warping->remaining_at;
        for (size_t at = 1; at < warping->checkpoints; at++) *remaining++ = bounds[at * WIDEST];
        *remaining = 0;
        swap_lanes(warping, warping->count++, first + i);
    }
}

static bool improved_exceeds(Worker *worker, float bound) {
    struct Warping *warping = worker->warping;
    for (uint32_t i = 0; i < worker->search->request.channel_count; i++)
        bound += kernels->lb_improved(worker->query->probes + i, next_lane(warping, i),
                                      warping->scratch);
    return bound > current_limits(worker)->raw;
}

/* After LB_Keogh, which gave `bound`. True if the candidate is ruled out at once. */
static bool warp_candidate(Worker *worker, uint32_t row, int64_t start, float bound) {
    struct Warping *warping = worker->warping;
    worker->counts.after_keogh++;
    if (warping->capacity == 1 && improved_exceeds(worker, bound)) return true;
    if (warping->capacity == 1 || isnan(bound) || isinf(current_limits(worker)->raw) ||
        worker->query->is_flat) {
        worker->counts.after_improved++;
        measure(worker, row, start);
        return false;
    }
    warping->lanes[warping->count + warping->unbounded++] = (Lane){row, start};
    if (warping->unbounded < WIDEST) return false;
    bound_lanes(worker);
    /* At first the limit falls with every few candidates. */
    if (warping->count + WIDEST > MIN(warping->capacity, 24 + worker->counts.after_improved / 2))
        warp_queued(worker);
    return false;
}

void warp_record(Worker *worker, const Header *record, float ends_bound) {
    const Search *search = worker->search;
    float bound = 0;
    if (!warping_of(worker)) return;
    /* LB_Improved would count the ends' columns again, unless it is the kind that starts afresh. */
    if (ends_bound > 0 && worker->warping->capacity > 1) {
        const Probe *inner = &worker->query->inner_probe;
        float left = current_limits(worker)->raw - ends_bound;
        bound = kernels->lb_keogh(inner, record + 1, scaling_for(worker, inner, record), left,
                                  next_lane(worker->warping, 0));
        if (!(bound > left)) warp_candidate(worker, record->row, 0, bound);
        return;
    }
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
    Warp step = {worker->query->probes, worker->search->request.channel_count, row,
                 warping->channel_stride, warping->scratch};
    for (uint32_t first = 0; first < warping->count; first += DTW_LANES) {
        uint32_t lanes = MIN(warping->count - first, DTW_LANES);
        const float *series[DTW_LANES];
        fill_lanes(warping, first, lanes, DTW_LANES, series);
        kernels->warp(&step, series, lanes, costs_of(warping, first), least + first);
    }
}

static bool is_hopeless(const struct Warping *warping, uint32_t lane, uint32_t checkpoint,
                        float limit, const float *least) {
    return least[lane] + warping->series[lane][warping->remaining_at + checkpoint] > limit;
}

/* Moving a lane costs more than warping it to the next checkpoint, so none is moved twice. */
static void drop_hopeless(struct Warping *warping, uint32_t checkpoint, float limit, float *least) {
    uint8_t holes[MOST_QUEUED], hopeful[MOST_QUEUED];
    uint32_t hole_count = 0, count = 0;
    for (uint32_t lane = 0; lane < warping->count; lane++) {
        bool is_hole = is_hopeless(warping, lane, checkpoint, limit, least);
        holes[hole_count] = hopeful[count] = (uint8_t)lane;
        hole_count += is_hole, count += !is_hole;
    }
    for (uint32_t i = 0; i < hole_count && holes[i] < count; i++) {
        uint32_t hole = holes[i], last = hopeful[count - 1 - i];
        float *to = costs_of(warping, hole), *from = costs_of(warping, last);
        for (size_t cell = 0; cell < warping->costs_size; cell += DTW_LANES) to[cell] = from[cell];
        swap_lanes(warping, hole, last);
        least[hole] = least[last];
    }
    warping->count = count;
}

void warp_queued(Worker *worker) {
    struct Warping *warping = worker->warping;
    if (warping && warping->unbounded) bound_lanes(worker);
    if (!warping || !warping->count) return;
    const Probe *probe = worker->query->probes;
    for (uint32_t first = 0; first < warping->count; first += DTW_LANES) {
        float *costs = costs_of(warping, first);
        for (size_t cell = 0; cell < warping->costs_size; cell++) costs[cell] = INFINITY;
        memset(costs + warp_cells(probe) / 2 * DTW_LANES, 0, DTW_LANES * sizeof *costs);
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
