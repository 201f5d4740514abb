/* Compares every query with every other window, a stretch and a panel at a time (join.h). */
#include <stdlib.h>

#include "margins.h"
#include "pairs/join.h"

enum {
    /* A diagonal's first pair costs as much as a third of a window's length in steps. Beyond this
     * many steps a panel leaves the second-level cache. */
    USUAL_STEPS = 1024,
    STEPS_PER_LENGTH = 4,
    FEWEST_STEPS = 32,
    QUERY_STEPS_PER_OTHER_STEP = 4,
    BATCHES_PER_THREAD = 64,
    WORK_BETWEEN_POLLS = 1 << 16 /* in rows of one channel */
};

/* The whole distance matrix, as work items: an item is a stretch of queries with a panel. */
typedef struct {
    Join join;
    Stretches queries, others;
    int64_t query_steps, other_steps; /* in a stretch, at most */
    int64_t panels, batch;
    int64_t *first_query_stretch; /* the first stretch that each panel meets */
    int64_t *first_item;          /* panels + 1 running totals of the stretches that they meet */
} Matrix;

/* One thread's state. */
typedef struct {
    Join *join;
    LoadedSide rows, columns;
    Diagonals diagonals;
    double *least_deviations, *least_thresholds;
    Pair *pairs;
    double *scratch;
    bool skims;
    size_t work; /* since the last poll */
} JoinWorker;

static void lay_out_worker(JoinWorker *worker, const Matrix *matrix, Arena *arena) {
    const dumpy_concatenation *data = matrix->join.data;
    size_t lanes = kernels->double_lanes, blocks = (size_t)matrix->query_steps / SKIMMED_ROWS + 1;
    worker->rows = lay_out_side(data, 1, (size_t)matrix->query_steps, arena);
    worker->columns = lay_out_side(data, lanes, (size_t)matrix->other_steps, arena);
    worker->least_deviations = TAKE(arena, double, blocks);
    worker->least_thresholds = TAKE(arena, double, blocks);
    worker->pairs = TAKE(arena, Pair, FOLLOWED_ROWS * DIAGONALS * lanes);
    worker->scratch = TAKE(arena, double, pair_scratch(data));
    worker->skims = data->comparison == DUMPY_NORMALIZED && data->channel_count == 1;
    worker->diagonals = (Diagonals){
        .rows = &worker->rows.side,
        .columns = &worker->columns.side,
        .least_deviations = worker->least_deviations,
        .least_thresholds = worker->least_thresholds,
        .length = data->length,
        .channels = data->channel_count,
        .comparison = data->comparison,
        .is_mutual = matrix->join.options.direction == DUMPY_MUTUAL,
    };
    worker->diagonals.covariances = TAKE(arena, double, data->channel_count * DIAGONALS * lanes);
    worker->diagonals.partial = TAKE(arena, double, FOLLOWED_ROWS * DIAGONALS * lanes);
}

/* Sets one window's limit, and from it the threshold for skimming. A skim takes the least of
 * several deviations, which errs on the safe side only for a threshold above zero. */
static inline void set_limit(const LoadedSide *own, const LoadedSide *other, size_t at,
                             double limit) {
    const Side *side = &own->side;
    double threshold = side->deviations[at] * (side->energies[at] + other->least_energy - limit);
    side->limits[at] = limit;
    side->thresholds[at] = threshold > 0 ? threshold : -INFINITY;
}

static inline double least_in_block(const double *values, size_t block) {
    values += block * SKIMMED_ROWS;
    double least = values[0];
    for (int i = 1; i < SKIMMED_ROWS; i++) least = MIN(least, values[i]);
    return least;
}

/* Copies the queries' current limits into a side, and clears its waiting offers. */
static void fetch_limits(const Join *join, const LoadedSide *own, const LoadedSide *other) {
    for (size_t at = 0; at < own->steps * own->lanes; at++) {
        own->waiting[at].other = -1;
        if (own->indices[at] >= 0) set_limit(own, other, at, limit_of(join, own->indices[at]));
    }
}

