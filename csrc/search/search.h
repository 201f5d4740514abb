/* The parts of a search.
 *
 * search.c shares the work out. descend.c and leaf.c walk the index, and scan/ the series file;
 * both hand candidates to verify.c, which offers those that are left to hits.c. At each step they
 * ask the metric, euclidean.c or dtw.c, what its bounds rule out. Only its float64 distance enters
 * an answer, so the way a candidate was found never changes it. twins.c spares a repeated series
 * most of that. */
#ifndef DUMPY_SEARCH_H
#define DUMPY_SEARCH_H

#include "index/runs.h"
#include "search/hits.h"

typedef struct {
    float bound;
    uint32_t number;
} Ranked;

/* Windows whose distances can wait until the scan has ended (scan/deferred.c). */
typedef struct {
    dumpy_span span;
    Hit nearest; /* of the cell that they are in */
} Deferred;

typedef struct {
    Deferred *cells;
    size_t count, capacity;
    bool is_closed;
} DeferredList;

typedef struct {
    int64_t number; /* in the call */
    void *memory;   /* of all the arrays */
    double *values; /* as compared, [searched channels][length] */
    double slack;   /* how far float32's rounding can move a distance */
    /* A stored copy of the input may be rounded otherwise than `values`. If it is within
     * `copy_reach` of them its distance counts as zero, so no limit falls below that. */
    const double *input;
    double copy_reach;
    bool is_flat;  /* and has one channel */
    Probe *probes; /* of each searched channel */
    Probe
        inner_probe; /* DTW on whole rows: the first, with an envelope that holds all at its ends */
    Hit origin;      /* where it is stored, if the search has origins */

    /* With an index. */
    QuerySketch sketch;
    OutlineProbe *outline_probe; /* NULL unless outlines bound the search */
    float residual, sketch_error;
    uint8_t word[DUMPY_MAX_SEGMENTS];
    float *symbol_distances; /* [segments][DUMPY_SYMBOLS]: squared, from the envelope's mean */
    float *leaf_bounds;      /* NaN once the leaf has been visited or ruled out */
    Ranked *leaves_left;
    uint32_t leaves_left_count;

    /* For scanning strips. */
    bool has_strips;
    struct Resolution *resolutions; /* Euclidean: by their shift */
    uint32_t resolution_count;
    DeferredList deferred; /* under the mutex of `hits` */
    Probe *box_probes;     /* DTW */
    double strip_slack;    /* DTW: the part of `slack` that is for a strip's rounding */

    Hits hits;
    bool unfinished;
    double lead_distance; /* see `fixes_reach`; infinite otherwise, and until the lead has ended */
} Query;

typedef struct Metric Metric;

typedef struct {
    Job job;
    const Metric *metric;
    const dumpy_scope *scope;
    const dumpy_source *source;
    const dumpy_index *index;
    dumpy_request request;
    const dumpy_origins *origins; /* NULL unless the queries are stored in the searched table */
    int64_t scan_end;
    bool skips_blurred;   /* any windows will do, so those that are dear to judge are left out */
    _Atomic int64_t work; /* counted only if it has a limit */
    pthread_mutex_t counts_mutex;
    dumpy_counts counts;
} Search;

/* What a candidate must beat, each widened by the rounding error of the test that uses it. */
typedef struct {
    double kth_distance; /* that the others were derived from */
    double distance;
    float raw;         /* squared, for float32 bounds on raw series */
    float strip;       /* squared, for a strip's Euclidean bounds */
    float sketch, box; /* in the sketch's units; infinite if sketches do not bound the metric */
    float likely;      /* the distance, squared, in the sketch's units */
    float word;        /* for SAX words and their boxes */
    float summary;     /* `sketch` or `word`, whichever gave a candidate its bound */
} Limits;

typedef struct {
    float bound;
    float inner_bound; /* under DTW: squared, from all segments but the first and the last */
    float ends_bound;  /* likewise, from the samples at both ends, once they are screened */
    Place place;
    const Header *record;
} Candidate;

/* Rows that their SAX words have left, and that have outlines. */
typedef struct {
    uint32_t rows[QUEUED_CANDIDATES], count;
    float bounds[QUEUED_CANDIDATES], inner_bounds[QUEUED_CANDIDATES]; /* as in a Candidate */
} OutlineQueue;

typedef struct {
    const uint8_t *words;
    const Detail *details;
    uint32_t count;
} WordBlock;

enum { QUEUED_WORD_BLOCKS = 8, MOST_UNLIKELY = 256 };

