/* LB_Keogh (Keogh and Ratanamahatana, "Exact Indexing of Dynamic Time Warping", 2005), LB_Improved
 * (Lemire, "Faster Retrieval with a Two-Pass Dynamic-Time-Warping Lower Bound", 2009), and DTW with
 * early abandoning, all in float32.
 *
 * LB_Keogh takes one candidate at a time, as it comes from memory. LB_Improved and DTW itself take
 * many, one in each lane of a vector. At each checkpoint those beyond the limit drop out and the
 * rest move up, so the vectors stay full. For example, with a squared limit of 9, a candidate drops
 * out after 16 rows if its cheapest path has cost 5, and LB_Improved says that the other rows cost
 * at least 6. */
#include "search/dtw_queue.h"

#include <math.h>

#include "arena.h"
#include "search/duplicates.h"
#include "search/verify.h"

enum {
    MOST_QUEUED = 8 * DTW_LANES,
    RECENT_BOUNDS = 64,
    FEWEST_REPEATS = 8,      /* an exact distance costs about as much as this many lanes */
    LONGEST_QUEUED = 1 << 15 /* a longer series goes by itself, and straight to the exact kernel */
};

/* The series in one lane. */
typedef struct {
    uint32_t row;
    int64_t start;
} Lane;

/* One allocation, with the arrays after the struct. The first `count` lanes wait for DTW, and the
 * next `unbounded` for LB_Improved. */
