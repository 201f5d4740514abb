/* Facts about each window in a list, or each pair: eligibility, deviation, hash and distance. */
#include "pairs/windows.h"

#include <stdlib.h>
#include <string.h>

enum { SAMPLES_PER_BATCH = 1 << 16 };

Stretch stretch_from(const dumpy_concatenation *data, dumpy_windows windows, int64_t first,
                     int64_t most, int64_t stride) {
    const int64_t *positions = windows.positions;
    int64_t row_end = data->offsets[row_index_at(data, positions[first]) + 1];
    int64_t beyond = MIN(positions[first] + most, row_end), end = first + 1;
    while (end < windows.count && positions[end] < beyond &&
           positions[end] - positions[end - 1] <= stride)
        end++;
    return (Stretch){first, end};
}

/* Reads a window as `comparison` has it. False if it has a gap, leaves its row or is damaged. */
static bool read_window(Job *job, const dumpy_concatenation *data, int64_t position,
                        dumpy_comparison comparison, double *values) {
    int64_t index = row_index_at(data, position), start = position - data->offsets[index];
    const dumpy_table_channels *from = table_of_row(data, index);
    uint32_t row = (uint32_t)data->rows[index];
    if (start < 0 || start + data->length > row_length(&from->table, row)) return false;
    Window window = {row, start, data->length, from->channels, data->channel_count};
    return read_channels(job, &from->table, window, comparison, values);
}

/* Returns the distance between the two windows that `scratch` begins with. */
static double distance_in(Job *job, const dumpy_concatenation *data, double *scratch) {
    size_t samples = window_samples(data);
    if (!data->band) return kernels->euclidean(scratch, scratch + samples, samples);
    return kernels->dtw(job, scratch, scratch + samples, data->length, data->channel_count,
                        data->band, scratch + 2 * samples);
}

double distance_between(Job *job, const dumpy_concatenation *data, int64_t a, int64_t b,
                        double *scratch) {
    bool are_read = read_window(job, data, a, data->comparison, scratch) &&
                    read_window(job, data, b, data->comparison, scratch + window_samples(data));
    return are_read ? distance_in(job, data, scratch) : INFINITY;
}

/* A loop over windows, which the threads share in batches. */
typedef struct WindowLoop {
    Job job;
    const dumpy_concatenation *data;
    dumpy_windows windows;
    const int64_t *others;
    void *out;
    int64_t batch;  /* windows that a thread takes at a time */
    size_t scratch; /* values */
    void (*visit)(struct WindowLoop *loop, int64_t first, int64_t end, double *scratch);
} WindowLoop;

static void visit_batches(void *argument) {
    WindowLoop *loop = argument;
    double *scratch = job_allocate(&loop->job, loop->scratch * sizeof *scratch);
    for (int64_t batch, end; scratch && job_take(&loop->job, 1, &batch, &end);)
        loop->visit(loop, batch * loop->batch, MIN(end * loop->batch, loop->windows.count),
                    scratch);
    free(scratch);
}

/* Visits every window on all threads. `batch` and `scratch` default to what a distance needs. */
static int run_loop(dumpy_host *host, WindowLoop loop) {
    const dumpy_concatenation *data = loop.data;
    if (!loop.batch)
        loop.batch = (int64_t)(SAMPLES_PER_BATCH / window_samples(data) / (1 + data->band / 4) + 1);
    if (!loop.scratch) loop.scratch = pair_scratch(data);
    job_start(&loop.job, host);
    job_run(&loop.job, (loop.windows.count + loop.batch - 1) / loop.batch, visit_batches, &loop);
    return loop.job.status;
}

enum { VARIES = 1, HAS_GAP = 2 };

/* Adds VARIES and HAS_GAP to the windows' marks. `samples` begins with the first window. */
static void mark_channel(const double *samples, int64_t length, dumpy_windows windows,
                         uint8_t *marks) {
    int64_t read = 0, last_change = -1, last_gap = -1;
    for (int64_t i = 0; i < windows.count; i++) {
        int64_t start = windows.positions[i] - windows.positions[0];
        for (; read < start + length; read++) {
            last_gap = isnan(samples[read]) ? read : last_gap;
            last_change = read && samples[read] != samples[read - 1] ? read : last_change;
        }
        marks[i] |= (uint8_t)((last_change > start) * VARIES | (last_gap >= start) * HAS_GAP);
    }
}

