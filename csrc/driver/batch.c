/* Shares a batch of queries out among threads, in two phases.
 *
 * In a query's *serial phase*, one thread prepares it and visits its nearest leaves, which often
 * finishes it, and otherwise gives it tight limits. In the *parallel phase*, all threads go through
 * what is left, leaf by leaf (or stretch by stretch of a scan), for every unfinished query at once,
 * so that each piece of the data comes from memory once a batch.
 *
 * For example, of 100 queries on 2,000 leaves, each may visit 2 leaves in its serial phase and rule
 * out 1,900. A thread of the parallel phase then takes leaf 0, searches it for the 5 or so queries
 * that have not ruled it out, and takes the next leaf that no other thread has.
 *
 * The two phases make a *pass*. A query whose hits outgrow their room takes further passes
 * alone. */
#include "driver/batch.h"

#include <math.h>
#include <stdlib.h>

#include "scan/peaks.h"
#include "scan/scan.h"
#include "scan/seeds.h"
#include "scan/strips.h"
#include "search/leaf.h"
#include "search/leaf_order.h"

enum {
    MOST_IN_A_BATCH = 1024,
    SAMPLED_ONE_IN = 16,
    BATCH_BYTES = 1 << 25,
    LIKELY_WITHIN_RADIUS = 1 << 11 /* windows; a guess, which costs a pass if it is wrong */
};

/* One pass of a batch, as its threads share it. */
typedef struct {
    const Batch *batch;
    int64_t serial_budget; /* entries whose summaries a query tests in its serial phase */
    int64_t stretch;       /* what a thread takes at a time: leaves, or else entries of a scan */
    int64_t stretches;     /* in a scan */
} Pass;

/* Whether the search may miss a match. Its answer then depends on the order of the visits. */
static bool is_approximate(const Search *search) {
    const dumpy_request *request = &search->request;
    return search->index && (request->epsilon > 0 || request->prune_factor < 1 || request->leaves);
}

/* Whether the prune factor applies to the k-th distance as the serial phase left it, rather than to
 * the falling one. The parallel phase then covers the same entries in any order, so that threads
 * and batches change no approximate answer. */
static bool freezes_pruning_distance(const Search *search) {
    const dumpy_request *request = &search->request;
    return search->index && request->prune_factor < 1 && request->epsilon == 0 &&
           !request->leaves && search->metric->bounded_by_sketches && !has_windows(search->source);
}

/* One thread's part of the serial phase. For each query that it takes, it prepares the query and,
 * with an index, visits its nearest leaves and scans the entries that have no summaries yet. */
static void serial_phase(void *argument) {
    const Pass *pass = argument;
    const Batch *batch = pass->batch;
    const Search *search = batch->search;
    Worker worker;
    start_worker(&worker, search);
    for (int64_t i, end; job_take(search->job, 1, &i, &end);) {
        Query *query = batch->queries + i;
        if (!prepare_query(search, query, &batch->inputs, batch->inputs.first + i)) break;
        switch_to_query(&worker, query, 2);
        if (batch->seeds.columns) apply_seeds(&worker, &batch->seeds, batch->inputs.count, i);
        if (!search->index) continue;
        /* The entries that wait outside the tree count towards k before more leaves do. */
        if (search->request.leaves) {
            scan(&worker, search->index->entries, search->scan_end);
            visit_side_runs(&worker);
            visit_routed_leaves(&worker);
        } else {
            visit_nearest_leaves(&worker, pass->serial_budget);
            scan(&worker, search->index->entries, search->scan_end);
        }
        finish_queued(&worker);
        if (freezes_pruning_distance(search)) query->frozen_distance = query->hits.kth_distance;
    }
    stop_worker(&worker);
}

/* Scans the `n`-th stretch. A scan of strips first takes stretches from all over the table, so that
 * its limit is tight early wherever the matches are. The rest follow in the file's order. */
static void scan_nth_stretch(Worker *worker, const Pass *pass, int64_t n) {
    int64_t stretch = n, sampled = (pass->stretches + SAMPLED_ONE_IN - 1) / SAMPLED_ONE_IN;
    if (uses_strips(worker->search))
        stretch = n < sampled ? n * SAMPLED_ONE_IN
                              : n - sampled + (n - sampled) / (SAMPLED_ONE_IN - 1) + 1;
    scan(worker, stretch * pass->stretch,
         MIN((stretch + 1) * pass->stretch, worker->search->scan_end));
}

/* Visits a leaf for a lone query if it is still within the limit. With a frozen pruning distance,
 * the test must be the one that `visit_leaf_range` makes for a batch. */
static void visit_if_within_limit(Worker *worker, Ranked leaf) {
    if (freezes_pruning_distance(worker->search) ? leaf.bound <= current_limits(worker)->box
                                                 : leaf_within_limit(worker, leaf.number))
        visit_leaf(worker, leaf.number, false);
}

