/* The vector kernels. Each is written once in simd/ and compiled for every SIMD level.
 *
 * 1. Answers come from the kernels in exact.h, which add in one fixed order and never fuse a
 *    multiply with an add, so they give the same bits at every level.
 * 2. The other kernels only rule candidates out. They compare with a limit that
 *    has been widened by their rounding error, and NaN never counts as beyond a limit. */
#ifndef DUMPY_KERNELS_H
#define DUMPY_KERNELS_H

#include "job.h"
#include "storage/outline.h"

enum {
    LINE = 64,
    WIDEST = 16,                             /* floats in the widest vector */
    BLOCK_BYTES = DUMPY_BLOCK * DUMPY_STAGE, /* one stage of one block */
    FINE = 8,                                /* a query is placed this much finer than a code */
    PROJECTED_TOGETHER = 8,
    CHECKPOINT = 16,       /* DTW rows between chances to abandon */
    WARPED_ROWS = 4,       /* that go along together */
    DTW_LANES = 2 * WIDEST /* candidates warped together, at most */
};

typedef struct {
    double low, high;
} Range;

typedef struct {
    double mean, deviation;
} Moments;

/* Turns a stored sample into the value that is compared: (sample - center) * scale + remainder. */
typedef struct {
    float center, scale, remainder;
} Scaling;

/* A query's coordinates, grouped as the vector lanes meet them. The first stage has the coarsest
 * codes, so there the query keeps fine steps; later it is rounded to codes, which are quicker. */
typedef struct {
    uint32_t even[DUMPY_STAGE / 4], odd[DUMPY_STAGE / 4];
    uint32_t codes[DUMPY_MAX_STAGES][DUMPY_STAGE / 4];
    float weights[DUMPY_MAX_STAGES]; /* of one squared step, fine or whole */
    uint32_t stages;
} QuerySketch;

/* The bounding boxes, in the first stage, of 16 blocks, superblocks or leaves. */
typedef struct __attribute__((packed)) {
    uint8_t low[BLOCK_BYTES], high[BLOCK_BYTES];
    float error[DUMPY_BLOCK]; /* the largest of any entry inside */
} SketchBoxes;

/* Where the blocks of one run lie. */
typedef struct {
    const uint8_t *codes, *details;
    size_t stage_stride;
    uint32_t entries;
} QueuedRun;

enum { QUEUED_BLOCKS = 64 };

/* Blocks of entries whose sketches are to be tested together. */
typedef struct {
    float sums[QUEUED_BLOCKS][DUMPY_BLOCK] __attribute__((aligned(LINE)));
    const uint8_t *codes[QUEUED_BLOCKS]; /* of the first stage */
    const QueuedRun *runs[QUEUED_BLOCKS];
    float limits[QUEUED_BLOCKS];
    uint32_t beyond[QUEUED_BLOCKS]; /* once tested, a bit for each lane past its limit */
    uint32_t count;
} BlockQueue;

enum { QUEUED_CANDIDATES = 64, END_SAMPLES = 8 };

/* The first and last samples of the queued candidates, each from its end inward, a lane each. */
typedef struct {
    float samples[2][END_SAMPLES][QUEUED_CANDIDATES];
    float centers[QUEUED_CANDIDATES], scales[QUEUED_CANDIDATES], remainders[QUEUED_CANDIDATES];
    uint32_t candidates, depth;
} Ends;

/* One channel of a query in float32, with its envelope. Every array is padded with zeros to a
 * multiple of WIDEST. */
typedef struct {
    uint32_t length, band; /* the band is 0 unless the metric is DTW */
    const float *values, *lower, *upper;
    double center;         /* of a raw query: float32 sees every value relative to it */
    const uint32_t *order; /* for scanning windows: the order to compare positions in */
    const float *greatest_lower, *least_upper; /* for strips: within the band of each position */
} Probe;

enum { COLUMN_GROUPS = 30 };

/* Neighbouring samples of a query, as columns of DTW's matrix: their mean and number, and the
 * envelope and outline segments of the rows within their band. */
typedef struct {
    float mean, size;
    float greatest_lower, least_upper;
    uint8_t first_segment, last_segment;
} ColumnGroup;

/* A query as outlines are compared with it. */
typedef struct {
    const Probe *probe;
    uint32_t depth;                                            /* of the corners */
    float lowest[OUTLINE_SEGMENTS], highest[OUTLINE_SEGMENTS]; /* of the envelope */
    ColumnGroup groups[COLUMN_GROUPS];
} OutlineProbe;