/* A ring of blocks whose SAX words are on their way from memory. */
typedef struct {
    WordBlock blocks[QUEUED_WORD_BLOCKS];
    uint32_t added, sifted;
} WordQueue;

/* One thread's state. Work queues up between the steps, so that memory is fetched in parallel. */
typedef struct {
    Search *search;
    Query *query;
    Limits limits;
    dumpy_counts counts;
    uint32_t
        queue_limit; /* how much may queue: little at first, while the limits still fall fast */
    uint32_t typical_bytes; /* of a record, read before it is abandoned */

    BlockQueue queue;
    QueuedRun runs[QUEUED_BLOCKS]; /* that the queue points to */
    uint32_t run_count;
    Ranked unlikely[MOST_UNLIKELY]; /* entries, which wait for the limit to fall */
    uint32_t unlikely_count;
    WordQueue word_queue;
    OutlineQueue outlined;
    Candidate candidates[QUEUED_CANDIDATES];
    uint32_t candidate_count;
    uint32_t
        wary_queues; /* of candidates, whose records are asked of the disk before they are read */
    int64_t requested_rows;

    double *values; /* one series, then room for DTW */
    struct Warping *warping;
    struct Tile *tile;
    struct Strip *strip;
    Hit nearest_offered; /* since it was last reset */
    struct Seen *seen;   /* set while fuzzy copies may repeat an entry */

    struct Twin *twins;
    uint32_t twin_tries; /* candidates still to be looked up; 0 until a series seems to repeat */
    double last_distance;
    Hit best_in_row; /* while a scan wants only a row's best window; otherwise FARTHEST_HIT */
    Hit last_wanted; /* as the query's hits had it at some time */
} Worker;

/* One shelf of a run. */
typedef struct {
    const uint8_t *run;
    const RunLayout *layout;
    uint32_t number;
} Shelf;

/* A distance and its cascade of lower bounds, the cheapest first. */
struct Metric {
    bool bounded_by_sketches; /* and otherwise by SAX words */
    bool has_envelope;
    /* Whether a wave's queries sweep the data together, rather than each on a thread of its own. */
    bool sweeps_together;
    /* Entries that a lead looks at closely before the work is shared out. */
    int64_t lead_alone, lead_in_a_crowd, lead_alone_if_approximate, lead_in_a_wave;
    int64_t entries_for_a_helper; /* in the leaves that a lone query's lead has left */

    /* A bit for each of a group's 16 boxes that is within reach. Early on, `bounds` orders them. */
    uint32_t (*boxes_in_reach)(Worker *worker, const uint8_t *sketch_boxes,
                               const uint8_t *word_boxes, uint32_t group, uint32_t total,
                               float *bounds);
    /* Queues the candidates that the summaries of these blocks leave, now or in `finish`. */
    void (*visit_blocks)(Worker *worker, const Shelf *shelf, uint32_t blocks, const float *bounds);
    /* Of the first `count` queued rows, moves up those worth reading. Returns how many. May be
     * NULL. */
    uint32_t (*screen_rows)(Worker *worker, uint32_t count);
    /* Each calls `measure` unless float32 rules the series out, now or in `finish`. */
    void (*try_record)(Worker *worker, const Header *record, float ends_bound);
    bool (*try_window)(Worker *worker, uint32_t row, int64_t start); /* as verify_window */
    /* In float64. `values` is followed by room for dtw_scratch more if there is an envelope. */
    double (*distance)(Worker *worker, double *values);
    /* Empties the worker's queues. */
    void (*finish)(Worker *worker);
};

extern const Metric euclidean_metric, partial_euclidean_metric, dtw_metric;

static inline bool is_partial(const Search *search) {
    return search->request.channel_count < search->source->table.channels;
}

static inline bool compares(const Search *search, dumpy_comparison comparison) {
    return search->request.comparison == comparison;
}

/* The samples that a query holds. */
static inline size_t query_length(const Search *search) {
    return (size_t)search->source->length * search->request.channel_count;
}

/* The samples at either end of a row that bound DTW by themselves. */
static inline uint32_t end_depth(const Search *search) {
    return MIN(END_SAMPLES, search->source->length / MAX(search->index->model.segments, 2));
}

/* Of the `i`-th searched channel. */
static inline Spot spot_in(const Search *search, uint32_t i, uint32_t row, int64_t start) {
    return (Spot){row, search->request.channels[i], start};
}

