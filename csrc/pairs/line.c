/* What can be said of each window of a line, or of each pair in a list. */
#include "pairs/line.h"

#include <stdlib.h>
#include <string.h>

enum { SAMPLES_A_TURN = 1 << 16 };

Stretch stretch_from(const dumpy_line *line, dumpy_windows windows, int64_t first, int64_t most,
                     int64_t stride) {
    const int64_t *positions = windows.positions;
    int64_t row_end = line->first[line_row_at(line, positions[first]) + 1];
    int64_t beyond = MIN(positions[first] + most, row_end), end = first + 1;
    while (end < windows.count && positions[end] < beyond &&
           positions[end] - positions[end - 1] <= stride)
        end++;
    return (Stretch){first, end};
}

static bool read_window(Job *job, const dumpy_line *line, int64_t position, bool normalize,
                        double *values) {
    Spot spot = spot_at(line, position, 0);
    if (spot.step < 0 || spot.step + line->length > row_length(&line->table, spot.row))
        return false;
    Window window = {spot.row, spot.step, line->length, line->channels, line->channel_count};
    return read_channels(job, &line->table, window, normalize ? DUMPY_NORMALIZED : DUMPY_RAW,
                         values);
}

double distance_between(Job *job, const dumpy_line *line, int64_t a, int64_t b, double *scratch) {
    size_t samples = window_samples(line);
    double *other = scratch + samples;
    bool normalize = line->table.normalized;
    if (!read_window(job, line, a, normalize, scratch) ||
        !read_window(job, line, b, normalize, other))
        return INFINITY;
    if (!line->band) return kernels->euclidean(scratch, other, samples);
    return kernels->dtw(job, scratch, other, line->length, line->channel_count, line->band,
                        other + samples);
}

typedef struct Survey {
    Job job;
    const dumpy_line *line;
    dumpy_windows windows;
    const int64_t *others;
    void *out;
    int64_t turn;   /* windows that a thread takes at a time */
    size_t scratch; /* values */
    void (*visit)(struct Survey *survey, int64_t first, int64_t end, double *scratch);
} Survey;

static void survey_turns(void *argument) {
    Survey *survey = argument;
    double *scratch = job_allocate(&survey->job, survey->scratch * sizeof *scratch);
    for (int64_t turn, end; scratch && job_take(&survey->job, 1, &turn, &end);)
        survey->visit(survey, turn * survey->turn, MIN(end * survey->turn, survey->windows.count),
                      scratch);
    free(scratch);
}

static int run_survey(dumpy_host *host, Survey survey) {
    const dumpy_line *line = survey.line;
    if (!survey.turn)
        survey.turn = (int64_t)(SAMPLES_A_TURN / window_samples(line) / (1 + line->band / 4) + 1);
    if (!survey.scratch) survey.scratch = pair_scratch(line);
    job_start(&survey.job, host);
    job_run(&survey.job, (survey.windows.count + survey.turn - 1) / survey.turn, survey_turns,
            &survey);
    return survey.job.status;
}

enum { VARIES = 1, HAS_GAP = 2 };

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

static void mark_eligible(Survey *survey, int64_t first, int64_t end, double *samples) {
    const dumpy_line *line = survey->line;
    dumpy_windows windows = {survey->windows.positions, end};
    uint8_t *marks = survey->out;
    memset(marks + first, line->table.normalized ? 0 : VARIES, (size_t)(end - first));
    for (int64_t at = first; at < end && !job_stopped(&survey->job);) {
        Stretch own = stretch_from(line, windows, at, survey->turn, line->length);
        for (uint32_t i = 0; i < line->channel_count; i++) {
            if (!read_values(&survey->job, &line->table, spot_at(line, windows.positions[at], i),
                             steps_in(windows, own) + line->length - 1, samples))
                return;
            mark_channel(samples, line->length,
                         (dumpy_windows){windows.positions + at, own.end - at}, marks + at);
        }
        at = own.end;
    }
    for (int64_t at = first; at < end; at++) marks[at] = marks[at] == VARIES;
}

int dumpy_find_eligible(dumpy_host *host, const dumpy_line *line, dumpy_windows windows,
                        uint8_t *out) {
    int64_t turn = MAX(SAMPLES_A_TURN / 8, line->length);
    return run_survey(host, (Survey){.line = line,
                                     .windows = windows,
                                     .out = out,
                                     .turn = turn,
                                     .scratch = (size_t)turn + line->length,
                                     .visit = mark_eligible});
}

static void find_deviations(Survey *survey, int64_t first, int64_t end, double *values) {
    const dumpy_line *line = survey->line;
    double *out = (double *)survey->out + first * line->channel_count;
    for (int64_t at = first; at < end; at++) {
        if (!read_window(&survey->job, line, survey->windows.positions[at], false, values)) return;
        for (size_t i = 0; i < line->channel_count; i++)
            *out++ = kernels->normalize(values + i * line->length, line->length).deviation;
    }
}

int dumpy_deviations(dumpy_host *host, const dumpy_line *line, dumpy_windows windows, double *out) {
    return run_survey(
        host, (Survey){.line = line, .windows = windows, .out = out, .visit = find_deviations});
}

static void find_fingerprints(Survey *survey, int64_t first, int64_t end, double *values) {
    size_t count = window_samples(survey->line), half = count / 2;
    for (int64_t at = first; at < end; at++) {
        if (!read_window(&survey->job, survey->line, survey->windows.positions[at],
                         survey->line->table.normalized, values))
            return;
        for (size_t i = 0; i < count; i++) values[i] += 0.0; /* drops the sign of a zero */
        ((uint64_t *)survey->out)[at] =
            (uint64_t)kernels->checksum(values, half * sizeof *values) << 32 |
            kernels->checksum(values + half, (count - half) * sizeof *values);
    }
}

int dumpy_fingerprints(dumpy_host *host, const dumpy_line *line, dumpy_windows windows,
                       uint64_t *out) {
    return run_survey(
        host, (Survey){.line = line, .windows = windows, .out = out, .visit = find_fingerprints});
}

static void measure_pairs(Survey *survey, int64_t first, int64_t end, double *scratch) {
    for (int64_t at = first; at < end; at++)
        ((double *)survey->out)[at] = distance_between(
            &survey->job, survey->line, survey->windows.positions[at], survey->others[at], scratch);
}

int dumpy_measure(dumpy_host *host, const dumpy_line *line, dumpy_windows windows,
                  const int64_t *others, double *out) {
    return run_survey(host, (Survey){.line = line,
                                     .windows = windows,
                                     .others = others,
                                     .out = out,
                                     .visit = measure_pairs});
}