static void mark_eligible(WindowLoop *loop, int64_t first, int64_t end, double *samples) {
    const dumpy_concatenation *data = loop->data;
    dumpy_windows windows = {loop->windows.positions, end};
    uint8_t *marks = loop->out;
    memset(marks + first, data->comparison == DUMPY_NORMALIZED ? 0 : VARIES, (size_t)(end - first));
    for (int64_t at = first; at < end && !job_stopped(&loop->job);) {
        Stretch own = stretch_from(data, windows, at, loop->batch, data->length);
        for (uint32_t i = 0; i < data->channel_count; i++) {
            if (!read_at(&loop->job, data, windows.positions[at], i,
                         steps_in(windows, own) + data->length - 1, samples))
                return;
            mark_channel(samples, data->length,
                         (dumpy_windows){windows.positions + at, own.end - at}, marks + at);
        }
        at = own.end;
    }
    for (int64_t at = first; at < end; at++) marks[at] = marks[at] == VARIES;
}

int dumpy_find_eligible(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                        uint8_t *out) {
    int64_t batch = MAX(SAMPLES_PER_BATCH / 8, data->length);
    return run_loop(host, (WindowLoop){.data = data,
                                       .windows = windows,
                                       .out = out,
                                       .batch = batch,
                                       .scratch = (size_t)batch + data->length,
                                       .visit = mark_eligible});
}

static void find_deviations(WindowLoop *loop, int64_t first, int64_t end, double *values) {
    const dumpy_concatenation *data = loop->data;
    double *out = (double *)loop->out + first * data->channel_count;
    for (int64_t at = first; at < end; at++) {
        if (!read_window(&loop->job, data, loop->windows.positions[at], DUMPY_RAW, values)) return;
        for (size_t i = 0; i < data->channel_count; i++)
            *out++ = kernels->normalize(values + i * data->length, data->length).deviation;
    }
}

int dumpy_deviations(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                     double *out) {
    return run_loop(
        host, (WindowLoop){.data = data, .windows = windows, .out = out, .visit = find_deviations});
}

static void find_fingerprints(WindowLoop *loop, int64_t first, int64_t end, double *values) {
    size_t count = window_samples(loop->data), half = count / 2;
    for (int64_t at = first; at < end; at++) {
        if (!read_window(&loop->job, loop->data, loop->windows.positions[at],
                         loop->data->comparison, values))
            return;
        for (size_t i = 0; i < count; i++) values[i] += 0.0; /* drops the sign of a zero */
        ((uint64_t *)loop->out)[at] =
            (uint64_t)kernels->checksum(values, half * sizeof *values) << 32 |
            kernels->checksum(values + half, (count - half) * sizeof *values);
    }
}

int dumpy_fingerprints(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                       uint64_t *out) {
    return run_loop(
        host,
        (WindowLoop){.data = data, .windows = windows, .out = out, .visit = find_fingerprints});
}

static void measure_pairs(WindowLoop *loop, int64_t first, int64_t end, double *scratch) {
    const dumpy_concatenation *data = loop->data;
    double *other = scratch + window_samples(data);
    bool has_other = false;
    for (int64_t at = first; at < end; at++) {
        if (at == first || loop->others[at] != loop->others[at - 1])
            has_other = read_window(&loop->job, data, loop->others[at], data->comparison, other);
        bool has_both = has_other && read_window(&loop->job, data, loop->windows.positions[at],
                                                 data->comparison, scratch);
        ((double *)loop->out)[at] = has_both ? distance_in(&loop->job, data, scratch) : INFINITY;
    }
}

int dumpy_measure(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                  const int64_t *others, double *out) {
    return run_loop(host, (WindowLoop){.data = data,
                                       .windows = windows,
                                       .others = others,
                                       .out = out,
                                       .visit = measure_pairs});
}