static inline Window window_in(const Search *search, uint32_t row, int64_t start) {
    const dumpy_request *request = &search->request;
    return (Window){row, start, search->source->length, request->channels, request->channel_count};
}

static inline const Metric *metric_of(const Search *search) {
    if (search->request.metric == DUMPY_DTW) return &dtw_metric;
    return search->index && is_partial(search) ? &partial_euclidean_metric : &euclidean_metric;
}

/* While the limits still fall fast, it pays to look at the nearest boxes first. */
static inline bool is_early(const Worker *worker) { return worker->queue_limit < QUEUED_BLOCKS; }

static inline uint32_t next_box(const Worker *worker, uint64_t boxes, const float *bounds) {
    int next = __builtin_ctzll(boxes);
    for (; is_early(worker) && boxes; boxes &= boxes - 1)
        if (bounds[__builtin_ctzll(boxes)] < bounds[next]) next = __builtin_ctzll(boxes);
    return (uint32_t)next;
}

static inline const SketchBoxes *block_boxes_of(const Shelf *shelf) {
    return (const SketchBoxes *)(shelf->run + shelf->layout->block_boxes) + shelf->number;
}

/* Beside its samples, an exact distance costs about as much as this many; and a sketch as that. */
enum { WORK_FOR_A_DISTANCE = 100, WORK_FOR_A_SKETCH = 4 };

static inline void spend(Search *search, int64_t work) {
    if (search->request.most_work && (search->work += work) > search->request.most_work)
        job_fail(&search->job, DUMPY_TOO_COSTLY, 0);
}

/* For a loop over windows that are each quick unless the pattern is long. */
static inline bool stops_between_windows(Search *search) {
    return query_length(search) > 1 << 13 && job_stopped(&search->job);
}

static inline bool is_skipped(const dumpy_scope *scope, uint32_t row) {
    return row < scope->skipped_rows && scope->skipped[row / 8] >> row % 8 & 1;
}

/* search.c */
typedef struct {
    const void *values;
    bool is_double;
    int64_t first, count; /* of the queries in it */
    bool are_for_seeds;
    const dumpy_origins *origins; /* in place of `values` */
} Inputs;
int search_inputs(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                  Inputs inputs, dumpy_answer *answer);
/* On all threads, after the sweep. */
void scan_spans(Search *search, Query *query, const dumpy_span *spans, size_t count);

/* query.c */
size_t query_bytes(const Search *search);
bool prepare_query(Search *search, Query *query, const Inputs *inputs, int64_t number);
Limits limits_for(const Search *search, const Query *query, double kth_distance);
float squared_limit(double distance);
float strip_limit(const Search *search, const Query *query, double kth_distance);

static inline const Limits *current_limits(Worker *worker) {
    double kth_distance = worker->query->hits.kth_distance;
    kth_distance = MIN(kth_distance, worker->best_in_row.distance);
    if (kth_distance != worker->limits.kth_distance)
        worker->limits = limits_for(worker->search, worker->query, kth_distance);
    return &worker->limits;
}

/* Takes a record's samples to where the float32 query lies. */
static inline Scaling scaling_for(const Worker *worker, const Probe *probe, const Header *record) {
    if (compares(worker->search, DUMPY_NORMALIZED)) return record->scaling;
    if (compares(worker->search, DUMPY_CENTERED)) return centering_of(record);
    double center = probe->center - record->offset;
    if (record->exponent || !(fabs(center) < 1e37)) return NO_SCALING;
    return (Scaling){(float)center, 1, (float)((float)center - center)};
}

/* verify.c */
/* The searched channels as they are compared, in the worker's buffer. NULL if one has a gap. */
double *read_compared(Worker *worker, uint32_t row, int64_t start);
void verify_record(Worker *worker, const Header *record, float ends_bound);
/* Counts the window as read, unless a filter or an earlier match leaves it out. */
bool admit_window(Worker *worker, uint32_t row, int64_t start);
/* True if neither this window nor a twin of it later in the row is wanted. */
bool verify_window(Worker *worker, uint32_t row, int64_t start);
void queue_candidate(Worker *worker, uint32_t entry, float bound, float inner_bound);
void verify_queued(Worker *worker);
bool exact_distance(Worker *worker, uint32_t row, int64_t start, double *distance);
void measure(Worker *worker, uint32_t row, int64_t start);

