/* One SIMD level: every kernel, compiled for the including file's LEVEL. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"
#include "margins.h"

#ifdef FEATURES
#define KERNEL static inline __attribute__((target(FEATURES)))
#else
#define KERNEL static inline
#endif

/* Compiled anew for each caller's constants. */
#define SPECIALISED KERNEL __attribute__((always_inline))

#include "vector.h"

#include "checksum.h"
#include "diagonals.h"
#include "exact.h"
#include "filters.h"
#include "sketch.h"
#include "slide.h"
#include "warp.h"

#include "outlines.h"

#define TABLE_NAME(level) level##_kernels
#define TABLE(level) TABLE_NAME(level)
#define QUOTED(level) #level
#define NAME(level) QUOTED(level)

const Kernels TABLE(LEVEL) = {
    .name = NAME(LEVEL),
    .double_lanes = DOUBLE_LANES,
    .checksum = checksum,
    .range = range,
    .widen = widen,
    .narrow = narrow,
    .normalize = normalize,
    .center = center_on_mean,
    .paa = paa,
    .euclidean = euclidean,
    .dtw = dtw,
    .euclidean_exceeds = euclidean_exceeds,
    .lb_ends = lb_ends,
    .lb_outlines = lb_outlines,
    .lb_keogh = lb_keogh,
    .lb_improved = lb_improved,
    .lb_in_lanes = lb_in_lanes,
    .extremes_around = extremes_around,
    .lb_columns = lb_columns,
    .warp = warp,
    .filter_windows = filter_windows,
    .subtract_center = subtract_center,
    .halve = halve,
    .sliding_moments = sliding_moments,
    .slide = slide,
    .filter_short_shapes = filter_short_shapes,
    .add_bounds = add_bounds,
    .places_within = places_within,
    .scales_of = scales_of,
    .box_means = box_means,
    .begin_at_top = begin_at_top,
    .begin_at_left = begin_at_left,
    .skim_diagonals = skim_diagonals,
    .follow_diagonals = follow_diagonals,
    .project = project,
    .project_one = project_one,
    .symbol_distances = symbol_distances,
    .box_bounds = box_bounds,
    .filter_blocks = filter_blocks,
};