/* Records an offer for one window and lowers its limit. Most offers are soon bettered, so the best
 * waits in the side, where it needs no lock. */
static inline void keep_offer(JoinWorker *worker, const LoadedSide *own, const LoadedSide *other,
                              size_t at, Offer offer) {
    Join *join = worker->join;
    double limit = limit_after(join, &offer);
    if (own->waiting[at].other < 0 || is_surely_nearer(join, &offer, own->waiting + at))
        own->waiting[at] = offer;
    else
        offer_pair(join, own->indices[at], &offer, worker->scratch);
    set_limit(own, other, at, MIN(limit, own->side.limits[at]));
}

/* Returns whether one exact distance takes long enough to check for Ctrl-C after each. */
static bool may_be_slow(const Join *join) { return window_samples(join->data) > 1 << 12; }

/* Hands a side's waiting offers to the queries' shared state. */
static void submit_waiting(JoinWorker *worker, const LoadedSide *own) {
    Join *join = worker->join;
    for (size_t at = 0; at < own->steps * own->lanes; at++) {
        if (own->waiting[at].other < 0) continue;
        if (may_be_slow(join) && job_stopped(&join->job)) return;
        offer_pair(join, own->indices[at], own->waiting + at, worker->scratch);
    }
}

/* Offers each pair that the kernel has listed to those of its two windows that it matters to. */
static void offer_pairs(JoinWorker *worker, size_t count) {
    Join *join = worker->join;
    const LoadedSide *rows = &worker->rows, *columns = &worker->columns;
    for (const Pair *pair = worker->pairs; pair < worker->pairs + count; pair++) {
        size_t row = pair->row, column = pair->column;
        Offer offer = {.half_square = pair->half_square,
                       .error = rows->errors[row] + columns->errors[column]};
        if (pair->half_square < rows->side.limits[row]) {
            offer.other = join->options.others.positions[columns->indices[column]];
            keep_offer(worker, rows, columns, row, offer);
        }
        if (pair->half_square < columns->side.limits[column]) {
            offer.other = rows->positions[0] + (int64_t)row;
            keep_offer(worker, columns, rows, column, offer);
        }
        if (may_be_slow(join) && job_stopped(&join->job)) return;
    }
    if (count && worker->skims) {
        size_t block = worker->pairs->row / SKIMMED_ROWS;
        worker->least_thresholds[block] = least_in_block(rows->side.thresholds, block);
    }
    worker->work += 16 * count;
}

/* For each lane, the lags that are not compared: those between `above` and `below`. A lag is the
 * other window's position less the query's. */
typedef struct {
    int64_t shift[MOST_LANES]; /* the lag on the diagonal at offset 0 */
    int64_t above[MOST_LANES], below[MOST_LANES];
} ExcludedLags;

/* Returns whether a query is compared with windows at lower positions. */
static bool looks_back(const dumpy_join_options *options) {
    return options->direction == DUMPY_ANY_OTHER || options->direction == DUMPY_EARLIER_ONLY;
}

/* Likewise for higher positions. */
static bool looks_ahead(const dumpy_join_options *options) {
    return options->direction != DUMPY_EARLIER_ONLY;
}

static ExcludedLags excluded_lags(const JoinWorker *worker) {
    const dumpy_concatenation *data = worker->join->data;
    const dumpy_join_options *options = &worker->join->options;
    int64_t position = worker->rows.positions[0], row = row_index_at(data, position);
    ExcludedLags excluded;
    for (size_t lane = 0; lane < worker->columns.lanes; lane++) {
        bool is_used = lane < worker->columns.lanes_used;
        int64_t other = is_used ? worker->columns.positions[lane] : 0;
        bool is_own = other >= data->offsets[row] && other < data->offsets[row + 1];
        int64_t exclusion_zone = is_own ? data->exclusion_zone : 0;
        excluded.shift[lane] = other - position;
        excluded.above[lane] = looks_back(options) ? -exclusion_zone : INT64_MIN;
        excluded.below[lane] = looks_ahead(options) ? exclusion_zone : INT64_MAX;
        if (!is_used || (options->within_rows && !is_own))
            excluded.above[lane] = INT64_MIN, excluded.below[lane] = INT64_MAX;
    }
    return excluded;
}

