/* A *strip* is some ten thousand consecutive windows of a long row, which a scan takes at once.
 *
 * A strip's samples are read once, as float32 around a centre, and are not verified: they only rule
 * windows out. euclidean_filter.c and dtw_filter.c do that. Windows are *ill-conditioned* if they
 * vary too little beside the strip's amplitude for float32 to tell them apart, as in a flat stretch
 * or around a huge spike. Those go to tiles.c instead. */
#ifndef DUMPY_STRIPS_H
#define DUMPY_STRIPS_H

#include "scan/tiles.h"
#include "search/dtw_queue.h"

/* Window starts, counted from the strip's first. */
typedef struct {
    uint32_t start, end;
} Starts;

/* What one channel's float32 samples are relative to, and how large they get. */
typedef struct {
    double center;
    float amplitude; /* at least the largest distance from it */
} StripChannel;

/* The windows of a cell are so close that each excludes every other. */
typedef struct {
    Starts starts; /* from the first to the last that is within the limit */
    uint32_t best; /* by its bound */
    float bound;
} Cell;

/* One thread's buffers for a strip. */
struct Strip {
    dumpy_span span; /* what is loaded */
    size_t windows, room;
    StripChannel *channels; /* of each searched channel */
    bool is_ill_conditioned;
    float *samples; /* [searched channels][2 * room]: the samples, then each coarser resolution */
    uint32_t shifts_made;

    /* [searched channels][room], for every window; valid if `has_moments` */
    float *means, *variances;
    bool has_moments;

    float *dots, *bounds;          /* [MOST_GROUPS][SLID_AT_A_TIME] */
    float *own_means, *own_scales; /* [SLID_AT_A_TIME], of one channel at a time */
    float *boxes;                  /* [searched channels][room] */
    float *extremes; /* [searched channels][3][extremes_room]: some samples, their lows and highs */
    StripWindow *current_window; /* of each searched channel */
    float *window_bounds, *segments;
    double *scratch;
    uint32_t *places;
    Starts *alive, *next_alive;
    Cell *cells;
};

/* How a strip is cut for the FFT: `count` segments of `size` samples, one every `hop`. */
typedef struct {
    size_t size, hop, count;
} Segments;

/* Returns how a strip is cut for the FFT with a pattern of this length. */
static inline Segments segments_for(size_t length) {
    enum { LEAST_SIZE = 1 << 11, LEAST_IN_ALL = 1 << 15, LONG_PATTERN = 1 << 15 };
    size_t size = LEAST_SIZE;
    while (size < (length > LONG_PATTERN ? 2 : 4) * length) size *= 2;
    /* NumPy transforms four at once. */
    size_t count = length > 4 * LONG_PATTERN ? 1 : MAX(4, LEAST_IN_ALL / size);
    return (Segments){size, size - length + 1, count};
}

/* Returns the number of windows in a full strip. */
static inline size_t strip_windows(const Search *search) {
    Segments segments = segments_for(search->source->length);
    return segments.count * segments.hop;
}

/* Returns the length of each of the arrays in a strip's `extremes`. */
static inline size_t extremes_room(const Search *search) {
    return padded(FILTERED_AT_A_TIME + search->source->length) + 2 * padded(search->request.band) +
           2 * WIDEST;
}

/* Returns the float32 samples of a strip's searched channel. */
static inline float *samples_of(const Strip *strip, size_t channel) {
    return strip->samples + channel * 2 * strip->room;
}

/* Whether the search is of a kind that strips serve. */
bool uses_strips(const Search *search);
/* Returns the worker's strip, which is allocated at first use. NULL if that fails. */
Strip *strip_of(Worker *worker);
/* Reads a span's samples into the worker's strip, unless they are there from the last query. */
void load_strip(Worker *worker, dumpy_span span);
/* Returns a channel's means of blocks of 2^shift steps, which are worked out at first use. */
const float *block_means(Worker *worker, size_t channel, uint32_t shift);
/* Works out the mean and the variance of each of the strip's windows, unless that is done. */
void find_moments(Worker *worker);
/* Passes some of the strip's windows to tiles.c, unless the search may skip them. */
void scan_in_tiles(Worker *worker, Starts starts);

#endif
