/* The entry points of a search. A call's queries are cut into batches, and their hits gathered into
 * one answer.
 *
 * The layers below are batch.c, which shares the work among threads; scan/, which walks the series
 * file; and search/, which walks the index and turns candidates into hits. */
#include <stdlib.h>

#include "driver/batch.h"
#include "scan/seeds.h"

/* Writes the hits to the answer as columns, after the `offsets` values that it holds already. */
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

/* Why a search is run. */
typedef enum { FOR_AN_ANSWER, FOR_SEEDS } Purpose;

static int search_inputs(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                         Inputs inputs, Purpose purpose, dumpy_answer *answer);

/* Returns the seeds of some queries, found by a search of their own; no columns if none are wanted.
 * Stored queries want none, as their radii do that job. */
static dumpy_answer find_seeds(const Search *search, Inputs inputs) {
    dumpy_answer seeds = {0};
    if (inputs.stored_queries || !wants_seeds(search)) return seeds;
    job_begin_phase(search->job, 0);
    dumpy_request request = request_for_seeds(search);
    dumpy_host host = host_for_seeds(search);
    int status = search_inputs(&host, search->scope, &request, inputs, FOR_SEEDS, &seeds);
    if (status != DUMPY_OK) job_fail(search->job, status, host.place);
    return seeds;
}

/* Answers the queries in batches of about equal size, which shrink if a query runs out of room. */
static void run_batches(const Search *search, Inputs inputs, dumpy_answer *answer) {
    Job *job = search->job;
    int64_t count = inputs.count, size = batch_size(search, count);
    Batch batch = {search, inputs, .queries = job_allocate(job, (size_t)size * sizeof(Query))};
    HitList found = {0};
    int64_t *offsets = answer->columns = job_allocate(job, (size_t)(count + 1) * sizeof(int64_t));
    if (offsets) offsets[0] = 0;
    for (int64_t done = 0; done < count && job->status == DUMPY_OK; done += batch.inputs.count) {
        int64_t left = count - done, batches = (left + size - 1) / size;
        batch.inputs.first = inputs.first + done;
        batch.inputs.count = (left + batches - 1) / batches;
        batch.seeds = find_seeds(search, batch.inputs);
        double share = (double)batch.inputs.count / (double)count;
        if (run_batch(&batch, share, &found, offsets + done + 1)) size = MAX(size / 8, 1);
        free(batch.seeds.columns);
    }
    free(batch.queries);
    if (job->status == DUMPY_OK) collect(job, &found, count + 1, answer);
    free(found.hits);
    if (job->status != DUMPY_OK) free(answer->columns), answer->columns = NULL;
}

/* Sets a search up, runs it and returns its status. */
static int search_inputs(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                         Inputs inputs, Purpose purpose, dumpy_answer *answer) {
    Job job;
    job_start(&job, host);
    job.share = 0;
    SearchTotals totals = {.mutex = PTHREAD_MUTEX_INITIALIZER};
    const dumpy_stored_queries *stored = inputs.stored_queries;
    /* An index bounds only the comparison that its column is stored for. */
    dumpy_comparison indexed = scope->source->table.normalized ? DUMPY_NORMALIZED : DUMPY_RAW;
    Search search = {
        .job = &job,
        .totals = &totals,
        .scope = scope,
        .source = scope->source,
        .index = request->comparison == indexed ? scope->index : NULL,
        .request = *request,
        .stored_queries = stored && !stored->table ? stored : NULL,
        .scan_end = scope->only_rows ? scope->only_count : entry_count(scope->source),
        .skips_ill_conditioned = purpose == FOR_SEEDS,
    };
    search.metric = metric_of(&search);
    if (!search.index) search.request.epsilon = 0; /* a scan is always exact */
    run_batches(&search, inputs, answer);
    answer->counts = totals.counts;
    return job.status;
}

int dumpy_search(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                 const void *queries, int is_double, int64_t count, dumpy_answer *answer) {
    Inputs inputs = {.values = queries, .is_double = is_double, .count = count};
    return search_inputs(host, scope, request, inputs, FOR_AN_ANSWER, answer);
}

int dumpy_search_from(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                      const dumpy_stored_queries *queries, dumpy_answer *answer) {
    Inputs inputs = {.stored_queries = queries, .count = queries->count};
    return search_inputs(host, scope, request, inputs, FOR_AN_ANSWER, answer);
}
