/* Compares every asked window with every other, a stretch and a panel at a time. */
#include <stdlib.h>

#include "margins.h"
#include "pairs/pairs.h"

enum {
    /* A diagonal's first pair costs as much as a third of a window's length in steps. Beyond this
     * many steps a panel leaves the second-level cache. */
    USUAL_STEPS = 1024,
    STEPS_A_LENGTH = 4,
    FEWEST_STEPS = 32,
    ASKED_STEPS_A_STEP = 4,
    TURNS_A_THREAD = 64,
    WORK_BETWEEN_POLLS = 1 << 16 /* in rows of one channel */
};

typedef struct {
    Comparison all;
    Stretches asked, others;
    int64_t asked_steps, other_steps; /* in a stretch, at most */
    int64_t panels, turn;
    int64_t *first_asked; /* the first stretch that each panel meets */
    int64_t *first_item;  /* panels + 1 running totals of the stretches that they meet */
} Matrix;

/* One thread's state. */
typedef struct {
    Comparison *all;
    Loaded rows, columns;
    Diagonals diagonals;
    double *least_deviations, *least_bars;
    Pair *pairs;
    double *scratch;
    bool skims;
    size_t work; /* since the last poll */
} Tracer;

static void lay_out_tracer(Tracer *tracer, const Matrix *matrix, Arena *arena) {
    const dumpy_line *line = matrix->all.line;
    size_t lanes = kernels->double_lanes, blocks = (size_t)matrix->asked_steps / SKIMMED_ROWS + 1;
    tracer->rows = lay_out_side(line, 1, (size_t)matrix->asked_steps, arena);
    tracer->columns = lay_out_side(line, lanes, (size_t)matrix->other_steps, arena);
    tracer->least_deviations = TAKE(arena, double, blocks);
    tracer->least_bars = TAKE(arena, double, blocks);
    tracer->pairs = TAKE(arena, Pair, FOLLOWED_ROWS * DIAGONALS * lanes);
    tracer->scratch = TAKE(arena, double, pair_scratch(line));
    tracer->skims = line->table.normalized && line->channel_count == 1;
    tracer->diagonals = (Diagonals){
        .rows = &tracer->rows.side,
        .columns = &tracer->columns.side,
        .least_deviations = tracer->least_deviations,
        .least_bars = tracer->least_bars,
        .length = line->length,
        .channels = line->channel_count,
        .is_raw = !line->table.normalized,
        .is_mutual = matrix->all.task.direction == DUMPY_MUTUAL,
    };
    tracer->diagonals.covariances = TAKE(arena, double, line->channel_count * DIAGONALS * lanes);
    tracer->diagonals.partial = TAKE(arena, double, FOLLOWED_ROWS * DIAGONALS * lanes);
}

/* A skim takes the least of several deviations, which errs on the safe side only above zero. */
static inline void set_limit(const Loaded *own, const Loaded *other, size_t at, double limit) {
    const Side *side = &own->side;
    double bar = side->deviations[at] * (side->energies[at] + other->least_energy - limit);
    side->limits[at] = limit;
    side->bars[at] = bar > 0 ? bar : -INFINITY;
}

static inline double least_in_block(const double *values, size_t block) {
    values += block * SKIMMED_ROWS;
    double least = values[0];
    for (int i = 1; i < SKIMMED_ROWS; i++) least = MIN(least, values[i]);
    return least;
}

static void fetch_limits(const Comparison *all, const Loaded *own, const Loaded *other) {
    for (size_t at = 0; at < own->steps * own->lanes; at++) {
        own->waiting[at].other = -1;
        if (own->numbers[at] >= 0) set_limit(own, other, at, limit_of(all, own->numbers[at]));
    }
}

/* Most offers are soon bettered, so the best waits here, where it needs no lock. */
static inline void keep_offer(Tracer *tracer, const Loaded *own, const Loaded *other, size_t at,
                              Offer offer) {
    Comparison *all = tracer->all;
    double limit = limit_after(all, &offer);
    if (own->waiting[at].other < 0 || is_surely_nearer(all, &offer, own->waiting + at))
        own->waiting[at] = offer;
    else
        offer_pair(all, own->numbers[at], &offer, tracer->scratch);
    set_limit(own, other, at, MIN(limit, own->side.limits[at]));
}

static bool may_be_slow(const Comparison *all) { return window_samples(all->line) > 1 << 12; }

