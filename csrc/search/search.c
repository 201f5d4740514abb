/* Shares a search out among threads.
 *
 * Queries go in waves. First each *leads*: one thread prepares it and visits its nearest leaves,
 * which often finishes it, and otherwise gives it tight limits. Then all threads *sweep* what is
 * left, leaf by leaf (or stretch by stretch of a scan), for every unfinished query at once, so that
 * each piece of the data comes from memory once a wave. Only one wave's state is held at a time. */
#include "scan/strips.h"

#include <math.h>
#include <stdlib.h>

enum {
    MOST_IN_A_WAVE = 1024,
    SAMPLED_ONE_IN = 16,
    WAVE_BYTES = 1 << 25,
    LIKELY_WITHIN_RADIUS = 1 << 11 /* windows; a guess, which costs a pass if it is wrong */
};

typedef struct {
    Search search;
    Inputs inputs;
    Query *queries;
    int64_t first, count; /* of this wave */
    dumpy_answer seeds;   /* of this pass's queries; no columns if there are none */
    int64_t budget;
    int64_t scan_first, stretch, scan_stretches;
} Wave;

/* Field by field, since the queues are large and need no clearing. */
static void start_worker(Worker *worker, Search *search) {
    worker->search = search;
    worker->counts = (dumpy_counts){0};
    worker->typical_bytes = (uint32_t)MIN(record_bytes(search->source->length, false), 1100);
    worker->queue.count = worker->run_count = worker->candidate_count = worker->twin_tries = 0;
    worker->outlined.count = worker->unlikely_count = worker->wary_queues = 0;
    worker->word_queue.added = worker->word_queue.sifted = 0;
    worker->requested_rows = 0;
    worker->values = NULL;
    worker->warping = NULL;
    worker->tile = NULL;
    worker->strip = NULL;
    worker->nearest_offered = FARTHEST_HIT;
    worker->seen = NULL;
    worker->twins = NULL;
    worker->last_distance = NAN;
    worker->best_in_row = FARTHEST_HIT;
}

static void turn_to(Worker *worker, Query *query, uint32_t queue_limit) {
    worker->query = query;
    worker->limits = limits_for(worker->search, query, query->hits.kth_distance);
    worker->queue_limit = queue_limit;
    worker->last_wanted = FARTHEST_HIT;
}

static void stop_worker(Worker *worker) {
    Search *search = worker->search;
    const dumpy_counts *own = &worker->counts;
    pthread_mutex_lock(&search->counts_mutex);
    if (search->counts.leaves == 0) search->counts.first_leaf = own->first_leaf;
    search->counts.leaves += own->leaves;
    search->counts.after_leaves += own->after_leaves;
    search->counts.after_blocks += own->after_blocks;
    search->counts.after_summaries += own->after_summaries;
    search->counts.after_keogh += own->after_keogh;
    search->counts.after_improved += own->after_improved;
    search->counts.exact += own->exact;
    pthread_mutex_unlock(&search->counts_mutex);
    free(worker->values);
    free(worker->warping);
    free(worker->tile);
    free(worker->strip);
    free(worker->twins);
}

/* Whether the sweep's reach is a share of the lead's k-th distance, not of the falling one. What it
 * covers is then the same in any order, so threads and batches can share it and change no answer.
 */
static bool fixes_reach(const Search *search) {
    const dumpy_request *request = &search->request;
    return search->index && request->reach < 1 && request->epsilon == 0 && !request->leaves &&
           search->metric->bounded_by_sketches && !has_windows(search->source);
}

static void lead(void *argument) {
    Wave *wave = argument;
    Search *search = &wave->search;
    Worker worker;
    start_worker(&worker, search);
    for (int64_t i, end; job_take(&search->job, 1, &i, &end);) {
        Query *query = wave->queries + i;
        if (!prepare_query(search, query, &wave->inputs, wave->first + i)) break;
        turn_to(&worker, query, 2);
        if (wave->seeds.columns) apply_seeds(&worker, &wave->seeds, wave->count, i);
        if (!search->index) continue;
        /* The entries that wait outside the tree count towards k before more leaves do. */
        if (search->request.leaves) {
            scan(&worker, wave->scan_first, search->scan_end);
            visit_side_runs(&worker);
            visit_routed_leaves(&worker);
        } else {
            visit_nearest_leaves(&worker, wave->budget);
            scan(&worker, wave->scan_first, search->scan_end);
        }
        finish_queued(&worker);
        if (fixes_reach(search)) query->lead_distance = query->hits.kth_distance;
    }
    stop_worker(&worker);
}

/* A scan of windows first takes stretches from all over the table, so that its limit is tight early
 * wherever the matches are. The rest follow in the file's order. */