/* The next CHECKPOINT rows of DTW to be run, from `row` on. */
typedef struct {
    const Probe *probes;
    uint32_t channels, row;
    size_t channel_stride; /* within a series */
    float *scratch;        /* [channels][CHECKPOINT][DTW_LANES] */
} Warp;

/* Consecutive windows, compared as (sample - mean) * scale. Every array is [channels][stride]. */
typedef struct {
    const float *samples, *means, *scales;
    size_t stride;
    uint32_t count;
} Windows;

enum { MOST_GROUPS = 4, SLID_AT_A_TIME = 1024, TAPS_A_SUM = 64 };

/* One channel of a pattern at one resolution, for one group of phases (scan/resolutions.c). */
typedef struct {
    double mean;  /* of its block means, from the probe's centre; used only if raw */
    float size;   /* their deviation; if normalised, the share of the energy that they keep */
    float spread; /* of the phases from the shape: a distance; if normalised, a sine */
    float spread_cosine;
} PhaseGroup;

/* A short pattern of one channel, not raw, and how near a window must come to its shapes. */
typedef struct {
    const float *shapes; /* [groups][length] */
    size_t length, groups;
    float least_squares[MOST_GROUPS]; /* of the cosines */
    float error;                      /* as in SlidingDots */
    /* A centred window is instead too far if variance + excess > dot * dot_weight. */
    bool is_centered;
    float excesses[MOST_GROUPS], dot_weights[MOST_GROUPS];
} ShapeTest;

/* The dot products of a pattern's shapes with one channel's block means, at consecutive places. */
typedef struct {
    const float *dots; /* [groups][SLID_AT_A_TIME]: each is a deviation times a cosine */
    const float *means, *variances;
    size_t count;
    double center; /* that the means are relative to, from the probe's centre */
    float error;   /* the most by which rounding can have moved a mean, a deviation or half a dot */
    float weight;
    dumpy_comparison comparison;
    bool is_whole; /* whole: the blocks are the samples themselves */
} SlidingDots;

enum {
    DIAGONALS = 8,     /* that are followed together */
    SKIMMED_ROWS = 8,  /* that share one test */
    FOLLOWED_ROWS = 32 /* at a time, at most */
};

/* One side of a distance matrix (pairs/sides.c): a stretch of consecutive windows in each lane.
 * The arrays are [step][lane], and the first four have one such for each channel. */
typedef struct {
    double *samples;    /* relative to the stretch's first */
    double *df, *dg;    /* SCAMP's: a covariance gains one side's df times the other's dg */
    double *scales;     /* normalised: one over the deviation; raw: the mean */
    double *energies;   /* the window's own share of half a squared distance */
    double *limits;     /* the half squared distance that a pair must be below to matter */
    double *deviations; /* for skimming */
    double *thresholds; /* likewise: the covariance that matters, over the other's deviation */
    size_t room, sample_room; /* values in each channel */
} Side;

/* DIAGONALS diagonals in each lane. The first pairs step r of `rows` with step r + offset. */
typedef struct {
    const Side *rows, *columns;                        /* `rows` has one lane */
    const double *least_deviations, *least_thresholds; /* of each SKIMMED_ROWS rows */
    ptrdiff_t offset;
    uint32_t length, channels;
    dumpy_comparison comparison;
    bool is_mutual;
    double *covariances; /* [channels][DIAGONALS][lanes]; minus infinity on an unwanted diagonal */
    double *partial;     /* [FOLLOWED_ROWS][DIAGONALS][lanes] */
} Diagonals;

typedef struct {
    uint32_t row, column; /* as the arrays of the sides are indexed */
    double half_square;
} Pair;