/* Whether the origin's exclusion zone, or the direction within its row, rules a window out. */
static inline bool is_near_origin(const Worker *worker, uint32_t row, int64_t start) {
    const dumpy_origins *origins = worker->search->origins;
    const Hit *origin = &worker->query->origin;
    if (!origins || row != origin->row) return false;
    if (start >= origin->start + origins->exclusion_zone)
        return origins->direction == DUMPY_EARLIER_ONLY;
    return origins->direction == DUMPY_LATER_ONLY ||
           start > origin->start - origins->exclusion_zone;
}

static inline void offer(Worker *worker, Hit hit) {
    const dumpy_origins *origins = worker->search->origins;
    const Hit *origin = &worker->query->origin;
    if (origins && (is_near_origin(worker, hit.row, hit.start) ||
                    (origins->direction == DUMPY_LATER_ONLY && hit.id < origin->id) ||
                    (origins->direction == DUMPY_EARLIER_ONLY && hit.id > origin->id)))
        return;
    if (nearer(&hit, &worker->nearest_offered)) worker->nearest_offered = hit;
    if (worker->best_in_row.row == hit.row) {
        if (nearer(&worker->best_in_row, &hit)) return;
        worker->best_in_row = hit;
    }
    if (!hits_offer(&worker->query->hits, hit)) job_fail(&worker->search->job, DUMPY_NO_MEMORY, 0);
}

static inline void note_samples_read(Worker *worker, uint32_t samples) {
    uint32_t bytes = (uint32_t)sizeof(Header) + 4 * MIN(samples, 512);
    worker->typical_bytes = (15 * worker->typical_bytes + bytes) / 16;
}

/* outlines.c */
void prepare_for_outlines(const Probe *probe, uint32_t depth, OutlineProbe *out);
/* Queues as candidates the rows that their outlines leave. */
void screen_outlined(Worker *worker);

/* fetch.c: for the first `count` candidates, which are whole rows. */
void await_rows(Worker *worker, uint32_t count);

/* twins.c */
enum { TWIN_TRIES = 1024 };
typedef enum { NO_TWIN, UNWANTED_TWIN, OFFERED_TWIN } TwinVerdict;
static inline bool can_tell_twins(const Search *search) {
    return search->source->table.channels == 1 && !search->source->table.wide_rows;
}
void remember_distance(Worker *worker, const Hit *hit);
/* Only while the worker has tries left. */
TwinVerdict judge_as_twin(Worker *worker, uint32_t row, int64_t start);
/* Of one shelf, whose `note` keeps for later searches what is learnt about it. */
bool holds_unwanted_twins(Worker *worker, const Detail *details, uint32_t count, uint16_t *note);

/* warping.c */
void warp_record(Worker *worker, const Header *record, float ends_bound);
/* True if a lower bound rules the window out. `samples` is relative to each probe's center. */
bool warp_window(Worker *worker, uint32_t row, int64_t start, const float *samples);
/* One channel of a window in a strip. `lows` is NULL if the extremes are not known. */
typedef struct {
    const float *samples, *lows, *highs;
    Scaling scaling;
} Excerpt;
void warp_from_strip(Worker *worker, uint32_t row, int64_t start, const Excerpt *channels);
void warp_queued(Worker *worker);

/* words.c: the steps of a metric that sketches do not bound. */
/* As a distance. */
float word_box_bound(const dumpy_model *model, const Query *query, const uint8_t *boxes,
                     uint32_t number);
uint32_t word_boxes_in_reach(Worker *worker, const uint8_t *sketch_boxes, const uint8_t *word_boxes,
                             uint32_t group, uint32_t total, float *bounds);
void visit_blocks_by_words(Worker *worker, const Shelf *shelf, uint32_t blocks,
                           const float *bounds);
void sift_queued_words(Worker *worker);

/* seen.c: false if the entry was offered before. */
struct Seen *seen_new(Job *job);
bool seen_add(Job *job, struct Seen **seen, uint32_t entry);

/* scan.c: positions are entries, or places in scope.only_rows. */
int64_t scan_stretch(const Search *search);
void scan(Worker *worker, int64_t first, int64_t end);

/* tiles.c */
enum { TILE_WINDOWS = 1024 };
void scan_span(Worker *worker, dumpy_span span);

/* leaf.c */
void visit_leaf(Worker *worker, uint32_t leaf, bool with_copies);
void visit_side_runs(Worker *worker);
bool leaf_in_reach(Worker *worker, uint32_t leaf);

static inline void finish_queued(Worker *worker) { worker->search->metric->finish(worker); }

/* descend.c */
void visit_nearest_leaves(Worker *worker, int64_t budget);
void sort_leaves_left(Query *query);
void visit_routed_leaves(Worker *worker);

#endif
