/* From windows to the arrays that the recurrence reads. */
#include <stdlib.h>
#include <string.h>

#include "margins.h"
#include "pairs/pairs.h"

enum {
    BEFORE = DIAGONALS, /* steps without a window, in which a diagonal waits for the left edge */
    AFTER = 2 * DIAGONALS,
    /* A stretch ends where its squared amplitude passes a window's energy by this much. In its
     * first window the ratio is 2 at most. */
    FAINTEST = 256
};

/* One channel of a window that slides along a stretch. */
typedef struct {
    const double *samples; /* as they were read */
    size_t length, start;
    double sum, squares, amplitude;
    size_t last_change;
} Slider;

static inline void take_in(Slider *slider, size_t at) {
    const double *samples = slider->samples;
    double value = samples[at] - samples[0];
    slider->sum += value;
    slider->squares += value * value;
    slider->amplitude = MAX(slider->amplitude, fabs(value));
    slider->last_change = samples[at] != samples[at - 1] ? at : slider->last_change;
}

static inline Slider slider_on(const double *samples, size_t length) {
    Slider slider = {.samples = samples, .length = length};
    for (size_t at = 1; at < length; at++) take_in(&slider, at);
    return slider;
}

static inline void slide_on(Slider *slider) {
    double value = slider->samples[slider->start] - slider->samples[0];
    slider->sum -= value;
    slider->squares -= value * value;
    take_in(slider, slider->start++ + slider->length);
}

static inline bool is_flat(const Slider *slider) { return slider->last_change <= slider->start; }

/* The length times the variance. */
static inline double energy_of(const Slider *slider, double share) {
    return slider->squares - slider->sum * slider->sum * share;
}

static bool read_stretch(Comparison *all, dumpy_windows windows, Stretch stretch, uint32_t channel,
                         double *out) {
    const dumpy_line *line = all->line;
    return read_values(&all->job, &line->table,
                       spot_at(line, windows.positions[stretch.first], channel),
                       steps_in(windows, stretch) + line->length - 1, out);
}

static size_t steps_until_faint(const double *samples, size_t length, size_t steps) {
    Slider slider = slider_on(samples, length);
    double share = 1 / (double)length;
    while (slider.start + 1 < steps) {
        slide_on(&slider);
        double loudest = slider.amplitude * slider.amplitude;
        if (loudest > FAINTEST * energy_of(&slider, share) && !is_flat(&slider) &&
            loudest > LEAST_VARIANCE)
            return slider.start;
    }
    return steps;
}

typedef struct {
    Comparison *all;
    dumpy_windows windows;
    Stretches whole;
    size_t most_samples;
    uint8_t *begins; /* whether each window begins a stretch */
} Cutting;

static void cut_stretch(Cutting *cutting, Stretch stretch, double *samples) {
    const dumpy_line *line = cutting->all->line;
    const int64_t *positions = cutting->windows.positions;
    for (uint32_t i = 0; i < line->channel_count; i++)
        if (!read_stretch(cutting->all, cutting->windows, stretch, i,
                          samples + i * cutting->most_samples))
            return;
    for (int64_t at = stretch.first; at < stretch.end && !job_stopped(&cutting->all->job);) {
        cutting->begins[at] = true;
        size_t skipped = (size_t)(positions[at] - positions[stretch.first]);
        size_t steps = steps_in(cutting->windows, (Stretch){at, stretch.end});
        for (uint32_t i = 0; i < line->channel_count && steps > 1; i++)
            steps = steps_until_faint(samples + i * cutting->most_samples + skipped, line->length,
                                      steps);
        int64_t beyond = positions[at] + (int64_t)steps;
        while (at < stretch.end && positions[at] < beyond) at++;
    }
}

static void cut_turns(void *argument) {
    Cutting *cutting = argument;
    Job *job = &cutting->all->job;
    size_t count = cutting->most_samples * cutting->all->line->channel_count;
    double *samples = job_allocate(job, count * sizeof *samples);
    for (int64_t i, end; samples && job_take(job, 4, &i, &end);)
        for (; i < end; i++) cut_stretch(cutting, cutting->whole.each[i], samples);
    free(samples);
}

