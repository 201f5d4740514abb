/* Every lower bound of one entry, for the tests that hold them against the true distance. */
#include <math.h>
#include <stdlib.h>

#include "driver/prepare.h"
#include "search/words.h"

/* Returns the lower bound from the sketch of a run's only entry. */
static double sketch_bound(const dumpy_model *model, const Query *query, const uint8_t *run) {
    RunLayout layout = run_layout(model, 1);
    const Detail *detail = (const Detail *)(run + layout.details);
    QueuedRun queued = {.stage_stride = layout.stage_stride};
    BlockQueue queue = {
        .codes = {run + layout.codes}, .runs = {&queued}, .limits = {INFINITY}, .count = 1};
    kernels->filter_blocks(&queue, &query->sketch);
    float apart = from_half(detail->residual) - query->residual;
    double distance = sqrt(queue.sums[0][0] + apart * apart);
    return (distance - from_half(detail->error) - query->sketch_error) / model->unit;
}

/* Writes an entry's LB_Keogh, its LB_Improved, and that with its corners. */
static void raw_bounds(const Search *search, const Query *query, uint32_t entry, double *bounds) {
    const Probe *probe = query->probes;
    size_t room = padded(probe->length);
    double *values = job_allocate(search->job, (5 * room + lanes_scratch(probe)) * sizeof(float));
    if (values &&
        dumpy_read_entries(search->job->host, search->source, &entry, 1, values) == DUMPY_OK) {
        float *samples = (float *)(values + room), *scaled = samples + room;
        kernels->narrow(values, probe->length, probe->center, 1, samples);
        float keogh = kernels->lb_keogh(probe, samples, (Scaling){0, 1, 0}, INFINITY, scaled);
        bounds[0] = sqrt(keogh);
        float *in_lanes = scaled + room, *scratch = in_lanes + room;
        bounds[1] = sqrt(keogh + kernels->lb_improved(probe, scaled, scratch));
        const float *series[WIDEST];
        for (int i = 0; i < WIDEST; i++) series[i] = scaled;
        memset(in_lanes, 0, room * sizeof *in_lanes);
        kernels->lb_in_lanes(probe, series, 0, 1, in_lanes, scratch);
        bounds[2] = sqrt(*in_lanes);
    }
    free(values);
}

/* Returns the lower bound from a row's outline, or 0 if it has none. */
static double outline_bound(const dumpy_table *table, const Query *query, uint32_t row) {
    if (!query->outline_probe) return 0;
    const float *outlines[WIDEST];
    float rows[WIDEST] = {0}, bounds[WIDEST];
    for (int i = 0; i < WIDEST; i++)
        outlines[i] = (const float *)(table->outlines + table->slots[row] * DUMPY_OUTLINE_BYTES);
    kernels->lb_outlines(query->outline_probe, outlines, rows, 1, bounds);
    return sqrt(*bounds);
}

/* A poll that never stops the call. */
static int keep_going(void *context, double share_done) {
    return (void)context, (void)share_done, 0;
}

/* Writes an entry's bounds: from the sketch, the SAX word, LB_Keogh, LB_Improved alone and with its
 * corners, and the outline. Returns the status. */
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
                             .comparison = source->table.normalized ? DUMPY_NORMALIZED : DUMPY_RAW,
                             .band = band,
                             .channels = (uint32_t[]){0},
                             .channel_count = 1};
    Job job;
    Search search = {.job = &job, .source = source, .index = &index, .request = request};
    search.metric = metric_of(&search);
    Query query = {0};
    job_start(&job, host);
    if (prepare_query(&search, &query, &(Inputs){.values = input, .is_double = true}, 0)) {
        bounds[0] = sketch_bound(model, &query, run);
        bounds[1] = word_box_bound(model, &query, run + run_layout(model, 1).block_words, 0);
        bounds[5] = outline_bound(&source->table, &query, entry);
        raw_bounds(&search, &query, entry, bounds + 2);
    }
    free(query.memory);
    return job.status;
}
