/* Finds the series that entries stand for, and works out their SAX words and sketches. */
#include "index/summaries.h"

#include <math.h>
#include <stdlib.h>

#include "margins.h"

/* Returns the number of the span that holds an entry. */
static int64_t span_number(const dumpy_source *source, int64_t entry) {
    int64_t low = 0, high = source->span_count;
    while (high - low > 1) {
        int64_t middle = low + (high - low) / 2;
        *(source->first_entry[middle] <= entry ? &low : &high) = middle;
    }
    return low;
}

int64_t first_entry_after_span(const dumpy_source *source, int64_t entry) {
    return source->first_entry[span_number(source, entry) + 1];
}

dumpy_span span_from(const dumpy_source *source, int64_t entry) {
    int64_t low = span_number(source, entry);
    dumpy_span span =
        source->spans
            ? source->spans[low]
            : (dumpy_span){low, 0, row_length(&source->table, (uint32_t)low) - source->length + 1};
    span.start += (entry - source->first_entry[low]) * source->windows_per_entry;
    return span;
}

Place place_of_windows(const dumpy_source *source, int64_t entry) {
    dumpy_span span = span_from(source, entry);
    int64_t windows = MAX(MIN(span.end - span.start, source->windows_per_entry), 0);
    return (Place){(uint32_t)span.row, (uint32_t)windows, span.start};
}

void prefetch_place(const dumpy_source *source, Place place, uint32_t channel) {
    enum { MOST_BYTES = 2200 };
    Piece piece = unverified_piece(&source->table, (Spot){place.row, channel, place.start}, 1);
    size_t size = record_bytes(piece.record_length, piece.wide) * source->table.channels;
    if (!piece.record) return;
    if (size > MOST_BYTES && has_windows(source))
        prefetch(piece.samples, MIN(4 * source->length, MOST_BYTES));
    else
        prefetch(piece.record, MIN(size * (has_windows(source) ? 2 : 1), MOST_BYTES));
}

/* Replaces each gap by the last value before it, or by the first value if there is none. A window
 * with a gap matches nothing, but a summary of it must bound its other channels and its neighbour.
 * Any values would do; holding the last one keeps the summary near its neighbours'. */
static void fill_gaps(double *values, size_t count) {
    size_t first = 0;
    while (first < count && isnan(values[first])) first++;
    double last = first < count ? values[first] : 0;
    for (size_t i = 0; i < count; i++) last = values[i] = isnan(values[i]) ? last : values[i];
}

/* Reads `count` steps of each channel from a place, with their gaps filled. False if a record is
 * damaged. */
static bool read_filled(Job *job, const dumpy_table *table, Place place, size_t count,
                        double *out) {
    for (uint32_t channel = 0; channel < table->channels; channel++, out += count) {
        if (!read_values(job, table, (Spot){place.row, channel, place.start}, count, out))
            return false;
        if (table->has_gaps && isnan(kernels->range(out, count).low)) fill_gaps(out, count);
    }
    return true;
}

/* Z-normalises each channel of a series, if the source's column is normalised. */
static void normalize_channels(const dumpy_source *source, double *values) {
    for (size_t at = 0; source->table.normalized && at < entry_length(source); at += source->length)
        kernels->normalize(values + at, source->length);
}

#define FOR_TOGETHER(i) _Pragma("GCC unroll 8") for (size_t i = 0; i < together; i++)

/* Writes the SAX symbols of `together` segment means. The binary searches go side by side, since
 * each step waits for the one before. */
static inline void find_symbols(const double *edges, size_t symbols, const double *means,
                                size_t together, uint8_t *word) {
    const double *found[8];
    FOR_TOGETHER (i) found[i] = edges + i * (DUMPY_SYMBOLS + 1);
    for (size_t half = symbols / 2; half; half /= 2)
        FOR_TOGETHER (i) found[i] = found[i][half] <= means[i] ? found[i] + half : found[i];
    FOR_TOGETHER (i) word[i] = (uint8_t)(found[i] - (edges + i * (DUMPY_SYMBOLS + 1)));
}

