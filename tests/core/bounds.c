/* Every lower bound of one entry, for the tests that hold them against the true distance. */
#include <math.h>
#include <stdlib.h>

#include "search/search.h"

static double sketch_bound(const dumpy_model *model, const Query *query, const uint8_t *run) {
    RunLayout layout = run_layout(model, 1);
    const Detail *detail = (const Detail *)(run + layout.details);
    QueuedRun queued = {.stage_stride = layout.stage_stride};
    BlockQueue queue = {
        .codes = {run + layout.codes}, .runs = {&queued}, .limits = {INFINITY}, .count = 1};
    kernels->sift_blocks(&queue, &query->sketch);
    float apart = from_half(detail->residual) - query->residual;
    double distance = sqrt(queue.sums[0][0] + apart * apart);
    return (distance - from_half(detail->error) - query->sketch_error) / model->unit;
}

static void raw_bounds(Search *search, const Query *query, uint32_t entry, double *bounds) {
    const Probe *probe = query->probes;
    size_t room = padded(probe->length);
    double *values =
        job_allocate(&search->job, (4 * room + improved_scratch(probe)) * sizeof(float));
    if (values &&
        dumpy_read_entries(search->job.host, search->source, &entry, 1, values) == DUMPY_OK) {
        float *samples = (float *)(values + room), *scaled = samples + room;
        kernels->narrow(values, probe->length, probe->center, 1, samples);
        float keogh = kernels->lb_keogh(probe, samples, (Scaling){0, 1, 0}, INFINITY, scaled);
        bounds[0] = sqrt(keogh);
        bounds[1] =
            sqrt(kernels->lb_improved(probe, scaled, keogh, INFINITY, samples, scaled + room));
    }
    free(values);
}

static int keep_going(void *context, double share_done) {
    return (void)context, (void)share_done, 0;
}

/* The sketch, the SAX word, LB_Keogh and LB_Improved. */
int all_bounds(const dumpy_source *source, const dumpy_model *model, const double *input,
               uint32_t band, uint32_t entry, double *bounds) {
    uint8_t summary[sizeof(Detail) + MAX_DIMENSIONS + DUMPY_MAX_SEGMENTS], run[8192], box[256];
    dumpy_host *host = &(dumpy_host){.threads = 1, .poll = keep_going};
    const int64_t offsets[] = {0, 1};
    int status = dumpy_summarise(host, source, model, &entry, 1, summary);
    if (status == DUMPY_OK)
        status = dumpy_write_runs(host, model, summary, offsets, 1, offsets, run, box);
    if (status != DUMPY_OK) return status;

    dumpy_index index = {.model = *model};
    dumpy_request request = {.metric = band ? DUMPY_DTW : DUMPY_EUCLIDEAN,
                             .band = band,
                             .channels = (uint32_t[]){0},
                             .channel_count = 1};
    Search search = {.source = source, .index = &index, .request = request};
    search.metric = metric_of(&search);
    Query query = {0};
    job_start(&search.job, host);
    if (prepare_query(&search, &query, input, true, 0)) {
        const uint8_t *word = summary + summary_bytes(model) - model->segments;
        bounds[0] = sketch_bound(model, &query, run);
        bounds[1] = sqrt(word_bound(&query, model->segments, word)) -
                    from_half(((const Detail *)summary)->word_error);
        raw_bounds(&search, &query, entry, bounds + 2);
    }
    free(query.memory);
    return search.job.status;
}
