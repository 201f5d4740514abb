/* An outline is the range of a normalised row in each of a few stretches, rounded outward to bytes.
 * It bounds DTW without the row being read (search/outlines.c). */
#ifndef DUMPY_OUTLINE_H
#define DUMPY_OUTLINE_H

#include "dumpy.h"

/* The ranges are those of the segments, and then of two groups of samples at either end, each from
 * the end inward. All the lows come first, and then the highs. */
enum {
    OUTLINE_SEGMENTS = 16,
    OUTLINE_END_GROUP = 4,
    OUTLINE_RANGES = OUTLINE_SEGMENTS + 4,
    OUTLINE_ZERO = 128,
    OUTLINE_LAST = 255, /* as a high, and 0 as a low, it stands for no bound */
    OUTLINE_CODES_A_UNIT = 24
};

_Static_assert(2 * OUTLINE_RANGES == DUMPY_OUTLINE_BYTES, "the outline is stored as it is");

/* In codes. A normalised sample within their range is off by at most 6 * 128u = 5e-5 of one. The
 * bound relies on a margin above that and below twice this, since it also takes each end of a range
 * to be near a sample. CHECK accepts any such margin, so a writer's arithmetic may differ. */
#define OUTLINE_ERROR 0.01f
#define OUTLINE_LEEWAY 0.009f

#endif