void word_of(const dumpy_model *model, const double *means, uint8_t *word) {
    size_t s = 0, symbols = model->symbols;
    for (; s + 8 <= model->segments; s += 8)
        find_symbols(model->edges + s * (DUMPY_SYMBOLS + 1), symbols, means + s, 8, word + s);
    for (; s < model->segments; s++)
        find_symbols(model->edges + s * (DUMPY_SYMBOLS + 1), symbols, means + s, 1, word + s);
}

double center_for_sketch(const dumpy_model *model, const double *values, size_t length,
                         double *scratch, float *centred) {
    size_t coarse = model->coarse_length;
    double within = 0;
    if (coarse == length) {
        for (size_t i = 0; i < length; i++) scratch[i] = values[i] - model->mean[i];
    } else {
        /* A segment's mean, times the root of its size, is an orthonormal coordinate too. */
        kernels->paa(values, length, coarse, scratch);
        for (size_t i = 0, at = 0; i < coarse; i++) {
            size_t end = segment_start(length, coarse, i + 1), size = end - at;
            for (; at < end; at++) within += (values[at] - scratch[i]) * (values[at] - scratch[i]);
            scratch[i] = (scratch[i] - model->mean[i]) * sqrt((double)size);
        }
    }
    kernels->narrow(scratch, coarse, 0, model->unit, centred);
    double norm = coarse == length ? kernels->euclidean(values, model->mean, length) : 0;
    for (size_t i = 0; coarse != length && i < coarse; i++) within += scratch[i] * scratch[i];
    return (norm * norm + within) * model->unit * model->unit;
}

Sketch finish_sketch(const dumpy_model *model, const float *projected, double squared_norm) {
    Sketch sketch = {.error = INFINITY};
    if (!(squared_norm < 1e30)) return sketch;
    double captured[4] = {0};
    for (uint32_t stage = 0; stage < model->stages; stage++) {
        float per_step = 1 / model->steps[stage];
        for (uint32_t i = stage * DUMPY_STAGE; i < (stage + 1) * DUMPY_STAGE; i++) {
            float code = (projected[i] - model->origin[i]) * per_step;
            code = code > 0 ? code : 0;
            sketch.codes[i] = code < LAST_CODE ? code : LAST_CODE;
        }
    }
    for (uint32_t i = 0; i < model->stages * DUMPY_STAGE; i += 4)
        for (uint32_t j = 0; j < 4; j++) captured[j] += (double)projected[i + j] * projected[i + j];
    double missed = squared_norm - (captured[0] + captured[1] + captured[2] + captured[3]);
    double least = sqrt(fmax(missed - ENERGY_ERROR * squared_norm, 0));
    double most = sqrt(fmax(missed + ENERGY_ERROR * squared_norm, 0));
    sketch.residual = (float)((least + most) / 2);
    sketch.error = (float)((most - least) / 2 + PROJECTION_ERROR * sqrt(squared_norm) +
                           CODE_ERROR * model->steps[0]);
    return sketch;
}

/* Returns the upper 16 bits of a float32, after adding `rounding` to its lower ones. */
static uint16_t to_half(float value, uint32_t rounding) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return (uint16_t)((bits + rounding) >> 16);
}

/* Returns the upper half of a float32 that is no less than an error, with that error's own
 * rounding. */
static uint16_t half_above(double value) {
    return to_half(value < 1e37 ? (float)(value * (1 + ERROR_OF_AN_ERROR)) : INFINITY, 0xffff);
}

/* Writes an entry's codes and residual, rounded from the middle of its sketches, and as its error
 * how far the farthest sketch lies from them. */
static void round_sketches(const dumpy_model *model, const Sketch *sketches, uint32_t count,
                           Detail *detail, uint8_t *codes) {
    uint32_t dimensions = model->stages * DUMPY_STAGE;
    float sums[MAX_DIMENSIONS] = {0}, residual = 0, error = 0, share = 1.0f / (float)count;
    for (uint32_t s = 0; s < count; s++) {
        for (uint32_t i = 0; i < dimensions; i++) sums[i] += sketches[s].codes[i];
        residual += sketches[s].residual;
    }
    for (uint32_t i = 0; i < dimensions; i++) codes[i] = (uint8_t)(sums[i] * share + 0.5f);
    detail->residual = to_half(residual * share, 0x8000);
    for (uint32_t s = 0; s < count; s++) {
        float lanes[DUMPY_STAGE] = {0};
        for (uint32_t stage = 0, at = 0; stage < model->stages; stage++, at += DUMPY_STAGE)
            for (uint32_t i = 0; i < DUMPY_STAGE; i++) {
                float moved = (sketches[s].codes[at + i] - codes[at + i]) * model->steps[stage];
                lanes[i] += moved * moved;
            }
        float moved = sketches[s].residual - from_half(detail->residual), squares = moved * moved;
        for (uint32_t i = 0; i < DUMPY_STAGE; i++) squares += lanes[i];
        error = fmaxf(error, sqrtf(squares) + sketches[s].error);
    }
    detail->error = half_above(error);
}

