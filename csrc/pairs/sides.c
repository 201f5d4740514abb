/* Turns windows into the arrays that a join's recurrence reads (join.h). */
#include <stdlib.h>
#include <string.h>

#include "margins.h"
#include "pairs/join.h"

enum {
    BEFORE = DIAGONALS, /* steps without a window, in which a diagonal waits for the left edge */
    AFTER = 2 * DIAGONALS,
    /* A stretch ends where its squared amplitude passes a window's energy by this much. In its
     * first window the ratio is 2 at most. */
    LARGEST_AMPLITUDE_RATIO = 256
};

/* One channel of a window that slides along a stretch. */
typedef struct {
    const double *samples; /* as they were read */
    size_t length, start;
    double sum, squares, amplitude;
    size_t last_change;
} RunningSums;

static inline void add_sample(RunningSums *sums, size_t at) {
    const double *samples = sums->samples;
    double value = samples[at] - samples[0];
    sums->sum += value;
    sums->squares += value * value;
    sums->amplitude = MAX(sums->amplitude, fabs(value));
    sums->last_change = samples[at] != samples[at - 1] ? at : sums->last_change;
}

static inline RunningSums first_window_sums(const double *samples, size_t length) {
    RunningSums sums = {.samples = samples, .length = length};
    for (size_t at = 1; at < length; at++) add_sample(&sums, at);
    return sums;
}

static inline void slide(RunningSums *sums) {
    double value = sums->samples[sums->start] - sums->samples[0];
    sums->sum -= value;
    sums->squares -= value * value;
    add_sample(sums, sums->start++ + sums->length);
}

static inline bool is_flat(const RunningSums *sums) { return sums->last_change <= sums->start; }

/* Returns the window's length times its variance. `share` is one over the length. */
static inline double energy_of(const RunningSums *sums, double share) {
    return sums->squares - sums->sum * sums->sum * share;
}

static bool read_stretch(Join *join, dumpy_windows windows, Stretch stretch, uint32_t channel,
                         double *out) {
    const dumpy_concatenation *data = join->data;
    return read_at(&join->job, data, windows.positions[stretch.first], channel,
                   steps_in(windows, stretch) + data->length - 1, out);
}

/* Counts the first windows, up to `steps`, that come before one too quiet for this stretch. */
static size_t well_conditioned_steps(const double *samples, size_t length, size_t steps) {
    RunningSums sums = first_window_sums(samples, length);
    double share = 1 / (double)length;
    while (sums.start + 1 < steps) {
        slide(&sums);
        double loudest = sums.amplitude * sums.amplitude;
        if (loudest > LARGEST_AMPLITUDE_RATIO * energy_of(&sums, share) && !is_flat(&sums) &&
            loudest > LEAST_VARIANCE)
            return sums.start;
    }
    return steps;
}

typedef struct {
    Join *join;
    dumpy_windows windows;
    Stretches whole;
    size_t most_samples;
    uint8_t *begins; /* whether each window begins a stretch */
} Cutting;

/* Marks where new stretches must begin inside this one, as its windows grow too quiet. */
static void cut_stretch(Cutting *cutting, Stretch stretch, double *samples) {
    const dumpy_concatenation *data = cutting->join->data;
    const int64_t *positions = cutting->windows.positions;
    for (uint32_t i = 0; i < data->channel_count; i++)
        if (!read_stretch(cutting->join, cutting->windows, stretch, i,
                          samples + i * cutting->most_samples))
            return;
    for (int64_t at = stretch.first; at < stretch.end && !job_stopped(&cutting->join->job);) {
        cutting->begins[at] = true;
        size_t skipped = (size_t)(positions[at] - positions[stretch.first]);
        size_t steps = steps_in(cutting->windows, (Stretch){at, stretch.end});
        for (uint32_t i = 0; i < data->channel_count && steps > 1; i++)
            steps = well_conditioned_steps(samples + i * cutting->most_samples + skipped,
                                           data->length, steps);
        int64_t beyond = positions[at] + (int64_t)steps;
        while (at < stretch.end && positions[at] < beyond) at++;
    }
}

static void cut_batches(void *argument) {
    Cutting *cutting = argument;
    Job *job = &cutting->join->job;
    size_t count = cutting->most_samples * cutting->join->data->channel_count;
    double *samples = job_allocate(job, count * sizeof *samples);
    for (int64_t i, end; samples && job_take(job, 4, &i, &end);)
        for (; i < end; i++) cut_stretch(cutting, cutting->whole.each[i], samples);
    free(samples);
}