/* One thread's part of a lone query's parallel phase: it takes leaves, or stretches of a scan. */
static void parallel_phase_of_one(void *argument) {
    const Pass *pass = argument;
    const Search *search = pass->batch->search;
    Query *query = pass->batch->queries;
    Worker worker;
    start_worker(&worker, search);
    switch_to_query(&worker, query, QUEUED_BLOCKS);
    for (int64_t i, end; job_take(search->job, 1, &i, &end);) {
        if (!search->index)
            scan_nth_stretch(&worker, pass, i);
        else
            visit_if_within_limit(&worker, query->leaves_left[i]);
    }
    finish_queued(&worker);
    stop_worker(&worker);
}

/* Visits the leaves that a lone query has left, the nearest first. If it `may_share`, helpers join
 * in, as many as the leaves are worth. */
static void visit_leaves_left(Pass *pass, bool may_share) {
    const Search *search = pass->batch->search;
    int64_t leaves = pass->batch->queries->leaves_left_count;
    int64_t entries = leaves * search->index->entries / search->index->leaves;
    sort_leaves_left(pass->batch->queries);
    job_run_on(search->job, 1 + may_share * entries / search->metric->entries_for_a_helper, leaves,
               parallel_phase_of_one, pass);
}

/* Visits those of the leaves from `first` up to `end` that a query still needs. */
static void visit_leaf_range(Worker *worker, Query *query, uint32_t first, uint32_t end) {
    while (first < end && isnan(query->leaf_bounds[first])) first++;
    if (first == end) return;
    switch_to_query(worker, query, QUEUED_BLOCKS);
    /* The serial phase has tried each leaf's SAX words, whose table has since left the cache. */
    for (uint32_t leaf = first; leaf < end; leaf++)
        if (query->leaf_bounds[leaf] <= worker->limits.box) visit_leaf(worker, leaf, false);
    finish_queued(worker);
}

/* One thread's part of a batch's parallel phase: it takes a stretch of the leaves or of the scan at
 * a time, and searches that for every query. */
static void parallel_phase_by_stretch(void *argument) {
    const Pass *pass = argument;
    const Batch *batch = pass->batch;
    const Search *search = batch->search;
    Worker worker;
    start_worker(&worker, search);
    for (int64_t first, end;
         job_take(search->job, search->index ? pass->stretch : 1, &first, &end);)
        for (int64_t i = 0; i < batch->inputs.count && (i % 16 || !job_stopped(search->job)); i++) {
            Query *query = batch->queries + i;
            if (!search->index) {
                switch_to_query(&worker, query, QUEUED_BLOCKS);
                scan_nth_stretch(&worker, pass, first);
                finish_queued(&worker);
            } else if (query->unfinished) {
                visit_leaf_range(&worker, query, (uint32_t)first, (uint32_t)end);
            }
        }
    stop_worker(&worker);
}

/* One thread's part of a batch's scan, the other way round: it takes a query at a time, and scans
 * every stretch for that. */
static void parallel_phase_by_query(void *argument) {
    const Pass *pass = argument;
    const Search *search = pass->batch->search;
    Worker worker;
    start_worker(&worker, search);
    for (int64_t i, end; job_take(search->job, 1, &i, &end);) {
        switch_to_query(&worker, pass->batch->queries + i, QUEUED_BLOCKS);
        for (int64_t n = 0; n < pass->stretches && !job_stopped(search->job); n++)
            scan_nth_stretch(&worker, pass, n);
        finish_queued(&worker);
    }
    stop_worker(&worker);
}

/* Returns how many entries' summaries each query may test in its serial phase. An approximate
 * answer depends on the order of the visits, and so is shared out later or never. */
static int64_t serial_budget(const Search *search, bool alone, bool has_the_cores) {
    const Metric *metric = search->metric;
    if (freezes_pruning_distance(search)) return metric->serial_budget_alone;
    if (is_approximate(search)) return alone ? metric->serial_budget_if_approximate : INT64_MAX;
    if (!alone) return metric->serial_budget_in_batch;
    return has_the_cores ? metric->serial_budget_alone : metric->serial_budget_if_busy;
}

/* Returns what a thread of the parallel phase takes at a time. Small leaves go several together,
 * with about as many entries as a second-level cache holds. */
static int64_t stretch_for(const Search *search) {
    const dumpy_index *index = search->index;
    if (!index) return scan_stretch(search);
    return MAX(1, 4096 * (int64_t)index->leaves / MAX(index->entries, 1));
}