/* Writes the SAX word of the middle of `count` PAAs. Returns a bound on how far the farthest lies
 * from that middle. */
static double round_means(const dumpy_model *model, size_t length,
                          double means[][DUMPY_MAX_SEGMENTS], uint32_t count, uint8_t *word) {
    double middle[DUMPY_MAX_SEGMENTS], farthest = 0;
    memcpy(middle, means[0], model->segments * sizeof *middle);
    for (uint32_t s = 1; s < count; s++)
        for (uint32_t i = 0; i < model->segments; i++)
            middle[i] += (means[s][i] - means[0][i]) / count;
    word_of(model, middle, word);
    if (count == 1) return 0;
    for (uint32_t s = 0; s < count; s++)
        farthest = fmax(farthest, kernels->euclidean(means[s], middle, model->segments));
    return farthest * sqrt((double)((length + model->segments - 1) / model->segments));
}

/* A loop over some entries, which the threads share. */
typedef struct {
    Job job;
    const dumpy_source *source;
    const dumpy_model *model;
    const uint32_t *numbers;
    void *out;
    bool words_only;
} Pass;

/* Entries wait here until enough series have gathered to project them together. */
typedef struct {
    double *values, *stretch; /* one series, with room to work; and all of an entry's samples */
    float *centred;
    double squared_norms[PROJECTED_TOGETHER];
    struct {
        uint8_t *summary;
        uint32_t windows;
    } entries[PROJECTED_TOGETHER];
    uint32_t entry_count, series_count;
} PendingSketches;

/* Projects the pending series together, and writes each pending entry's sketch into its summary. */
static void sketch_pending(const dumpy_model *model, PendingSketches *pending) {
    float projected[PROJECTED_TOGETHER * MAX_DIMENSIONS];
    Sketch sketches[PROJECTED_TOGETHER];
    uint32_t dimensions = model->stages * DUMPY_STAGE;
    kernels->project(model->basis, model->coarse_length, dimensions, pending->centred, projected);
    for (uint32_t s = 0; s < pending->series_count; s++)
        sketches[s] = finish_sketch(model, projected + s * dimensions, pending->squared_norms[s]);
    for (uint32_t e = 0, s = 0; e < pending->entry_count; s += pending->entries[e++].windows) {
        uint8_t *summary = pending->entries[e].summary;
        round_sketches(model, sketches + s, pending->entries[e].windows, (Detail *)summary,
                       summary + sizeof(Detail));
    }
    pending->entry_count = pending->series_count = 0;
}

/* Reads the pass's `i`-th entry and writes its SAX word. Unless only words are wanted, it leaves
 * the entry pending for its sketch. */
static void summarise_entry(Pass *pass, int64_t i, PendingSketches *pending) {
    const dumpy_model *model = pass->model;
    size_t length = entry_length(pass->source), steps = pass->source->length;
    double means[PROJECTED_TOGETHER][DUMPY_MAX_SEGMENTS];
    Place place = place_of(pass->source, pass->numbers[i]);
    if (pending->series_count + place.windows > PROJECTED_TOGETHER) sketch_pending(model, pending);
    const dumpy_table *table = &pass->source->table;
    double *stretch = place.windows > 1 ? pending->stretch : pending->values;
    size_t count = steps + place.windows - 1;
    if (!read_filled(&pass->job, table, place, count, stretch)) return;
    for (uint32_t w = 0; w < place.windows; w++) {
        for (uint32_t channel = 0; place.windows > 1 && channel < table->channels; channel++)
            memcpy(pending->values + channel * steps, stretch + channel * count + w,
                   steps * sizeof *stretch);
        normalize_channels(pass->source, pending->values);
        kernels->paa(pending->values, length, model->segments, means[w]);
        uint32_t s = pending->series_count + w;
        if (!pass->words_only)
            pending->squared_norms[s] =
                center_for_sketch(model, pending->values, length, pending->values + length,
                                  pending->centred + s * model->coarse_length);
    }
    size_t stride = pass->words_only ? model->segments : summary_bytes(model);
    uint8_t *out = (uint8_t *)pass->out + (size_t)i * stride;
    double word_error =
        round_means(model, length, means, place.windows, out + stride - model->segments);
    if (pass->words_only) return;
    *(Detail *)out = (Detail){.entry = pass->numbers[i], .word_error = half_above(word_error)};
    pending->entries[pending->entry_count].summary = out;
    pending->entries[pending->entry_count++].windows = place.windows;
    pending->series_count += place.windows;
}

