/* Scanning long rows, a strip of some ten thousand windows at a time.
 *
 * A strip's samples are read once, as float32 around a centre, and are not verified: they only rule
 * windows out. sieve.c does that for the Euclidean distance, and envelopes.c for DTW. Whatever
 * float32 cannot tell apart, such as a flat stretch or the surroundings of a huge spike, goes to
 * tiles.c instead. */
#ifndef DUMPY_STRIPS_H
#define DUMPY_STRIPS_H

#include "arena.h"
#include "search/search.h"

enum { MOST_RESOLUTIONS = 24 };

/* The pattern as the means of blocks of 2^shift steps. */
typedef struct Resolution {
    uint32_t shift, blocks, groups;
    PhaseGroup *phase_groups; /* [searched channels][groups] */
    float *shapes;            /* [searched channels][groups][blocks] */
    float reach; /* its bound on an unrelated window, squared; no use for a larger limit */
} Resolution;

/* Window starts, counted from the strip's first. */
typedef struct {
    uint32_t start, end;
} Starts;

typedef struct {
    double center;
    float amplitude; /* at least the largest distance from it */
} Level;

/* The windows of a cell are so close that each excludes every other. */
typedef struct {
    Starts starts; /* from the first to the last that is within the limit */
    uint32_t best; /* by its bound */
    float bound;
} Cell;

struct Strip {
    dumpy_span span; /* what is loaded */
    size_t windows, room;
    Level *levels; /* of each searched channel */
    bool is_blurred;
    float *samples; /* [searched channels][2 * room]: the samples, then each coarser resolution */
    uint32_t shifts_made;

    /* [searched channels][room], for every window; valid if `has_moments` */
    float *means, *variances;
    bool has_moments;

    float *dots, *bounds;          /* [MOST_GROUPS][SLID_AT_A_TIME] */
    float *own_means, *own_scales; /* [SLID_AT_A_TIME], of one channel at a time */
    float *boxes;                  /* [searched channels][room] */
    float *extremes; /* [searched channels][3][extremes_room]: some samples, their lows and highs */
    Excerpt *excerpts; /* of each searched channel */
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

static inline Segments segments_for(size_t length) {
    enum { LEAST_SIZE = 1 << 11, LEAST_IN_ALL = 1 << 15, LONG_PATTERN = 1 << 15 };
    size_t size = LEAST_SIZE;
    while (size < (length > LONG_PATTERN ? 2 : 4) * length) size *= 2;
    /* NumPy transforms four at once. */
    size_t count = length > 4 * LONG_PATTERN ? 1 : MAX(4, LEAST_IN_ALL / size);
    return (Segments){size, size - length + 1, count};
}

static inline size_t strip_windows(const Search *search) {
    Segments segments = segments_for(search->source->length);
    return segments.count * segments.hop;
}

enum { SIFTED_AT_A_TIME = 256 }; /* windows, so that the limit keeps up with the matches found */

static inline size_t extremes_room(const Search *search) {
    return padded(SIFTED_AT_A_TIME + search->source->length) + 2 * padded(search->request.band) +
           2 * WIDEST;
}

static inline float *samples_of(const struct Strip *strip, size_t channel) {
    return strip->samples + channel * 2 * strip->room;
}

/* strips.c */
/* Whether the search is of a kind that strips serve. */
bool uses_strips(const Search *search);
void scan_strips(Worker *worker, dumpy_span span);
const float *block_means(Worker *worker, size_t channel, uint32_t shift);
void find_moments(Worker *worker);
/* Passes some of the strip's windows to tiles.c. */
void scan_closely(Worker *worker, Starts starts);

/* resolutions.c */
void lay_out_resolutions(const Search *search, Query *query, Arena *arena);
/* `scratch` holds twice the pattern's length. */
void prepare_resolutions(Search *search, Query *query, double *scratch);

/* sieve.c */
void sieve_strip(Worker *worker);

/* cells.c: `alive` are the starts that have a window_bound. */
void measure_cells(Worker *worker, const Starts *alive, size_t count);

/* deferred.c */
/* False if there is no room, and the windows must be measured now. */
bool defer(Query *query, Deferred cell);
void settle_deferred(Search *search, Query *query);

/* seeds.c */
bool wants_seeds(const Search *search);
void find_seeds(Search *search, Inputs inputs, dumpy_answer *seeds);
/* To the worker's query, which is `number` among the `queries` that the seeds are of. */
void apply_seeds(Worker *worker, const dumpy_answer *seeds, int64_t queries, int64_t number);

/* envelopes.c */
void lay_out_box_probes(const Search *search, Query *query, Arena *arena);
/* `memory` holds three times the pattern's length. */
void prepare_box_probes(const Search *search, Query *query, double *memory);
void sift_strip_by_envelope(Worker *worker);

#endif