static Stretches stretches_from_marks(Job *job, const uint8_t *begins, int64_t windows) {
    Stretches found = {0};
    size_t count = 0;
    for (int64_t at = 0; at < windows; at++) count += begins[at];
    if (!(found.each = job_allocate(job, count * sizeof(Stretch)))) return found;
    for (int64_t at = 0; at < windows;) {
        const uint8_t *next = memchr(begins + at + 1, true, (size_t)(windows - at - 1));
        found.each[found.count] = (Stretch){at, next ? next - begins : windows};
        at = found.each[found.count++].end;
    }
    return found;
}

Stretches cut_into_stretches(Join *join, dumpy_windows windows, int64_t most, int64_t stride) {
    Cutting cutting = {join, windows, .most_samples = (size_t)most + join->data->length};
    if (!(cutting.begins = job_allocate(&join->job, (size_t)windows.count))) return (Stretches){0};
    memset(cutting.begins, 0, (size_t)windows.count);
    for (int64_t at = 0; at < windows.count;) {
        cutting.begins[at] = true;
        at = stretch_from(join->data, windows, at, most, stride).end;
    }
    cutting.whole = stretches_from_marks(&join->job, cutting.begins, windows.count);
    job_run(&join->job, cutting.whole.count, cut_batches, &cutting);
    Stretches found = stretches_from_marks(&join->job, cutting.begins, windows.count);
    free(cutting.whole.each);
    free(cutting.begins);
    return found;
}

/* Takes an array from the arena, and returns its first step after the padding. */
static double *take_padded(Arena *arena, size_t count, size_t lanes) {
    double *array = TAKE(arena, double, count);
    return array ? array + BEFORE * lanes : NULL;
}

LoadedSide lay_out_side(const dumpy_concatenation *data, size_t lanes, size_t most_steps,
                        Arena *arena) {
    size_t channels = data->channel_count, room = (BEFORE + most_steps + AFTER) * lanes;
    LoadedSide loaded = {.side = {.room = room, .sample_room = room + data->length * lanes},
                         .lanes = lanes};
    Side *side = &loaded.side;
    side->samples = TAKE(arena, double, channels * side->sample_room);
    double **of_channels[] = {&side->df, &side->dg, &side->scales};
    for (size_t i = 0; i < 3; i++) *of_channels[i] = take_padded(arena, channels * room, lanes);
    double **of_windows[] = {&side->energies, &side->limits, &side->deviations, &side->thresholds,
                             &loaded.errors};
    for (size_t i = 0; i < 5; i++) *of_windows[i] = take_padded(arena, room, lanes);
    loaded.indices = TAKE(arena, int64_t, room);
    loaded.waiting = TAKE(arena, Offer, room);
    loaded.centered = TAKE(arena, double, window_samples(data) * lanes);
    loaded.read = TAKE(arena, double, most_steps + data->length);
    return loaded;
}

/* Sets a side's array to one value, padding and all. */
static void fill(double *values, const LoadedSide *loaded, double value) {
    for (ptrdiff_t at = -BEFORE * (ptrdiff_t)loaded->lanes;
         at < (ptrdiff_t)((loaded->steps + AFTER) * loaded->lanes); at++)
        values[at] = value;
}

/* Resets a side, so that a step without a window pairs with nothing. */
static void clear(const dumpy_concatenation *data, LoadedSide *loaded) {
    const Side *side = &loaded->side;
    size_t samples = (loaded->steps + AFTER + data->length) * loaded->lanes;
    for (size_t i = 0; i < data->channel_count; i++) {
        memset(side->samples + i * side->sample_room, 0, samples * sizeof(double));
        fill(side->df + i * side->room, loaded, 0);
        fill(side->dg + i * side->room, loaded, 0);
        fill(side->scales + i * side->room, loaded, 0);
    }
    memset(loaded->centered, 0, window_samples(data) * loaded->lanes * sizeof(double));
    memset(loaded->indices, -1, loaded->steps * loaded->lanes * sizeof *loaded->indices);
    fill(side->energies, loaded, INFINITY);
    fill(side->deviations, loaded, INFINITY);
    fill(side->thresholds, loaded, INFINITY);
    fill(side->limits, loaded, -INFINITY);
    fill(loaded->errors, loaded, 0);
}