static void pass_on(Tracer *tracer, const Loaded *own) {
    Comparison *all = tracer->all;
    for (size_t at = 0; at < own->steps * own->lanes; at++) {
        if (own->waiting[at].other < 0) continue;
        if (may_be_slow(all) && job_stopped(&all->job)) return;
        offer_pair(all, own->numbers[at], own->waiting + at, tracer->scratch);
    }
}

static void offer_pairs(Tracer *tracer, size_t count) {
    Comparison *all = tracer->all;
    const Loaded *rows = &tracer->rows, *columns = &tracer->columns;
    for (const Pair *pair = tracer->pairs; pair < tracer->pairs + count; pair++) {
        size_t row = pair->row, column = pair->column;
        Offer offer = {.half_square = pair->half_square,
                       .error = rows->errors[row] + columns->errors[column]};
        if (pair->half_square < rows->side.limits[row]) {
            offer.other = all->task.others.positions[columns->numbers[column]];
            keep_offer(tracer, rows, columns, row, offer);
        }
        if (pair->half_square < columns->side.limits[column]) {
            offer.other = rows->positions[0] + (int64_t)row;
            keep_offer(tracer, columns, rows, column, offer);
        }
        if (may_be_slow(all) && job_stopped(&all->job)) return;
    }
    if (count && tracer->skims) {
        size_t block = tracer->pairs->row / SKIMMED_ROWS;
        tracer->least_bars[block] = least_in_block(rows->side.bars, block);
    }
    tracer->work += 16 * count;
}

/* For each lane, the differences of position that are not wanted. */
typedef struct {
    int64_t shift[MOST_LANES]; /* the difference on the diagonal at offset 0 */
    int64_t above[MOST_LANES], below[MOST_LANES];
} Unwanted;

static Unwanted unwanted_in(const Tracer *tracer) {
    const dumpy_line *line = tracer->all->line;
    const dumpy_join *task = &tracer->all->task;
    int64_t position = tracer->rows.positions[0], row = line_row_at(line, position);
    Unwanted unwanted;
    for (size_t lane = 0; lane < tracer->columns.lanes; lane++) {
        bool is_used = lane < tracer->columns.lanes_used;
        int64_t other = is_used ? tracer->columns.positions[lane] : 0;
        bool is_own = other >= line->first[row] && other < line->first[row + 1];
        int64_t apart = is_own ? line->apart : 0;
        unwanted.shift[lane] = other - position;
        unwanted.above[lane] = task->direction == DUMPY_ANY_OTHER ? -apart : INT64_MIN;
        unwanted.below[lane] = apart;
        if (!is_used || (task->within_rows && !is_own))
            unwanted.above[lane] = INT64_MIN, unwanted.below[lane] = INT64_MAX;
    }
    return unwanted;
}

/* False if none of the diagonals is wanted. */
static bool begin_diagonals(Tracer *tracer, const Unwanted *unwanted) {
    const Diagonals *diagonals = &tracer->diagonals;
    const Side *rows = diagonals->rows, *columns = diagonals->columns;
    const dumpy_join *task = &tracer->all->task;
    size_t lanes = tracer->columns.lanes, length = diagonals->length, size = DIAGONALS * lanes;
    ptrdiff_t offset = diagonals->offset;
    uint64_t dropped = 0;
    bool is_wanted = false;
    for (size_t d = 0, at = 0; d < DIAGONALS; d++)
        for (size_t lane = 0; lane < lanes; lane++, at++) {
            int64_t difference = unwanted->shift[lane] + offset + (int64_t)d;
            if (difference > unwanted->above[lane] && difference < unwanted->below[lane])
                dropped |= 1ull << at;
            else
                is_wanted |= !task->is_rough || llabs(difference) <= task->reach;
        }
    for (size_t i = 0; is_wanted && i < diagonals->channels; i++) {
        double *sums = diagonals->covariances + i * size;
        if (offset >= 0)
            kernels->begin_at_top(
                tracer->rows.centred + i * length,
                columns->samples + i * columns->sample_room + (size_t)offset * lanes, length, sums);
        else
            kernels->begin_at_left(tracer->columns.centred + i * length * lanes,
                                   rows->samples + i * rows->sample_room - offset, length, sums);
        for (uint64_t left = dropped; left; left &= left - 1)
            sums[__builtin_ctzll(left)] = -INFINITY;
    }
    tracer->work += is_wanted * length * diagonals->channels;
    return is_wanted;
}

static bool goes_on(Tracer *tracer) {
    if (tracer->work < WORK_BETWEEN_POLLS) return true;
    tracer->work = 0;
    return !job_stopped(&tracer->all->job);
}