static void scan_turn(Worker *worker, const Wave *wave, int64_t turn) {
    int64_t stretch = turn, sampled = (wave->scan_stretches + SAMPLED_ONE_IN - 1) / SAMPLED_ONE_IN;
    if (uses_strips(&wave->search))
        stretch = turn < sampled ? turn * SAMPLED_ONE_IN
                                 : turn - sampled + (turn - sampled) / (SAMPLED_ONE_IN - 1) + 1;
    scan(worker, stretch * wave->stretch,
         MIN((stretch + 1) * wave->stretch, wave->search.scan_end));
}

/* With a fixed reach, a lone query must test a leaf just as `sweep_leaves` does. */
static void sweep_leaf(Worker *worker, Ranked leaf) {
    if (fixes_reach(worker->search) ? leaf.bound <= current_limits(worker)->box
                                    : leaf_in_reach(worker, leaf.number))
        visit_leaf(worker, leaf.number, false);
}

static void sweep_one(void *argument) {
    Wave *wave = argument;
    Worker worker;
    start_worker(&worker, &wave->search);
    turn_to(&worker, wave->queries, QUEUED_BLOCKS);
    for (int64_t i, end; job_take(&wave->search.job, 1, &i, &end);) {
        if (!wave->search.index)
            scan_turn(&worker, wave, i);
        else
            sweep_leaf(&worker, wave->queries->leaves_left[i]);
    }
    finish_queued(&worker);
    stop_worker(&worker);
}

static void sweep_alone(Wave *wave, bool may_share) {
    Search *search = &wave->search;
    int64_t leaves = wave->queries->leaves_left_count;
    int64_t entries = leaves * search->index->entries / search->index->leaves;
    sort_leaves_left(wave->queries);
    job_run_on(&search->job, 1 + may_share * entries / search->metric->entries_for_a_helper, leaves,
               sweep_one, wave);
}

static void sweep_leaves(Worker *worker, Query *query, uint32_t first, uint32_t end) {
    while (first < end && isnan(query->leaf_bounds[first])) first++;
    if (first == end) return;
    turn_to(worker, query, QUEUED_BLOCKS);
    /* The lead has tried each leaf's SAX words; their table would now have to come from memory. */
    for (uint32_t leaf = first; leaf < end; leaf++)
        if (query->leaf_bounds[leaf] <= worker->limits.box) visit_leaf(worker, leaf, false);
    finish_queued(worker);
}

static void sweep_many(void *argument) {
    Wave *wave = argument;
    Search *search = &wave->search;
    Worker worker;
    start_worker(&worker, search);
    for (int64_t first, end;
         job_take(&search->job, search->index ? wave->stretch : 1, &first, &end);)
        for (int64_t i = 0; i < wave->count && (i % 16 || !job_stopped(&search->job)); i++) {
            Query *query = wave->queries + i;
            if (!search->index) {
                turn_to(&worker, query, QUEUED_BLOCKS);
                scan_turn(&worker, wave, first);
                finish_queued(&worker);
            } else if (query->unfinished) {
                sweep_leaves(&worker, query, (uint32_t)first, (uint32_t)end);
            }
        }
    stop_worker(&worker);
}

static void scan_each(void *argument) {
    Wave *wave = argument;
    Search *search = &wave->search;
    Worker worker;
    start_worker(&worker, search);
    for (int64_t i, end; job_take(&search->job, 1, &i, &end);) {
        turn_to(&worker, wave->queries + i, QUEUED_BLOCKS);
        for (int64_t turn = 0; turn < wave->scan_stretches && !job_stopped(&search->job); turn++)
            scan_turn(&worker, wave, turn);
        finish_queued(&worker);
    }
    stop_worker(&worker);
}

/* An approximate answer depends on the order of the visits. */
static bool is_approximate(const Search *search) {
    const dumpy_request *request = &search->request;
    return search->index && (request->epsilon > 0 || request->reach < 1 || request->leaves);
}