/* One thread's part of a pass that writes summaries or words. */
static void summarise_entries(void *argument) {
    Pass *pass = argument;
    size_t length = entry_length(pass->source), coarse = pass->model->coarse_length;
    size_t centred_bytes = PROJECTED_TOGETHER * coarse * sizeof(float);
    size_t room = 2 * length + coarse + PROJECTED_TOGETHER * pass->source->table.channels;
    PendingSketches pending = {.values = job_allocate(&pass->job, room * sizeof(double)),
                               .centred = job_allocate(&pass->job, centred_bytes)};
    if (pending.values) pending.stretch = pending.values + length + coarse;
    if (pending.centred) memset(pending.centred, 0, centred_bytes);
    int64_t at_a_time = (int64_t)(65536 / length + 1);
    for (int64_t i, end; job_take(&pass->job, at_a_time, &i, &end);)
        for (; i < end; i++) {
            if (!has_windows(pass->source) && i + 8 < end)
                prefetch_slot(&pass->source->table, pass->numbers[i + 8]);
            if (i + 2 < end &&
                (!has_windows(pass->source) || pass->numbers[i + 2] != pass->numbers[i + 1] + 1))
                prefetch_place(pass->source, place_of(pass->source, pass->numbers[i + 2]), 0);
            summarise_entry(pass, i, &pending);
        }
    if (pending.entry_count) sketch_pending(pass->model, &pending);
    free(pending.values);
    free(pending.centred);
}

/* One thread's part of dumpy_read_entries. */
static void read_entries(void *argument) {
    Pass *pass = argument;
    for (int64_t i, end; job_take(&pass->job, 1, &i, &end);) {
        const dumpy_source *source = pass->source;
        double *out = (double *)pass->out + (size_t)i * entry_length(source);
        Place place = place_of(source, pass->numbers[i]);
        if (read_filled(&pass->job, &source->table, place, source->length, out))
            normalize_channels(source, out);
    }
}

/* Checks that a pass's entries exist, runs `work` on the threads, and returns the status. */
static int run_pass(dumpy_host *host, Pass pass, int64_t count, void (*work)(void *)) {
    for (int64_t i = 0; i < count; i++)
        if (pass.numbers[i] >= entry_count(pass.source)) return host->place = -1, DUMPY_DAMAGED;
    job_start(&pass.job, host);
    job_run(&pass.job, count, work, &pass);
    return pass.job.status;
}

int dumpy_read_entries(dumpy_host *host, const dumpy_source *source, const uint32_t *numbers,
                       int64_t count, double *out) {
    Pass pass = {.source = source, .numbers = numbers, .out = out};
    return run_pass(host, pass, count, read_entries);
}

int dumpy_sax_words(dumpy_host *host, const dumpy_source *source, const dumpy_model *model,
                    const uint32_t *numbers, int64_t count, uint8_t *words) {
    Pass pass = {
        .source = source, .model = model, .numbers = numbers, .out = words, .words_only = true};
    return run_pass(host, pass, count, summarise_entries);
}

int dumpy_summarise(dumpy_host *host, const dumpy_source *source, const dumpy_model *model,
                    const uint32_t *numbers, int64_t count, uint8_t *summaries) {
    Pass pass = {.source = source, .model = model, .numbers = numbers, .out = summaries};
    return run_pass(host, pass, count, summarise_entries);
}