struct DtwQueue {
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

/* Sets the queue's sizes, and takes its arrays from an arena. */
static void lay_out_dtw_queue(DtwQueue *queue, const Worker *worker, Arena *arena) {
    const Probe *probe = worker->query->probes;
    size_t samples = query_length(worker->search), channels = worker->search->request.channel_count;
    bool has_lanes = samples <= LONGEST_QUEUED;
    queue->capacity = !has_lanes ? 1 : samples <= 1024 ? MOST_QUEUED : 2 * DTW_LANES;
    queue->channel_stride = padded(probe->length);
    queue->checkpoints = queue->channel_stride / CHECKPOINT;
    queue->remaining_at = channels * queue->channel_stride;
    queue->costs_size = warp_cells(probe) * DTW_LANES;
    for (uint32_t i = 0; i < queue->capacity; i++)
        queue->series[i] = TAKE(arena, float, queue->remaining_at + queue->checkpoints);
    queue->costs = TAKE(arena, float, queue->capacity / DTW_LANES * queue->costs_size);
    queue->bounds = TAKE(arena, float, has_lanes ? queue->checkpoints *WIDEST : 0);
    size_t for_lanes = MAX(lanes_scratch(probe), channels * CHECKPOINT * DTW_LANES);
    queue->scratch = TAKE(arena, float, has_lanes ? for_lanes : improved_scratch(probe));
}

/* Returns the worker's DTW queue, which is allocated at first use. NULL if that fails. */
static DtwQueue *dtw_queue_of(Worker *worker) {
    if (worker->dtw_queue) return worker->dtw_queue;
    DtwQueue measured;
    Arena arena = {0};
    lay_out_dtw_queue(&measured, worker, &arena);
    DtwQueue *queue = worker->dtw_queue =
        job_allocate(worker->search->job, sizeof *queue + arena_bytes(&arena));
    if (!queue) return NULL;
    arena = arena_in(queue + 1);
    lay_out_dtw_queue(queue, worker, &arena);
    queue->count = queue->unbounded = 0;
    memset(queue->recent, 0, sizeof queue->recent);
    if (queue->capacity == 1)
        memset(queue->scratch, 0, improved_scratch(worker->query->probes) * sizeof(float));
    return queue;
}

/* Swaps two lanes with their buffers, so that no samples are copied. */
static void swap_lanes(DtwQueue *queue, uint32_t a, uint32_t b) {
    Lane lane = queue->lanes[a];
    float *series = queue->series[a];
    queue->lanes[a] = queue->lanes[b], queue->series[a] = queue->series[b];
    queue->lanes[b] = lane, queue->series[b] = series;
}

/* Points `size` series at the `count` lanes from `first`. Those left over repeat the first, since
 * whatever else they held might be slow to work on. */
static void fill_lanes(const DtwQueue *queue, uint32_t first, uint32_t count, uint32_t size,
                       const float **series) {
    for (uint32_t i = 0; i < size; i++) series[i] = queue->series[first + (i < count ? i : 0)];
}

/* Notes a bound, and returns whether it has come so often that its candidate should be measured at
 * once. A bound that keeps coming back points to duplicates, which one exact distance would settle.
 * In case it is chance, that is tried only each time the repeats double. */
static bool keeps_repeating(DtwQueue *queue, float bound) {
    uint32_t bits;
    memcpy(&bits, &bound, sizeof bits);
    struct Recent *recent = queue->recent + bits % RECENT_BOUNDS;
    uint32_t repeats = recent->bits == bits ? recent->repeats + 1 : 0;
    *recent = (struct Recent){bits, repeats};
    return repeats >= FEWEST_REPEATS && !(repeats & (repeats - 1));
}

/* Returns the buffer for one channel of the next candidate to be queued. */
static float *next_lane(const DtwQueue *queue, uint32_t channel) {
    return queue->series[queue->count + queue->unbounded] + channel * queue->channel_stride;
}

/* Adds channel `i`'s LB_Keogh to `bound`, and leaves its scaled samples in the next lane. True if
 * that rules the candidate out. */
static bool keogh_exceeds(Worker *worker, uint32_t i, const void *samples, Scaling scaling,
                          float *bound) {
    float left = current_limits(worker)->squared - *bound;
    float own = kernels->lb_keogh(worker->query->probes + i, samples, scaling, left,
                                  next_lane(worker->dtw_queue, i));
    *bound += own;
    return own > left;
}

/* Works out LB_Improved for the lanes that wait for it, and keeps for DTW those within the
 * limit. */
static void bound_lanes(Worker *worker) {
    DtwQueue *queue = worker->dtw_queue;
    uint32_t first = queue->count, count = queue->unbounded;
    const float *series[WIDEST];
    fill_lanes(queue, first, count, WIDEST, series);
    memset(queue->bounds, 0, queue->checkpoints * WIDEST * sizeof(float));
    for (uint32_t i = 0; i < worker->search->request.channel_count; i++)
        kernels->lb_in_lanes(worker->query->probes + i, series, i * queue->channel_stride, count,
                             queue->bounds, queue->scratch);
    queue->unbounded = 0;
    for (uint32_t i = 0; i < count; i++) {
        const float *bounds = queue->bounds + i;
        if (*bounds > current_limits(worker)->squared) continue;
        worker->counts.after_improved++;
        bool repeats = can_detect_duplicates(worker->search) && keeps_repeating(queue, *bounds);
        if (repeats) worker->duplicates.lookups_left = DUPLICATE_LOOKUPS;
        if (repeats || isnan(*bounds)) {
            measure_and_offer(worker, queue->lanes[first + i].row, queue->lanes[first + i].start);
            continue;
        }
        float *remaining = queue->series[first + i] + queue->remaining_at;
        for (size_t at = 1; at < queue->checkpoints; at++) *remaining++ = bounds[at * WIDEST];
        *remaining = 0;
        swap_lanes(queue, queue->count++, first + i);
    }
}

/* Whether LB_Improved rules out the candidate in the next lane, whose LB_Keogh is `bound`. */
static bool improved_exceeds(Worker *worker, float bound) {
    DtwQueue *queue = worker->dtw_queue;
    for (uint32_t i = 0; i < worker->search->request.channel_count; i++)
        bound +=
            kernels->lb_improved(worker->query->probes + i, next_lane(queue, i), queue->scratch);
    return bound > current_limits(worker)->squared;
}

/* Queues the candidate in the next lane, whose LB_Keogh is `bound`, or measures it at once if the
 * queue cannot help. True if it is ruled out at once. */
static bool warp_candidate(Worker *worker, uint32_t row, int64_t start, float bound) {
    DtwQueue *queue = worker->dtw_queue;
    worker->counts.after_keogh++;
    if (queue->capacity == 1 && improved_exceeds(worker, bound)) return true;
    if (queue->capacity == 1 || isnan(bound) || isinf(current_limits(worker)->squared) ||
        worker->query->is_flat) {
        worker->counts.after_improved++;
        measure_and_offer(worker, row, start);
        return false;
    }
    queue->lanes[queue->count + queue->unbounded++] = (Lane){row, start};
    if (queue->unbounded < WIDEST) return false;
    bound_lanes(worker);
    /* At first the limit falls with every few candidates. */
    if (queue->count + WIDEST > MIN(queue->capacity, 24 + worker->counts.after_improved / 2))
        warp_queued(worker);
    return false;
}

void warp_record(Worker *worker, const Header *record, float ends_bound) {
    const Search *search = worker->search;
    float bound = 0;
    if (!dtw_queue_of(worker)) return;
    /* LB_Improved would count the ends' columns again, unless it is the kind that starts afresh. */
    if (ends_bound > 0 && worker->dtw_queue->capacity > 1) {
        const Probe *inner = &worker->query->inner_probe;
        float left = current_limits(worker)->squared - ends_bound;
        bound = kernels->lb_keogh(inner, record + 1, scaling_for(worker, inner, record), left,
                                  next_lane(worker->dtw_queue, 0));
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
    if (!dtw_queue_of(worker)) return false;
    for (uint32_t i = 0; i < search->request.channel_count; i++, samples += search->source->length)
        if (keogh_exceeds(worker, i, samples, (Scaling){0, 1, 0}, &bound)) return true;
    return warp_candidate(worker, row, start, bound);
}

void warp_from_strip(Worker *worker, uint32_t row, int64_t start, const StripWindow *channels) {
    uint32_t count = worker->search->request.channel_count;
    float columns = 0, bound = 0;
    if (!dtw_queue_of(worker)) return;
    for (uint32_t i = 0; channels->lows && i < count; i++) {
        const StripWindow *own = channels + i;
        if (!isnan(own->scaling.scale))
            columns +=
                kernels->lb_columns(worker->query->probes + i, own->lows, own->highs, own->scaling);
    }
    if (columns > current_limits(worker)->squared) return;
    for (uint32_t i = 0; i < count; i++)
        if (keogh_exceeds(worker, i, channels[i].samples, channels[i].scaling, &bound)) return;
    if (!(bound + columns > current_limits(worker)->squared))
        warp_candidate(worker, row, start, bound);
}

/* Returns a lane's first cell in the row of DTW costs. Its cells are DTW_LANES apart. */
static float *costs_of(const DtwQueue *queue, uint32_t lane) {
    return queue->costs + lane / DTW_LANES * queue->costs_size + lane % DTW_LANES;
}

/* Runs DTW for CHECKPOINT rows from `row` in every lane, and writes each lane's cheapest open path
 * to `least`. */
static void advance_to_checkpoint(const Worker *worker, uint32_t row, float *least) {
    DtwQueue *queue = worker->dtw_queue;
    Warp step = {worker->query->probes, worker->search->request.channel_count, row,
                 queue->channel_stride, queue->scratch};
    for (uint32_t first = 0; first < queue->count; first += DTW_LANES) {
        uint32_t lanes = MIN(queue->count - first, DTW_LANES);
        const float *series[DTW_LANES];
        fill_lanes(queue, first, lanes, DTW_LANES, series);
        kernels->warp(&step, series, lanes, costs_of(queue, first), least + first);
    }
}

/* Whether a lane's cheapest path so far, with the bound on the rest, is beyond the limit. */
static bool is_beyond_limit(const DtwQueue *queue, uint32_t lane, uint32_t checkpoint, float limit,
                            const float *least) {
    return least[lane] + queue->series[lane][queue->remaining_at + checkpoint] > limit;
}

/* Drops the lanes that are beyond the limit, and fills their holes from the end. Moving a lane
 * costs more than warping it to the next checkpoint, so none is moved twice. */
static void drop_beyond_limit(DtwQueue *queue, uint32_t checkpoint, float limit, float *least) {
    uint8_t holes[MOST_QUEUED], kept[MOST_QUEUED];
    uint32_t hole_count = 0, count = 0;
    for (uint32_t lane = 0; lane < queue->count; lane++) {
        bool is_hole = is_beyond_limit(queue, lane, checkpoint, limit, least);
        holes[hole_count] = kept[count] = (uint8_t)lane;
        hole_count += is_hole, count += !is_hole;
    }
    for (uint32_t i = 0; i < hole_count && holes[i] < count; i++) {
        uint32_t hole = holes[i], last = kept[count - 1 - i];
        float *to = costs_of(queue, hole), *from = costs_of(queue, last);
        for (size_t cell = 0; cell < queue->costs_size; cell += DTW_LANES) to[cell] = from[cell];
        swap_lanes(queue, hole, last);
        least[hole] = least[last];
    }
    queue->count = count;
}

void warp_queued(Worker *worker) {
    DtwQueue *queue = worker->dtw_queue;
    if (queue && queue->unbounded) bound_lanes(worker);
    if (!queue || !queue->count) return;
    const Probe *probe = worker->query->probes;
    for (uint32_t first = 0; first < queue->count; first += DTW_LANES) {
        float *costs = costs_of(queue, first);
        for (size_t cell = 0; cell < queue->costs_size; cell++) costs[cell] = INFINITY;
        memset(costs + warp_cells(probe) / 2 * DTW_LANES, 0, DTW_LANES * sizeof *costs);
    }
    float least[MOST_QUEUED];
    for (uint32_t row = 0; row < probe->length && queue->count; row += CHECKPOINT) {
        advance_to_checkpoint(worker, row, least);
        drop_beyond_limit(queue, row / CHECKPOINT, current_limits(worker)->squared, least);
        if (row % 1024 == 0 && job_stopped(worker->search->job)) queue->count = 0;
    }
    /* Nearest first, so that the limit spares the others their exact distance. */
    while (queue->count) {
        uint32_t nearest = 0;
        for (uint32_t lane = 1; lane < queue->count; lane++)
            if (least[lane] < least[nearest]) nearest = lane;
        if (!(least[nearest] > current_limits(worker)->squared))
            measure_and_offer(worker, queue->lanes[nearest].row, queue->lanes[nearest].start);
        queue->lanes[nearest] = queue->lanes[--queue->count];
        least[nearest] = least[queue->count];
    }
}