/* `share` is the wave's part of the whole call. */
static void visit_all(Wave *wave, double share) {
    Search *search = &wave->search;
    const Metric *metric = search->metric;
    Job *job = &search->job;
    bool alone = wave->count == 1;
    bool approximate = is_approximate(search); /* and so is shared out later */
    bool has_the_cores = alone && search->index && is_sole_caller();
    if (fixes_reach(search))
        wave->budget = metric->lead_alone;
    else if (!alone)
        wave->budget = approximate ? INT64_MAX : metric->lead_in_a_wave;
    else if (approximate)
        wave->budget = metric->lead_alone_if_approximate;
    else
        wave->budget = has_the_cores ? metric->lead_alone : metric->lead_in_a_crowd;

    job->share_before += job->share;
    job->share = !search->index ? 0 : wave->budget == INT64_MAX ? share : share / 8;
    /* The radii of stored queries do the job of seeds. */
    if (!wave->inputs.origins && wants_seeds(search) && !wave->queries->hits.settled)
        find_seeds(search,
                   (Inputs){wave->inputs.values, wave->inputs.is_double, wave->first, wave->count,
                            true, NULL},
                   &wave->seeds);
    job_run(job, wave->count, lead, wave);
    free(wave->seeds.columns);
    wave->seeds = (dumpy_answer){0};
    job->share_before += job->share;
    job->share = share - job->share;
    if (job->status != DUMPY_OK) return;

    bool unfinished = false;
    for (int64_t i = 0; i < wave->count; i++) unfinished |= wave->queries[i].unfinished;
    if (search->index && !unfinished) return;
    if (alone && search->index)
        sweep_alone(wave, has_the_cores || !fixes_reach(search));
    else if (alone)
        job_run(job, wave->scan_stretches, sweep_one, wave);
    else if (!metric->sweeps_together && !uses_strips(search))
        job_run(job, wave->count, scan_each, wave);
    else
        job_run(job, search->index ? search->index->leaves : wave->scan_stretches, sweep_many,
                wave);
}

typedef struct {
    Search *search;
    Query *query;
    const dumpy_span *spans;
} Rescan;

static void rescan_turns(void *argument) {
    Rescan *rescan = argument;
    Worker worker;
    start_worker(&worker, rescan->search);
    turn_to(&worker, rescan->query, QUEUED_BLOCKS);
    for (int64_t i, end; job_take(&rescan->search->job, 1, &i, &end);)
        scan_strips(&worker, rescan->spans[i]);
    stop_worker(&worker);
}

void scan_spans(Search *search, Query *query, const dumpy_span *spans, size_t count) {
    Job *job = &search->job;
    job->share_before += job->share;
    job->share = 0;
    if (count) job_run(job, (int64_t)count, rescan_turns, &(Rescan){search, query, spans});
}

static void run_pass(Wave *wave, double share) {
    Job *job = &wave->search.job;
    visit_all(wave, share);
    for (Query *query = wave->queries; query < wave->queries + wave->count; query++) {
        settle_deferred(&wave->search, query);
        free(query->memory);
        query->memory = NULL;
        if (job->status == DUMPY_OK && !hits_finish(&query->hits))
            job_fail(job, DUMPY_NO_MEMORY, 0);
    }
}

/* Gives a query that ran out of room all of it, for as many passes as it needs. A pass can build
 * only on exact matches, so an approximate search starts again as an exact one. */
static void finish_alone(Wave *wave, int64_t number) {
    Search *search = &wave->search;
    Query *queries = wave->queries;
    int64_t first = wave->first, count = wave->count;
    dumpy_request asked = search->request;
    Hits *hits = &queries[number].hits;
    if (is_approximate(search)) hits->kept.count = 0;
    search->request.epsilon = 0;
    search->request.reach = search->request.sketch_reach = 1;
    search->request.leaves = 0;
    wave->queries += number;
    wave->first += number;
    wave->count = 1;
    while (hits->overflowed && search->job.status == DUMPY_OK)
        if (hits_resume(hits, (size_t)asked.kept_windows))
            run_pass(wave, 0);
        else
            job_fail(&search->job, DUMPY_NO_MEMORY, 0);
    wave->queries = queries;
    wave->first = first;
    wave->count = count;
    search->request = asked;
}

/* Adds each query's matches to `found`, and how many there are by then to `ends`. Returns whether
 * any query ran out of room. */
static bool run_wave(Wave *wave, double share, HitList *found, int64_t *ends) {
    Search *search = &wave->search;
    size_t room = (size_t)(search->request.kept_windows / wave->count);
    for (int64_t i = 0; i < wave->count; i++) {
        wave->queries[i] = (Query){0};
        hits_start(&wave->queries[i].hits, &search->request, room);
    }
    run_pass(wave, share);
    bool overflowed = false;
    for (int64_t i = 0; i < wave->count; i++) {
        Hits *hits = &wave->queries[i].hits;
        overflowed |= hits->overflowed;
        if (hits->overflowed) finish_alone(wave, i);
        if (search->job.status == DUMPY_OK && !hit_list_move(found, &hits->kept))
            job_fail(&search->job, DUMPY_NO_MEMORY, 0);
        ends[i] = (int64_t)found->count;
        hits_free(hits);
    }
    return overflowed;
}