typedef struct {
    const char *name;
    uint32_t double_lanes;
    /* Returns the checksum that records and values are stored with. */
    uint32_t (*checksum)(const void *bytes, size_t size);

    Range (*range)(const double *values, size_t length); /* NaN if a value is not finite */
    /* Turns float32 samples into float64 values: sample * unit + offset. */
    void (*widen)(const void *samples, size_t length, double unit, double offset, double *out);
    /* Stores (value - offset) * unit as float32, and returns the largest rounding error. */
    double (*narrow)(const double *values, size_t length, double offset, double unit, float *out);
    /* Z-normalises the values in place, and returns their mean and deviation. Flat ones become
     * 0. */
    Moments (*normalize)(double *values, size_t length);
    void (*center)(double *values, size_t length); /* takes their mean from the values */
    /* Writes the mean of each of `segments` nearly equal parts of the values. */
    void (*paa)(const double *values, size_t length, size_t segments, double *means);
    double (*euclidean)(const double *a, const double *b, size_t length);
    /* Returns the DTW distance within a band, with one path for all the channels, which lie end to
     * end. `scratch` holds dtw_scratch values. */
    double (*dtw)(Job *job, const double *a, const double *b, size_t length, size_t channels,
                  size_t band, double *scratch);

    /* Sums squared differences from the probe until they pass `limit`, and returns how many samples
     * that took; or else 0, and takes the sum off the limit. */
    uint32_t (*euclidean_exceeds)(const Probe *probe, const void *samples, Scaling scaling,
                                  float *limit);
    /* Writes each candidate's lower bound on what DTW pays at its two ends. */
    void (*lb_ends)(const Probe *probe, const Ends *ends, float *bounds);
    /* Writes each row's DTW lower bound from its outline. Reads WIDEST words of each outline, and
     * pads `count`. `row_bounds` leave the corners out. */
    void (*lb_outlines)(const OutlineProbe *query, const float *const *outlines,
                        const float *row_bounds, uint32_t count, float *bounds);
    /* Returns LB_Keogh, or stops early past `limit`. Writes the scaled samples to `scaled`. */
    float (*lb_keogh)(const Probe *probe, const void *samples, Scaling scaling, float limit,
                      float *scaled);
    /* Returns what LB_Improved adds to LB_Keogh. `scratch` holds improved_scratch(probe) values. */
    float (*lb_improved)(const Probe *probe, const float *scaled, float *scratch);
    /* Works out LB_Improved for up to WIDEST padded series, read from `offset` on. Adds to
     * `bounds`, which is [checkpoints][WIDEST], a bound on what a path pays from each checkpoint's
     * first row on. */
    void (*lb_in_lanes)(const Probe *probe, const float *const *series, size_t offset,
                        uint32_t count, float *bounds, float *scratch);
    /* Writes the least and the greatest value within `band` of each. It overwrites a padded band on
     * either side of the values. */
    void (*extremes_around)(float *values, size_t length, size_t band, float *lows, float *highs);
    /* Returns what LB_Improved adds to LB_Keogh, or a little less, given the samples' extremes. */
    float (*lb_columns)(const Probe *probe, const float *lows, const float *highs, Scaling scaling);
    /* Advances DTW by one checkpoint for up to DTW_LANES padded series. `costs` is
     * [warp_cells][DTW_LANES], and `least` receives each lane's cheapest open path. */
    void (*warp)(const Warp *step, const float *const *series, uint32_t lanes, float *costs,
                 float *least);
    /* Writes the starts of the windows whose LB_Keogh is within `limit`, and returns how many. */
    uint32_t (*filter_windows)(const Probe *probes, uint32_t channels, const Windows *windows,
                               float limit, uint32_t *starts);

    /* These may read and write up to 4 * WIDEST values past those that they are asked for. */

    /* Writes the samples less `center`, with 0 for a gap. Returns the largest result, in size. */
    float (*subtract_center)(const float *samples, size_t count, float center, float *out);
    /* Writes the mean of each pair of neighbouring means, which is the next coarser resolution. */
    void (*halve)(const float *means, size_t pairs, float *out);
    /* Writes the mean and variance of each of `count` windows of `length` values. The value after
     * the last is read, and must be like the others. */
    void (*sliding_moments)(const float *values, size_t length, size_t count, float *means,
                            float *variances);
    /* Writes each shape's dot product with the values at `count` consecutive places. `shapes` is
     * [groups][length], and `dots` [groups][SLID_AT_A_TIME]. */
    void (*slide)(const float *values, const float *shapes, size_t length, size_t groups,
                  size_t count, float *dots);
    /* Does `slide`, `sliding_moments` and a test in one pass, for up to TAPS_A_SUM blocks. Writes
     * each place that is left, shifted up by MOST_GROUPS, with a bit for each group. Returns how
     * many. */
    size_t (*filter_short_shapes)(const float *values, size_t count, const ShapeTest *test,
                                  uint32_t *places);
    /* Adds one channel's squared lower bounds to `bounds`, which are laid out like the dots. */
    void (*add_bounds)(const SlidingDots *sliding, const PhaseGroup *phase_groups, size_t groups,
                       float *bounds);
    /* Writes the places where any group's bound is not above the limit, and returns how many. */
    size_t (*places_within)(const float *bounds, size_t groups, size_t count, float limit,
                            uint32_t *places);
    /* Replaces each variance by one over its root, or by NaN if it is below `least`. Returns
     * whether any was. */
    bool (*scales_of)(float *variances, size_t count, float least);
    /* Writes the mean of `size` values from each of `count` starts; the size is a power of two
     * above 1. */
    void (*box_means)(const float *values, size_t count, size_t size, float *out);

    /* Sums of products of one centred window with DIAGONALS consecutive ones of the other side.
     * For the first, the lone window is in the rows, and for the second in each lane. */
    void (*begin_at_top)(const double *window, const double *samples, size_t length, double *sums);
    void (*begin_at_left)(const double *windows, const double *samples, size_t length,
                          double *sums);
    /* For one normalised channel: passes rows in which no pair can matter. Returns the next. */
    size_t (*skim_diagonals)(const Diagonals *diagonals, size_t row, size_t end);
    /* Writes the pairs that are below either window's limit, and returns how many. */
    size_t (*follow_diagonals)(const Diagonals *diagonals, size_t row, size_t end, Pair *pairs);

    /* Projects several series onto a basis. `series` is [PROJECTED_TOGETHER][length] and `out`
     * [PROJECTED_TOGETHER][dimensions]. */
    void (*project)(const float *basis, size_t length, size_t dimensions, const float *series,
                    float *out);
    /* Projects one series onto a basis. */
    void (*project_one)(const float *basis, size_t length, size_t dimensions, const float *series,
                        float *out);
    /* Writes each symbol's squared distance from a range of values, times `weight`. */
    void (*symbol_distances)(const double *edges, uint32_t symbols, Range range, double weight,
                             float *distances);
    /* Writes the query's distance from each of 16 boxes, less the box's error. Returns a bit for
     * each that is within `limit`. */
    uint32_t (*box_bounds)(const SketchBoxes *boxes, const QuerySketch *query, float limit,
                           float *bounds);
    /* Sums each queued entry's squared differences from the query's sketch. Returns a bit for each
     * block with a lane left within its limit. */
    uint64_t (*filter_blocks)(BlockQueue *queue, const QuerySketch *query);
} Kernels;