/* Computes the first covariances of the worker's current diagonals. False if none is wanted. */
static bool begin_diagonals(JoinWorker *worker, const ExcludedLags *excluded) {
    const Diagonals *diagonals = &worker->diagonals;
    const Side *rows = diagonals->rows, *columns = diagonals->columns;
    const dumpy_join_options *options = &worker->join->options;
    size_t lanes = worker->columns.lanes, length = diagonals->length, size = DIAGONALS * lanes;
    ptrdiff_t offset = diagonals->offset;
    uint64_t dropped = 0;
    bool is_wanted = false;
    for (size_t d = 0, at = 0; d < DIAGONALS; d++)
        for (size_t lane = 0; lane < lanes; lane++, at++) {
            int64_t lag = excluded->shift[lane] + offset + (int64_t)d;
            if (lag > excluded->above[lane] && lag < excluded->below[lane])
                dropped |= 1ull << at;
            else
                is_wanted |= !options->is_approximate || llabs(lag) <= options->max_lag;
        }
    for (size_t i = 0; is_wanted && i < diagonals->channels; i++) {
        double *sums = diagonals->covariances + i * size;
        if (offset >= 0)
            kernels->begin_at_top(
                worker->rows.centered + i * length,
                columns->samples + i * columns->sample_room + (size_t)offset * lanes, length, sums);
        else
            kernels->begin_at_left(worker->columns.centered + i * length * lanes,
                                   rows->samples + i * rows->sample_room - offset, length, sums);
        for (uint64_t left = dropped; left; left &= left - 1)
            sums[__builtin_ctzll(left)] = -INFINITY;
    }
    worker->work += is_wanted * length * diagonals->channels;
    return is_wanted;
}

/* Returns false if the job has stopped, which it asks only once enough work is done. */
static bool may_continue(JoinWorker *worker) {
    if (worker->work < WORK_BETWEEN_POLLS) return true;
    worker->work = 0;
    return !job_stopped(&worker->join->job);
}

/* Follows the worker's current diagonals to their ends. False if the job has stopped. */
static bool follow(JoinWorker *worker) {
    const Diagonals *diagonals = &worker->diagonals;
    size_t row = (size_t)MAX(-diagonals->offset - DIAGONALS, 0);
    size_t end = MIN(worker->rows.steps, worker->columns.steps - (size_t)diagonals->offset);
    worker->work += (end - row) * diagonals->channels;
    while (row < end) {
        if (worker->skims && (row = kernels->skim_diagonals(diagonals, row, end)) >= end) break;
        size_t next = MIN(row + (worker->skims ? SKIMMED_ROWS : FOLLOWED_ROWS), end);
        offer_pairs(worker, kernels->follow_diagonals(diagonals, row, next, worker->pairs));
        if (!may_continue(worker)) return false;
        row = next;
    }
    return may_continue(worker);
}

/* Follows the diagonals of the loaded matrix. Neighbouring ones are alike: taken in order, each
 * would beat the one before it all the way up to a match. So a few from all over come first, and a
 * join that skips diagonals follows only those. */
static void follow_every_diagonal(JoinWorker *worker) {
    enum { STRIDE = 8 };
    static const int phases[STRIDE] = {0, 4, 2, 6, 1, 5, 3, 7};
    ExcludedLags excluded = excluded_lags(worker);
    ptrdiff_t lowest = -(ptrdiff_t)((worker->rows.steps + DIAGONALS - 2) / DIAGONALS * DIAGONALS);
    for (int i = 0; i < (worker->join->options.skips_diagonals ? 1 : STRIDE); i++)
        for (ptrdiff_t offset = lowest + phases[i] * DIAGONALS;
             offset < (ptrdiff_t)worker->columns.steps; offset += STRIDE * DIAGONALS) {
            worker->diagonals.offset = offset;
            if (begin_diagonals(worker, &excluded) && !follow(worker)) return;
        }
}