/* Runs the serial phase and then the parallel one. `share` is their part of the call's progress. */
static void run_phases(const Batch *batch, double share) {
    const Search *search = batch->search;
    Job *job = search->job;
    int64_t count = batch->inputs.count, stretch = stretch_for(search);
    bool alone = count == 1, has_the_cores = alone && search->index && is_sole_caller();
    Pass pass = {batch, serial_budget(search, alone, has_the_cores), stretch,
                 (search->scan_end + stretch - 1) / stretch};

    double serial_share = !search->index ? 0 : pass.serial_budget == INT64_MAX ? share : share / 8;
    job_begin_phase(job, serial_share);
    job_run(job, count, serial_phase, &pass);
    job_begin_phase(job, share - serial_share);
    if (job->status != DUMPY_OK) return;

    bool unfinished = false;
    for (int64_t i = 0; i < count; i++) unfinished |= batch->queries[i].unfinished;
    if (search->index && !unfinished) return;
    if (alone && search->index)
        visit_leaves_left(&pass, has_the_cores || !freezes_pruning_distance(search));
    else if (alone)
        job_run(job, pass.stretches, parallel_phase_of_one, &pass);
    else if (!search->metric->batch_reads_together && !uses_strips(search))
        job_run(job, count, parallel_phase_by_query, &pass);
    else
        job_run(job, search->index ? search->index->leaves : pass.stretches,
                parallel_phase_by_stretch, &pass);
}

/* Runs both phases, and leaves each query's matches in its hits, the nearest first. */
static void run_pass(const Batch *batch, double share) {
    Job *job = batch->search->job;
    run_phases(batch, share);
    for (Query *query = batch->queries; query < batch->queries + batch->inputs.count; query++) {
        settle_deferred(batch->search, query);
        free(query->memory);
        query->memory = NULL;
        if (job->status == DUMPY_OK && !hits_finish(&query->hits))
            job_fail(job, DUMPY_NO_MEMORY, 0);
    }
}

/* Returns a copy of a search without its approximation. */
static Search made_exact(const Search *search) {
    Search exact = *search;
    exact.request.epsilon = 0;
    exact.request.prune_factor = exact.request.sketch_prune_factor = 1;
    exact.request.leaves = 0;
    return exact;
}

/* Finishes a query that ran out of room, by giving it all the room for as many passes as it needs.
 * A pass can build only on exact matches, so an approximate search starts again as an exact one. */
static void finish_alone(const Batch *batch, int64_t number) {
    Search exact = made_exact(batch->search);
    Batch alone = {&exact, batch->inputs, .queries = batch->queries + number};
    alone.inputs.first += number;
    alone.inputs.count = 1;
    Hits *hits = &alone.queries->hits;
    if (is_approximate(batch->search)) hits->kept.count = 0;
    while (hits->overflowed && exact.job->status == DUMPY_OK)
        if (hits_resume(hits, (size_t)exact.request.kept_windows))
            run_pass(&alone, 0);
        else
            job_fail(exact.job, DUMPY_NO_MEMORY, 0);
}

bool run_batch(const Batch *batch, double share, HitList *found, int64_t *ends) {
    const Search *search = batch->search;
    size_t room = (size_t)(search->request.kept_windows / batch->inputs.count);
    for (int64_t i = 0; i < batch->inputs.count; i++) {
        batch->queries[i] = (Query){0};
        hits_start(&batch->queries[i].hits, &search->request, room);
    }
    run_pass(batch, share);
    bool overflowed = false;
    for (int64_t i = 0; i < batch->inputs.count; i++) {
        Hits *hits = &batch->queries[i].hits;
        overflowed |= hits->overflowed;
        if (hits->overflowed) finish_alone(batch, i);
        if (search->job->status == DUMPY_OK && !hit_list_move(found, &hits->kept))
            job_fail(search->job, DUMPY_NO_MEMORY, 0);
        ends[i] = (int64_t)found->count;
        hits_free(hits);
    }
    return overflowed;
}

/* Returns how many windows a query is likely to keep under an exclusion span. Each of k windows
 * hides fewer than 4 spans of others, and pruning lags by a quarter. An approximate query is given
 * all that it can need, lest its answer depend on the batch. */
static int64_t room_for_a_query(const Search *search) {
    const dumpy_request *request = &search->request;
    double windows = (double)entry_count(search->source) * search->source->windows_per_entry;
    double room = fmin(5 * (double)request->k * (double)request->exclusion, windows) + 8;
    if (isfinite(request->radius) && !is_approximate(search))
        room = fmin(room, LIKELY_WITHIN_RADIUS);
    return (int64_t)room;
}

int64_t batch_size(const Search *search, int64_t count) {
    if (!search->metric->batch_reads_together && count < search->job->host->threads) return 1;
    int64_t size = BATCH_BYTES / (int64_t)query_bytes(search);
    if (search->request.exclusion > 1)
        size = MIN(size, search->request.kept_windows / room_for_a_query(search));
    return MAX(MIN(MIN(size, count), MOST_IN_A_BATCH), 1);
}
