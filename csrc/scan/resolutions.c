/* A pattern's piecewise aggregate approximation (PAA: Keogh et al., "Dimensionality Reduction for
 * Fast Similarity Search in Large Time Series Databases", 2001) at several resolutions, each of
 * which bounds its Euclidean distance from a window without the window's own mean or deviation.
 *
 * For example, compared raw in blocks of 2 steps, 1 3 5 7 has the means 2 6 and 0 0 4 4 has 0 4.
 * Their squared distance is at least 2 (2^2 + 2^2) = 16; it is 20.
 *
 * Let q be the normalised pattern, of length m, and r its correlation with a window x, so that the
 * squared distance is 2m (1 - r). For r >= 0, the least of |q - a x - b|^2 over a >= 0 and b is
 * m (1 - r^2), and taking the means of some blocks of s steps can only lower it. So
 *
 *     m (1 - r^2) >= s |u|^2 sin^2 t,
 *
 * where u is the pattern's block means, centred, and t is their angle with the window's; past a
 * right angle the sine counts as 1. Blocks lie at fixed places in a strip, so u depends on the
 * window's *phase* among them. Neighbouring phases form a *group* with one shape, and t is at least
 * the angle with that shape less the group's spread.
 *
 * A raw comparison needs only that s times the squared distance between block means is a lower
 * bound. There the spread is a distance. A centred comparison shifts the window by a constant, and
 * no constant brings the block means nearer than centring both sets of them does. So its bound is
 * the raw one without the difference of their means. With s = 1 every bound is the distance. */
#include "scan/resolutions.h"

#include "margins.h"

enum { FEWEST_BLOCKS = 10 };
#define WIDEST_SPREAD 0.1 /* that spares a resolution more groups */
#define UNRELATED_COSINE 0.2

/* Returns how many whole blocks of 2^shift steps a window holds, whatever its phase. */
static uint32_t blocks_in(uint32_t length, uint32_t shift) { return ((length + 1) >> shift) - 1; }

void lay_out_resolutions(const Search *search, Query *query, Arena *arena) {
    uint32_t length = search->source->length, count = 1;
    size_t channels = search->request.channel_count;
    while (blocks_in(length, count) >= FEWEST_BLOCKS) count++;
    query->resolution_count = count;
    query->resolutions = TAKE(arena, Resolution, count);
    for (uint32_t shift = 0; shift < count; shift++) {
        uint32_t blocks = blocks_in(length, shift), groups = MIN(1u << shift, MOST_GROUPS);
        Resolution resolution = {.shift = shift, .blocks = blocks, .groups = groups};
        resolution.phase_groups = TAKE(arena, PhaseGroup, channels * groups);
        resolution.shapes = TAKE(arena, float, channels *groups *blocks);
        if (query->resolutions) query->resolutions[shift] = resolution;
    }
}

/* One channel of the pattern, as running sums from its centre. */
typedef struct {
    const double *sums;
    uint32_t length;
    dumpy_comparison comparison;
} Pattern;

/* Returns the mean of one of the pattern's blocks of 2^shift steps, which begin at step `phase`. */
static double block_mean(const Pattern *pattern, uint32_t shift, uint32_t phase, uint32_t block) {
    const double *first = pattern->sums + phase + ((size_t)block << shift);
    return (first[(size_t)1 << shift] - first[0]) / (double)(1u << shift);
}

/* Writes the shape of one group of phases, which is that of its middle phase, and returns the
 * group's size and spread. `middle` is scratch for a mean of each block. */