static bool follow(Tracer *tracer) {
    const Diagonals *diagonals = &tracer->diagonals;
    size_t row = (size_t)MAX(-diagonals->offset - DIAGONALS, 0);
    size_t end = MIN(tracer->rows.steps, tracer->columns.steps - (size_t)diagonals->offset);
    tracer->work += (end - row) * diagonals->channels;
    while (row < end) {
        if (tracer->skims && (row = kernels->skim_diagonals(diagonals, row, end)) >= end) break;
        size_t next = MIN(row + (tracer->skims ? SKIMMED_ROWS : FOLLOWED_ROWS), end);
        offer_pairs(tracer, kernels->follow_diagonals(diagonals, row, next, tracer->pairs));
        if (!goes_on(tracer)) return false;
        row = next;
    }
    return goes_on(tracer);
}

/* Neighbouring diagonals are alike. Taken in order, each would beat the one before it all the way
 * up to a match, so a few from all over come first. A sparse comparison has only those. */
static void trace_matrix(Tracer *tracer) {
    enum { STRIDE = 8 };
    static const int phases[STRIDE] = {0, 4, 2, 6, 1, 5, 3, 7};
    Unwanted unwanted = unwanted_in(tracer);
    ptrdiff_t lowest = -(ptrdiff_t)((tracer->rows.steps + DIAGONALS - 2) / DIAGONALS * DIAGONALS);
    for (int i = 0; i < (tracer->all->task.is_sparse ? 1 : STRIDE); i++)
        for (ptrdiff_t offset = lowest + phases[i] * DIAGONALS;
             offset < (ptrdiff_t)tracer->columns.steps; offset += STRIDE * DIAGONALS) {
            tracer->diagonals.offset = offset;
            if (begin_diagonals(tracer, &unwanted) && !follow(tracer)) return;
        }
}

static void compare_stretch(Tracer *tracer, Stretch stretch) {
    Comparison *all = tracer->all;
    Loaded *rows = &tracer->rows;
    if (!tracer->diagonals.is_mutual) {
        while (stretch.first < stretch.end && limit_of(all, stretch.first) < 0) stretch.first++;
        while (stretch.first < stretch.end && limit_of(all, stretch.end - 1) < 0) stretch.end--;
    }
    if (stretch.first == stretch.end || !load_side(all, rows, all->task.asked, &stretch, 1)) return;
    fetch_limits(all, rows, &tracer->columns);
    if (tracer->diagonals.is_mutual) fetch_limits(all, &tracer->columns, rows);
    for (size_t block = 0; block * SKIMMED_ROWS < rows->steps; block++) {
        tracer->least_deviations[block] = least_in_block(rows->side.deviations, block);
        tracer->least_bars[block] = least_in_block(rows->side.bars, block);
    }
    trace_matrix(tracer);
    pass_on(tracer, rows);
    if (tracer->diagonals.is_mutual) pass_on(tracer, &tracer->columns);
}

static size_t lanes_in(const Matrix *matrix, int64_t panel) {
    return (size_t)MIN(kernels->double_lanes, matrix->others.count - panel * kernels->double_lanes);
}

static void compare_turns(void *argument) {
    Matrix *matrix = argument;
    Comparison *all = &matrix->all;
    Tracer tracer = {.all = all};
    Arena arena = {0};
    lay_out_tracer(&tracer, matrix, &arena);
    void *memory = job_allocate(&all->job, arena_bytes(&arena));
    if (!memory) return;
    arena = arena_in(memory);
    lay_out_tracer(&tracer, matrix, &arena);
    int64_t panel = 0, loaded = -1;
    for (int64_t item, end; job_take(&all->job, matrix->turn, &item, &end);)
        for (; item < end && !job_stopped(&all->job); item++) {
            while (item >= matrix->first_item[panel + 1]) panel++;
            if (panel != loaded && !load_side(all, &tracer.columns, all->task.others,
                                              matrix->others.each + panel * kernels->double_lanes,
                                              lanes_in(matrix, panel)))
                break;
            loaded = panel;
            int64_t stretch = matrix->first_asked[panel] + item - matrix->first_item[panel];
            compare_stretch(&tracer, matrix->asked.each[stretch]);
        }
    free(memory);
}