static void plan_waves(Wave *wave) {
    Search *search = &wave->search;
    const dumpy_index *index = search->index;
    search->scan_end =
        search->scope->only_rows ? search->scope->only_count : entry_count(search->source);
    wave->scan_first = index ? index->entries : 0;
    /* Small leaves are swept several at a time, about as many entries as a second-level cache
     * holds. */
    wave->stretch = index ? MAX(1, 4096 * (int64_t)index->leaves / MAX(index->entries, 1))
                          : scan_stretch(search);
    wave->scan_stretches = (search->scan_end + wave->stretch - 1) / wave->stretch;
}

/* Each of k windows hides fewer than 4 spans of others, and pruning lags by a quarter. An
 * approximate query is given all that it can need, lest its answer depend on the batch. */
static int64_t room_for_a_query(const Search *search) {
    const dumpy_request *request = &search->request;
    double windows = (double)entry_count(search->source) * search->source->windows_per_entry;
    double room = fmin(5 * (double)request->k * (double)request->exclusion, windows) + 8;
    if (isfinite(request->radius) && !is_approximate(search))
        room = fmin(room, LIKELY_WITHIN_RADIUS);
    return (int64_t)room;
}

static int64_t wave_size(const Search *search, int64_t count) {
    if (!search->metric->sweeps_together && count < search->job.host->threads) return 1;
    int64_t size = WAVE_BYTES / (int64_t)query_bytes(search);
    if (search->request.exclusion > 1)
        size = MIN(size, search->request.kept_windows / room_for_a_query(search));
    return MAX(MIN(MIN(size, count), MOST_IN_A_WAVE), 1);
}

/* Adds the hits' columns after the `offsets` that the answer holds. */
static void collect(Job *job, const HitList *found, int64_t offsets, dumpy_answer *answer) {
    size_t count = found->count;
    int64_t *columns = realloc(answer->columns, ((size_t)offsets + 4 * count) * sizeof *columns);
    if (!columns) {
        job_fail(job, DUMPY_NO_MEMORY, 0);
        return;
    }
    answer->columns = columns;
    answer->hits = (int64_t)count;
    int64_t *out = columns + offsets;
    for (size_t at = 0; at < count; at++) {
        const Hit *hit = found->hits + at;
        out[at] = hit->id;
        out[count + at] = hit->row;
        out[2 * count + at] = hit->start;
        memcpy(out + 3 * count + at, &hit->distance, sizeof hit->distance);
    }
}

int search_inputs(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                  Inputs inputs, dumpy_answer *answer) {
    int64_t count = inputs.count;
    /* An index bounds only the comparison that its column is stored for. */
    dumpy_comparison indexed = scope->source->table.normalized ? DUMPY_NORMALIZED : DUMPY_RAW;
    Wave wave = {
        .search = {.scope = scope,
                   .source = scope->source,
                   .index = request->comparison == indexed ? scope->index : NULL,
                   .request = *request,
                   .origins = inputs.origins && !inputs.origins->table ? inputs.origins : NULL,
                   .skips_blurred = inputs.are_for_seeds,
                   .counts_mutex = PTHREAD_MUTEX_INITIALIZER},
        .inputs = inputs,
        .first = inputs.first};
    Search *search = &wave.search;
    Job *job = &search->job;
    search->metric = metric_of(search);
    job_start(job, host);
    if (!search->index) search->request.epsilon = 0; /* a scan is always exact */
    plan_waves(&wave);
    job->share = 0;
    int64_t size = wave_size(search, count);
    HitList found = {0};
    wave.queries = job_allocate(job, (size_t)size * sizeof(Query));
    int64_t *offsets = answer->columns = job_allocate(job, (size_t)(count + 1) * sizeof(int64_t));
    if (offsets) offsets[0] = 0;
    for (int64_t done = 0; done < count && job->status == DUMPY_OK;
         done += wave.count, wave.first += wave.count) {
        int64_t left = count - done, waves = (left + size - 1) / size;
        wave.count = (left + waves - 1) / waves;
        if (run_wave(&wave, (double)wave.count / (double)count, &found, offsets + done + 1))
            size = MAX(size / 8, 1);
    }
    free(wave.queries);
    if (job->status == DUMPY_OK) collect(job, &found, count + 1, answer);
    free(found.hits);
    if (job->status != DUMPY_OK) free(answer->columns), answer->columns = NULL;
    answer->counts = search->counts;
    return job->status;
}

int dumpy_search(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                 const void *input, int is_double, int64_t count, dumpy_answer *answer) {
    Inputs inputs = {.values = input, .is_double = is_double, .count = count};
    return search_inputs(host, scope, request, inputs, answer);
}

int dumpy_search_from(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                      const dumpy_origins *origins, dumpy_answer *answer) {
    Inputs inputs = {.count = origins->count, .origins = origins};
    return search_inputs(host, scope, request, inputs, answer);
}