static PhaseGroup phase_group_of(const Pattern *pattern, const Resolution *resolution,
                                 uint32_t group, double *middle, float *shape) {
    uint32_t shift = resolution->shift, blocks = resolution->blocks;
    uint32_t phases = (1u << shift) / resolution->groups, first = group * phases;
    double middle_mean = 0, size = 0;
    for (uint32_t b = 0; b < blocks; b++) {
        middle[b] = (block_mean(pattern, shift, first + (phases - 1) / 2, b) +
                     block_mean(pattern, shift, first + phases / 2, b)) /
                    2;
        middle_mean += middle[b] / blocks;
    }
    for (uint32_t b = 0; b < blocks; b++)
        middle[b] -= middle_mean, size += middle[b] * middle[b] / blocks;
    size = sqrt(size);
    for (uint32_t b = 0; b < blocks; b++)
        shape[b] = size > 0 ? (float)(middle[b] / (size * blocks)) : 0;

    double least_variance = INFINITY, least_cosine = 1, farthest = 0;
    for (uint32_t phase = first; phase < first + phases; phase++) {
        double sum = 0, squares = 0, dot = 0, squared_gaps = 0;
        for (uint32_t b = 0; b < blocks; b++) {
            double mean = block_mean(pattern, shift, phase, b) - middle_mean;
            sum += mean, squares += mean * mean, dot += mean * middle[b];
            squared_gaps += (mean - middle[b]) * (mean - middle[b]);
        }
        double variance = squares / blocks - (sum / blocks) * (sum / blocks);
        least_variance = fmin(least_variance, variance);
        least_cosine = fmin(least_cosine,
                            variance > 0 && size > 0 ? dot / blocks / (sqrt(variance) * size) : 0);
        if (pattern->comparison == DUMPY_CENTERED)
            squared_gaps -= sum * sum / blocks * (1 - COSINE_ERROR);
        farthest = fmax(farthest, sqrt(squared_gaps / blocks));
    }
    if (pattern->comparison != DUMPY_NORMALIZED)
        return (PhaseGroup){middle_mean, (float)size, (float)(farthest * (1 + COSINE_ERROR)), 0};
    double share = fmax(least_variance * ((double)blocks * (1u << shift)) / pattern->length, 0);
    double cosine = phases == 1 ? 1 : least_cosine - COSINE_ERROR;
    if (cosine <= 0 || share < COSINE_ERROR) return (PhaseGroup){0};
    return (PhaseGroup){0, (float)share, (float)sqrt(1 - cosine * cosine), (float)cosine};
}

/* Returns a group's spread as a share of its size, whichever the comparison. */
static double spread_of(const PhaseGroup *own_group, bool normalized) {
    if (!(own_group->size > 0)) return 0;
    return normalized ? own_group->spread : own_group->spread / own_group->size;
}

/* Returns the squared bound that a normalised group gives for a window that hardly correlates with
 * it. */
static float bound_on_unrelated_window(const PhaseGroup *own_group, uint32_t length) {
    double sine = sqrt(1 - UNRELATED_COSINE * UNRELATED_COSINE) * own_group->spread_cosine -
                  UNRELATED_COSINE * own_group->spread;
    return (float)(2.0 * length * (1 - sqrt(fmax(1 - own_group->size * fmax(sine, 0) * sine, 0))));
}

/* Fills in a resolution's groups for every channel, and its typical bound. Returns the widest
 * spread. */
static double prepare_groups(const Search *search, const Query *query, Resolution *resolution,
                             double *scratch) {
    uint32_t length = search->source->length, groups = resolution->groups;
    bool normalized = compares(search, DUMPY_NORMALIZED);
    double widest = 0;
    resolution->typical_bound = 0;
    for (size_t i = 0; i < search->request.channel_count; i++) {
        Pattern pattern = {scratch, length, search->request.comparison};
        scratch[0] = 0;
        for (size_t at = 0; at < length; at++)
            scratch[at + 1] =
                scratch[at] + (query->values[i * length + at] - query->probes[i].center);
        for (uint32_t group = 0; group < groups; group++) {
            PhaseGroup *own_group = resolution->phase_groups + i * groups + group;
            *own_group =
                phase_group_of(&pattern, resolution, group, scratch + length + 1,
                               resolution->shapes + (i * groups + group) * resolution->blocks);
            widest = fmax(widest, spread_of(own_group, normalized));
            resolution->typical_bound +=
                normalized ? bound_on_unrelated_window(own_group, length) / (float)groups
                           : INFINITY;
        }
    }
    return widest;
}

void prepare_resolutions(const Search *search, Query *query, double *scratch) {
    /* A finer resolution spreads less, so it starts from half the groups of the one before. */
    uint32_t groups = 1;
    for (uint32_t shift = query->resolution_count; shift-- > 0 && !job_stopped(search->job);) {
        Resolution *resolution = query->resolutions + shift;
        uint32_t most = MIN(1u << shift, MOST_GROUPS);
        resolution->groups = MIN(groups, most);
        while (prepare_groups(search, query, resolution, scratch) > WIDEST_SPREAD &&
               resolution->groups < most)
            resolution->groups *= 2;
        groups = MAX(resolution->groups / 2, 1);
    }
}