/* A channel's scale, and its part of the window's energy and error. */
typedef struct {
    double scale, energy, error, deviation;
} WindowTerms;

static inline WindowTerms normalized_terms(const Join *join, const RunningSums *sums,
                                           double share) {
    double length = (double)sums->length, variance = energy_of(sums, share) * share;
    if (is_flat(sums)) return (WindowTerms){0};
    if (!(variance > LEAST_VARIANCE)) return (WindowTerms){0, length / 2, 2 * length, 1};
    double deviation = sqrt(variance), scale = 1 / deviation, ratio = sums->amplitude * scale;
    return (WindowTerms){scale, length / 2, join->rounding * ratio * ratio, deviation};
}

/* Returns the terms of a raw window, whose `scale` is its mean, or of a centred one. */
static inline WindowTerms unscaled_terms(const Join *join, const RunningSums *sums, double share,
                                         double baseline) {
    double first = sums->samples[0] - baseline, mean = first + sums->sum * share;
    double off = join->data->comparison == DUMPY_RAW ? 0x1p-53 * (fabs(first) + fabs(mean)) : 0;
    double error = join->rounding * sums->amplitude * sums->amplitude + LEAST_VARIANCE +
                   10 / PAIR_RELATIVE_ERROR * (double)sums->length * off * off;
    return (WindowTerms){mean, energy_of(sums, share) / 2, error, 1};
}

/* Computes the terms of one lane and channel, from the samples in `loaded->read`. */
static void load_channel(const Join *join, LoadedSide *loaded, size_t lane, size_t channel,
                         size_t steps) {
    const Side side = loaded->side;
    const double *read = loaded->read, center = read[0];
    size_t lanes = loaded->lanes, length = join->data->length, own = channel * side.room;
    RunningSums sums = first_window_sums(read, length);
    double share = 1 / (double)length, mean = sums.sum * share;
    double *samples = side.samples + channel * side.sample_room + lane;
    double *centered = loaded->centered + channel * length * lanes + lane;
    for (size_t at = 0; at < steps + length - 1; at++) samples[at * lanes] = read[at] - center;
    for (size_t at = 0; at < length; at++) centered[at * lanes] = read[at] - center - mean;
    for (size_t step = 0, at = lane; step < steps; step++, at += lanes) {
        if (step) {
            double gone = read[step - 1] - center, come = read[step + length - 1] - center;
            double dg = gone - mean;
            slide(&sums);
            mean = sums.sum * share;
            side.df[own + at] = (come - gone) / 2;
            side.dg[own + at] = dg + (come - mean);
        }
        if (loaded->indices[at] < 0) continue;
        WindowTerms found = join->data->comparison == DUMPY_NORMALIZED
                                ? normalized_terms(join, &sums, share)
                                : unscaled_terms(join, &sums, share, join->baselines[channel]);
        side.scales[own + at] = found.scale;
        side.deviations[at] = found.deviation;
        side.energies[at] = (channel ? side.energies[at] : 0) + found.energy +
                            (join->options.is_approximate ? found.error : -found.error);
        loaded->errors[at] += found.error;
    }
}

bool load_side(Join *join, LoadedSide *loaded, dumpy_windows windows, const Stretch *stretches,
               size_t count) {
    loaded->lanes_used = count;
    loaded->steps = 0;
    for (size_t lane = 0; lane < count; lane++)
        loaded->steps = MAX(loaded->steps, steps_in(windows, stretches[lane]));
    clear(join->data, loaded);
    for (size_t lane = 0; lane < count; lane++) {
        Stretch own = stretches[lane];
        int64_t first = loaded->positions[lane] = windows.positions[own.first];
        for (int64_t at = own.first; at < own.end; at++)
            loaded->indices[(size_t)(windows.positions[at] - first) * loaded->lanes + lane] = at;
        for (uint32_t i = 0; i < join->data->channel_count; i++) {
            if (!read_stretch(join, windows, own, i, loaded->read)) return false;
            load_channel(join, loaded, lane, i, steps_in(windows, own));
        }
    }
    loaded->least_energy = INFINITY;
    for (size_t at = 0; at < loaded->steps * loaded->lanes; at++)
        loaded->least_energy = MIN(loaded->least_energy, loaded->side.energies[at]);
    return true;
}