extern const Kernels *kernels;

/* Writes the least and the greatest value within `band` places of each. */
void envelope_of(const double *values, uint32_t length, uint32_t band, double *lower,
                 double *upper);

/* Rounds a length up to whole vectors of the widest kind. */
static inline size_t padded(size_t length) { return (length + WIDEST - 1) / WIDEST * WIDEST; }

/* Returns how many doubles of scratch the kernel dtw needs. */
static inline size_t dtw_scratch(size_t length, size_t channels) {
    return 3 * (length + 2) + channels * length;
}

/* Returns how many floats of scratch the kernel lb_improved needs. */
static inline size_t improved_scratch(const Probe *probe) {
    return 3 * (padded(probe->length) + 2 * padded(probe->band) + WIDEST);
}

/* Returns how many floats of scratch the kernel lb_in_lanes needs. */
static inline size_t lanes_scratch(const Probe *probe) {
    return WIDEST * (2 * padded(probe->length) + 3 * (2 * (size_t)probe->band + 1));
}

/* Returns the cells in a row of the kernel warp's costs: the band, with WARPED_ROWS more on either
 * side. At first all are infinite but the middle. */
static inline size_t warp_cells(const Probe *probe) {
    return 2 * ((size_t)probe->band + WARPED_ROWS) + 1;
}

/* Returns the first step of one of `segments` nearly equal parts of a series. */
static inline size_t segment_start(size_t length, size_t segments, size_t segment) {
    return segment * length / segments;
}

/* Asks for some bytes to be brought into the cache. */
static inline void prefetch(const void *bytes, size_t size) {
    for (size_t at = 0; at < size; at += LINE) __builtin_prefetch((const char *)bytes + at);
    __asm__ volatile(""); /* or GCC finds that a caller does nothing, and drops the call */
}

#endif