static Stretches marked(Job *job, const uint8_t *begins, int64_t windows) {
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

Stretches cut_into_stretches(Comparison *all, dumpy_windows windows, int64_t most, int64_t stride) {
    Cutting cutting = {all, windows, .most_samples = (size_t)most + all->line->length};
    if (!(cutting.begins = job_allocate(&all->job, (size_t)windows.count))) return (Stretches){0};
    memset(cutting.begins, 0, (size_t)windows.count);
    for (int64_t at = 0; at < windows.count;) {
        cutting.begins[at] = true;
        at = stretch_from(all->line, windows, at, most, stride).end;
    }
    cutting.whole = marked(&all->job, cutting.begins, windows.count);
    job_run(&all->job, cutting.whole.count, cut_turns, &cutting);
    Stretches found = marked(&all->job, cutting.begins, windows.count);
    free(cutting.whole.each);
    free(cutting.begins);
    return found;
}

static double *take_steps(Arena *arena, size_t count, size_t lanes) {
    double *array = TAKE(arena, double, count);
    return array ? array + BEFORE * lanes : NULL;
}

Loaded lay_out_side(const dumpy_line *line, size_t lanes, size_t most_steps, Arena *arena) {
    size_t channels = line->channel_count, room = (BEFORE + most_steps + AFTER) * lanes;
    Loaded loaded = {.side = {.room = room, .sample_room = room + line->length * lanes},
                     .lanes = lanes};
    Side *side = &loaded.side;
    side->samples = TAKE(arena, double, channels * side->sample_room);
    double **of_channels[] = {&side->rises, &side->leans, &side->scales};
    for (size_t i = 0; i < 3; i++) *of_channels[i] = take_steps(arena, channels * room, lanes);
    double **of_windows[] = {&side->energies, &side->limits, &side->deviations, &side->bars,
                             &loaded.errors};
    for (size_t i = 0; i < 5; i++) *of_windows[i] = take_steps(arena, room, lanes);
    loaded.numbers = TAKE(arena, int64_t, room);
    loaded.waiting = TAKE(arena, Offer, room);
    loaded.centred = TAKE(arena, double, window_samples(line) * lanes);
    loaded.read = TAKE(arena, double, most_steps + line->length);
    return loaded;
}

static void fill(double *values, const Loaded *loaded, double value) {
    for (ptrdiff_t at = -BEFORE * (ptrdiff_t)loaded->lanes;
         at < (ptrdiff_t)((loaded->steps + AFTER) * loaded->lanes); at++)
        values[at] = value;
}

static void clear(const dumpy_line *line, Loaded *loaded) {
    const Side *side = &loaded->side;
    size_t samples = (loaded->steps + AFTER + line->length) * loaded->lanes;
    for (size_t i = 0; i < line->channel_count; i++) {
        memset(side->samples + i * side->sample_room, 0, samples * sizeof(double));
        fill(side->rises + i * side->room, loaded, 0);
        fill(side->leans + i * side->room, loaded, 0);
        fill(side->scales + i * side->room, loaded, 0);
    }
    memset(loaded->centred, 0, window_samples(line) * loaded->lanes * sizeof(double));
    memset(loaded->numbers, -1, loaded->steps * loaded->lanes * sizeof *loaded->numbers);
    fill(side->energies, loaded, INFINITY);
    fill(side->deviations, loaded, INFINITY);
    fill(side->bars, loaded, INFINITY);
    fill(side->limits, loaded, -INFINITY);
    fill(loaded->errors, loaded, 0);
}

/* A channel's scale, and its part of the window's energy and error. */
typedef struct {
    double scale, energy, error, deviation;
} Share;

static inline Share normalised_share(const Comparison *all, const Slider *slider, double share) {
    double length = (double)slider->length, variance = energy_of(slider, share) * share;
    if (is_flat(slider)) return (Share){0};
    if (!(variance > LEAST_VARIANCE)) return (Share){0, length / 2, 2 * length, 1};
    double deviation = sqrt(variance), scale = 1 / deviation, ratio = slider->amplitude * scale;
    return (Share){scale, length / 2, all->rounding * ratio * ratio, deviation};
}

static inline Share raw_share(const Comparison *all, const Slider *slider, double share,
                              double origin) {
    double first = slider->samples[0] - origin, mean = first + slider->sum * share;
    double off = 0x1p-53 * (fabs(first) + fabs(mean));
    double error = all->rounding * slider->amplitude * slider->amplitude + LEAST_VARIANCE +
                   10 / PAIR_RELATIVE_ERROR * (double)slider->length * off * off;
    return (Share){mean, energy_of(slider, share) / 2, error, 1};
}

static void load_channel(const Comparison *all, Loaded *loaded, size_t lane, size_t channel,
                         size_t steps) {
    const Side side = loaded->side;
    const double *read = loaded->read, center = read[0];
    size_t lanes = loaded->lanes, length = all->line->length, own = channel * side.room;
    Slider slider = slider_on(read, length);
    double share = 1 / (double)length, mean = slider.sum * share;
    double *samples = side.samples + channel * side.sample_room + lane;
    double *centred = loaded->centred + channel * length * lanes + lane;
    for (size_t at = 0; at < steps + length - 1; at++) samples[at * lanes] = read[at] - center;
    for (size_t at = 0; at < length; at++) centred[at * lanes] = read[at] - center - mean;
    for (size_t step = 0, at = lane; step < steps; step++, at += lanes) {
        if (step) {
            double gone = read[step - 1] - center, come = read[step + length - 1] - center;
            double lean = gone - mean;
            slide_on(&slider);
            mean = slider.sum * share;
            side.rises[own + at] = (come - gone) / 2;
            side.leans[own + at] = lean + (come - mean);
        }
        if (loaded->numbers[at] < 0) continue;
        Share found = all->line->table.normalized
                          ? normalised_share(all, &slider, share)
                          : raw_share(all, &slider, share, all->origins[channel]);
        side.scales[own + at] = found.scale;
        side.deviations[at] = found.deviation;
        side.energies[at] = (channel ? side.energies[at] : 0) + found.energy +
                            (all->task.is_rough ? found.error : -found.error);
        loaded->errors[at] += found.error;
    }
}

bool load_side(Comparison *all, Loaded *loaded, dumpy_windows windows, const Stretch *stretches,
               size_t count) {
    loaded->lanes_used = count;
    loaded->steps = 0;
    for (size_t lane = 0; lane < count; lane++)
        loaded->steps = MAX(loaded->steps, steps_in(windows, stretches[lane]));
    clear(all->line, loaded);
    for (size_t lane = 0; lane < count; lane++) {
        Stretch own = stretches[lane];
        int64_t first = loaded->positions[lane] = windows.positions[own.first];
        for (int64_t at = own.first; at < own.end; at++)
            loaded->numbers[(size_t)(windows.positions[at] - first) * loaded->lanes + lane] = at;
        for (uint32_t i = 0; i < all->line->channel_count; i++) {
            if (!read_stretch(all, windows, own, i, loaded->read)) return false;
            load_channel(all, loaded, lane, i, steps_in(windows, own));
        }
    }
    loaded->least_energy = INFINITY;
    for (size_t at = 0; at < loaded->steps * loaded->lanes; at++)
        loaded->least_energy = MIN(loaded->least_energy, loaded->side.energies[at]);
    return true;
}