/* Compares a stretch of queries with the panel that the worker has loaded. */
static void compare_stretch(JoinWorker *worker, Stretch stretch) {
    Join *join = worker->join;
    LoadedSide *rows = &worker->rows;
    if (!worker->diagonals.is_mutual) {
        while (stretch.first < stretch.end && limit_of(join, stretch.first) < 0) stretch.first++;
        while (stretch.first < stretch.end && limit_of(join, stretch.end - 1) < 0) stretch.end--;
    }
    if (stretch.first == stretch.end || !load_side(join, rows, join->options.queries, &stretch, 1))
        return;
    fetch_limits(join, rows, &worker->columns);
    if (worker->diagonals.is_mutual) fetch_limits(join, &worker->columns, rows);
    for (size_t block = 0; block * SKIMMED_ROWS < rows->steps; block++) {
        worker->least_deviations[block] = least_in_block(rows->side.deviations, block);
        worker->least_thresholds[block] = least_in_block(rows->side.thresholds, block);
    }
    follow_every_diagonal(worker);
    submit_waiting(worker, rows);
    if (worker->diagonals.is_mutual) submit_waiting(worker, &worker->columns);
}

static size_t lanes_in(const Matrix *matrix, int64_t panel) {
    return (size_t)MIN(kernels->double_lanes, matrix->others.count - panel * kernels->double_lanes);
}

/* One thread's share of the join: it takes items until none is left. */
static void compare_batches(void *argument) {
    Matrix *matrix = argument;
    Join *join = &matrix->join;
    JoinWorker worker = {.join = join};
    Arena arena = {0};
    lay_out_worker(&worker, matrix, &arena);
    void *memory = job_allocate(&join->job, arena_bytes(&arena));
    if (!memory) return;
    arena = arena_in(memory);
    lay_out_worker(&worker, matrix, &arena);
    int64_t panel = 0, loaded = -1;
    for (int64_t item, end; job_take(&join->job, matrix->batch, &item, &end);)
        for (; item < end && !job_stopped(&join->job); item++) {
            while (item >= matrix->first_item[panel + 1]) panel++;
            if (panel != loaded && !load_side(join, &worker.columns, join->options.others,
                                              matrix->others.each + panel * kernels->double_lanes,
                                              lanes_in(matrix, panel)))
                break;
            loaded = panel;
            int64_t stretch = matrix->first_query_stretch[panel] + item - matrix->first_item[panel];
            compare_stretch(&worker, matrix->queries.each[stretch]);
        }
    free(memory);
}

/* Finds the range of query stretches that each panel must meet. Both ends only move forward. */
static void list_items(Matrix *matrix) {
    const dumpy_concatenation *data = matrix->join.data;
    const dumpy_join_options *options = &matrix->join.options;
    const Stretch *queries = matrix->queries.each;
    int64_t first = 0, end = 0,
            max_lag = options->is_approximate ? options->max_lag : INT64_MAX / 2;
    matrix->first_item[0] = 0;
    for (int64_t panel = 0; panel < matrix->panels; panel++) {
        const Stretch *lanes = matrix->others.each + panel * kernels->double_lanes;
        int64_t left = options->others.positions[lanes->first];
        int64_t right = options->others.positions[lanes[lanes_in(matrix, panel) - 1].end - 1];
        int64_t low = left - looks_ahead(options) * max_lag;
        int64_t high = right + looks_back(options) * max_lag;
        if (options->within_rows) {
            low = MAX(low, data->offsets[row_index_at(data, left)]);
            high = MIN(high, data->offsets[row_index_at(data, right) + 1] - 1);
        }
        while (first < matrix->queries.count &&
               options->queries.positions[queries[first].end - 1] < low)
            first++;
        while (end < matrix->queries.count &&
               options->queries.positions[queries[end].first] <= high)
            end++;
        matrix->first_query_stretch[panel] = first;
        matrix->first_item[panel + 1] = matrix->first_item[panel] + MAX(end - first, 0);
    }
}