/* Both ends of what a panel meets only ever move forward. */
static void list_items(Matrix *matrix) {
    const dumpy_line *line = matrix->all.line;
    const dumpy_join *task = &matrix->all.task;
    const Stretch *asked = matrix->asked.each;
    int64_t first = 0, end = 0, reach = task->is_rough ? task->reach : INT64_MAX / 2;
    matrix->first_item[0] = 0;
    for (int64_t panel = 0; panel < matrix->panels; panel++) {
        const Stretch *lanes = matrix->others.each + panel * kernels->double_lanes;
        int64_t left = task->others.positions[lanes->first];
        int64_t right = task->others.positions[lanes[lanes_in(matrix, panel) - 1].end - 1];
        int64_t low = left - reach, high = right + (task->direction == DUMPY_ANY_OTHER) * reach;
        if (task->within_rows) {
            low = MAX(low, line->first[line_row_at(line, left)]);
            high = MIN(high, line->first[line_row_at(line, right) + 1] - 1);
        }
        while (first < matrix->asked.count && task->asked.positions[asked[first].end - 1] < low)
            first++;
        while (end < matrix->asked.count && task->asked.positions[asked[end].first] <= high) end++;
        matrix->first_asked[panel] = first;
        matrix->first_item[panel + 1] = matrix->first_item[panel] + MAX(end - first, 0);
    }
}

static int64_t extent_of(dumpy_windows windows) {
    return windows.positions[windows.count - 1] - windows.positions[0] + 1;
}

static void choose_sizes(Matrix *matrix) {
    const dumpy_join *task = &matrix->all.task;
    int64_t length = matrix->all.line->length, lanes = kernels->double_lanes;
    int64_t steps = MAX(USUAL_STEPS, STEPS_A_LENGTH * length), covered = extent_of(task->others);
    int64_t asked_steps = ASKED_STEPS_A_STEP * steps;
    if (task->is_rough) {
        covered = MIN(covered, task->reach);
        asked_steps = MIN(asked_steps, MAX(task->reach, FEWEST_STEPS));
    }
    matrix->other_steps = MIN(steps, MAX((covered + lanes - 1) / lanes, FEWEST_STEPS));
    matrix->asked_steps = MIN(asked_steps, extent_of(task->asked));
    matrix->all.rounding = PAIR_ROUNDINGS * 0x1p-53 * (double)(length + matrix->other_steps) *
                           (double)(length + MAX(matrix->asked_steps, matrix->other_steps));
}

static bool find_origins(Comparison *all) {
    const dumpy_line *line = all->line;
    all->origins = job_allocate(&all->job, line->channel_count * sizeof *all->origins);
    for (uint32_t i = 0; all->origins && i < line->channel_count; i++)
        read_values(&all->job, &line->table, spot_at(line, all->task.asked.positions[0], i), 1,
                    all->origins + i);
    return all->job.status == DUMPY_OK;
}

static void compare(Matrix *matrix) {
    Comparison *all = &matrix->all;
    Job *job = &all->job;
    int64_t length = all->line->length;
    choose_sizes(matrix);
    /* Where stepping over the windows that are left out costs as much as beginning anew. */
    int64_t asked_stride = length / 4 + 1,
            other_stride = MIN((int64_t)(2 * sqrt((double)length)), length);
    matrix->asked = cut_into_stretches(all, all->task.asked, matrix->asked_steps, asked_stride);
    matrix->others = cut_into_stretches(all, all->task.others, matrix->other_steps, other_stride);
    matrix->panels = (matrix->others.count + kernels->double_lanes - 1) / kernels->double_lanes;
    matrix->first_asked = job_allocate(job, (size_t)(2 * matrix->panels + 1) * sizeof(int64_t));
    if (job->status != DUMPY_OK) return;
    matrix->first_item = matrix->first_asked + matrix->panels;
    list_items(matrix);
    int64_t items = matrix->first_item[matrix->panels];
    matrix->turn = MIN(items / (job->host->threads * TURNS_A_THREAD), items / matrix->panels) + 1;
    job->share = 1;
    job_run(job, items, compare_turns, matrix);
    job->share_before = 1;
    job->share = 0;
}

int dumpy_compare_all(dumpy_host *host, const dumpy_line *line, const dumpy_join *comparison,
                      double *distances, int64_t *neighbours) {
    Matrix matrix = {
        .all = {.line = line, .task = *comparison, .highs = distances, .neighbours = neighbours}};
    Comparison *all = &matrix.all;
    job_start(&all->job, host);
    all->job.share = 0;
    if (start_nearest(all) && comparison->asked.count && comparison->others.count &&
        find_origins(all))
        compare(&matrix);
    finish_nearest(all);
    free(all->origins);
    free(matrix.asked.each);
    free(matrix.others.each);
    free(matrix.first_asked);
    return all->job.status;
}
