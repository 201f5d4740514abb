/* One query of a search: its values in each form that a bound needs, and its hits so far.
 * driver/prepare.c fills it in. */
#ifndef DUMPY_QUERY_H
#define DUMPY_QUERY_H

#include "kernels.h"
#include "search/hits.h"

/* A leaf, an entry or a position, with the bound that it is sorted by. */
typedef struct {
    float bound;
    uint32_t number;
} Ranked;

/* Windows whose distances can wait until the scan has ended (scan/peaks.c). */
typedef struct {
    dumpy_span span;
    Hit nearest; /* of the cell that they are in */
} DeferredCell;

typedef struct {
    DeferredCell *cells;
    size_t count, capacity;
    bool is_closed; /* and takes no more */
} DeferredList;

typedef struct Resolution Resolution;

typedef struct {
    int64_t number; /* in the call */
    void *memory;   /* of all the arrays */
    double *values; /* as compared, [searched channels][length] */
    double slack;   /* how far float32's rounding can move a distance */
    /* A stored copy of the input may be rounded otherwise than `values`. If it is within
     * `copy_tolerance` of them its distance counts as zero, so no limit falls below that. */
    const double *input;
    double copy_tolerance;
    bool is_flat;  /* and has one channel */
    Probe *probes; /* of each searched channel */
    /* DTW on whole rows: the first probe, with an envelope that holds everything at both ends. */
    Probe inner_probe;
    Hit stored_at; /* of a stored query: its id, start and row */

    /* With an index. */
    QuerySketch sketch;
    OutlineProbe *outline_probe; /* NULL unless outlines bound the search */
    float residual, sketch_error;
    uint8_t word[DUMPY_MAX_SEGMENTS];
    float *symbol_distances; /* [segments][DUMPY_SYMBOLS]: squared, from the envelope's mean */
    float *leaf_bounds;      /* NaN once the leaf has been visited or ruled out */
    Ranked *leaves_left;     /* by the serial phase */
    uint32_t leaves_left_count;

    /* For scanning strips. */
    bool has_strips;
    Resolution *resolutions; /* Euclidean: by their shift */
    uint32_t resolution_count;
    DeferredList deferred; /* under the mutex of `hits` */
    Probe *box_probes;     /* DTW */
    double strip_slack;    /* DTW: the part of `slack` that is for a strip's rounding */

    Hits hits;
    bool unfinished; /* after the serial phase */
    /* The k-th distance that the prune factor applies to, once it is frozen (driver/batch.c).
     * Otherwise infinite. */
    double frozen_distance;
} Query;

#endif