/* Counts the positions from the first window to the last. */
static int64_t extent_of(dumpy_windows windows) {
    return windows.positions[windows.count - 1] - windows.positions[0] + 1;
}

/* Chooses the stretches' greatest lengths, and from those the recurrence's rounding error. */
static void choose_sizes(Matrix *matrix) {
    const dumpy_join_options *options = &matrix->join.options;
    int64_t length = matrix->join.data->length, lanes = kernels->double_lanes;
    int64_t steps = MAX(USUAL_STEPS, STEPS_PER_LENGTH * length),
            covered = extent_of(options->others);
    int64_t query_steps = QUERY_STEPS_PER_OTHER_STEP * steps;
    if (options->is_approximate) {
        covered = MIN(covered, options->max_lag);
        query_steps = MIN(query_steps, MAX(options->max_lag, FEWEST_STEPS));
    }
    matrix->other_steps = MIN(steps, MAX((covered + lanes - 1) / lanes, FEWEST_STEPS));
    matrix->query_steps = MIN(query_steps, extent_of(options->queries));
    matrix->join.rounding = PAIR_ROUNDINGS * 0x1p-53 * (double)(length + matrix->other_steps) *
                            (double)(length + MAX(matrix->query_steps, matrix->other_steps));
}

/* Takes the first query's first samples as the baselines, so that raw means stay small. */
static bool read_baselines(Join *join) {
    const dumpy_concatenation *data = join->data;
    join->baselines = job_allocate(&join->job, data->channel_count * sizeof *join->baselines);
    for (uint32_t i = 0; join->baselines && i < data->channel_count; i++)
        read_at(&join->job, data, join->options.queries.positions[0], i, 1, join->baselines + i);
    return join->job.status == DUMPY_OK;
}

/* Cuts both sides into stretches, and compares them on all threads. */
static void compare_all(Matrix *matrix) {
    Join *join = &matrix->join;
    Job *job = &join->job;
    int64_t length = join->data->length;
    choose_sizes(matrix);
    /* Where stepping over the windows that are left out costs as much as beginning anew. */
    int64_t query_stride = length / 4 + 1,
            other_stride = MIN((int64_t)(2 * sqrt((double)length)), length);
    matrix->queries =
        cut_into_stretches(join, join->options.queries, matrix->query_steps, query_stride);
    matrix->others =
        cut_into_stretches(join, join->options.others, matrix->other_steps, other_stride);
    matrix->panels = (matrix->others.count + kernels->double_lanes - 1) / kernels->double_lanes;
    matrix->first_query_stretch =
        job_allocate(job, (size_t)(2 * matrix->panels + 1) * sizeof(int64_t));
    if (job->status != DUMPY_OK) return;
    matrix->first_item = matrix->first_query_stretch + matrix->panels;
    list_items(matrix);
    int64_t items = matrix->first_item[matrix->panels];
    matrix->batch =
        MIN(items / (job->host->threads * BATCHES_PER_THREAD), items / matrix->panels) + 1;
    job->share = 1;
    job_run(job, items, compare_batches, matrix);
    job->share_before = 1;
    job->share = 0;
}

int dumpy_join_windows(dumpy_host *host, const dumpy_concatenation *data,
                       const dumpy_join_options *options, double *distances, int64_t *neighbours) {
    Matrix matrix = {
        .join = {.data = data, .options = *options, .highs = distances, .neighbours = neighbours}};
    Join *join = &matrix.join;
    job_start(&join->job, host);
    join->job.share = 0;
    if (start_nearest(join) && options->queries.count && options->others.count &&
        read_baselines(join))
        compare_all(&matrix);
    finish_nearest(join);
    free(join->baselines);
    free(matrix.queries.each);
    free(matrix.others.each);
    free(matrix.first_query_stretch);
    return join->job.status;
}
