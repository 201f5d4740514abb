/* The parts of a search.
 *
 * search.c shares the work out. descend.c walks the index and scan.c the series file; both hand
 * candidates to verify.c, which rules out what it can in float32, measures the rest in float64 and
 * offers them to hits.c. So the way a candidate was found never changes its distance. twins.c
 * spares a repeated series most of that. */
#ifndef DUMPY_SEARCH_H
#define DUMPY_SEARCH_H

#include "hits.h"
#include "runs.h"

typedef struct {
    float bound;
    uint32_t number;
} Ranked;

typedef struct {
    double *values; /* as compared; owns the memory of the arrays below */
    double center;  /* of a raw query: float32 sees every value relative to it */
    double slack;   /* how far float32's rounding can move a distance */
    bool is_flat;
    Target target;

    /* With an index. */
    QuerySketch sketch;
    float residual, sketch_error;
    uint8_t word[DUMPY_MAX_SEGMENTS];
    float *gaps;        /* [segments][DUMPY_SYMBOLS]: squared distance from the envelope's mean */
    float *leaf_bounds; /* NaN once the leaf has been visited or ruled out */
    Ranked *leaves_left;
    uint32_t leaves_left_count;

    uint32_t *order; /* for scanning windows: the most telling positions first */
    Hits hits;
    bool unfinished;
} Query;

typedef struct {
    Job job;
    const dumpy_scope *scope;
    const dumpy_source *source;
    const dumpy_index *index;
    dumpy_request request;
    int64_t scan_end;
    pthread_mutex_t counts_mutex;
    dumpy_counts counts;
} Search;

/* What a candidate must beat, each widened by the rounding error of the test that uses it. */
typedef struct {
    double kth_distance; /* that the others were derived from */
    double distance;
    float raw;         /* squared, for float32 bounds on raw series */
    float sketch, box; /* in the sketch's units */
    float word;        /* for SAX words and their boxes */
} Limits;

typedef struct {
    float bound;
    float inner_bound; /* under DTW: squared, from all segments but the first and the last */
    Place place;
    const Header *record;
} Candidate;

/* One thread's state. Work queues up between the steps, so that memory is fetched in parallel. */
typedef struct {
    Search *search;
    Query *query;
    Limits limits;
    dumpy_counts counts;
    uint32_t patience; /* how much may queue: little at first, while the limits still fall fast */
    uint32_t typical_bytes; /* of a record, read before it is abandoned */

    BlockQueue queue;
    QueuedRun runs[QUEUED_BLOCKS]; /* that the queue points to */
    uint32_t run_count;
    Candidate candidates[QUEUED_CANDIDATES];
    uint32_t candidate_count;

    double *values; /* one series, then room for DTW */
    struct Warping *warping;
    struct Tile *tile;
    struct Seen *seen; /* set while fuzzy copies may repeat an entry */

    struct Twin *twins;
    uint32_t twin_tries; /* candidates still to be looked up; 0 until a series seems to repeat */
    double last_distance;
    Hit last_wanted; /* as the query's hits had it at some time */
} Worker;

static inline bool is_skipped(const dumpy_scope *scope, uint32_t row) {
    return row < scope->skipped_rows && scope->skipped[row / 8] >> row % 8 & 1;
}

/* query.c */
size_t query_bytes(const Search *search);
bool prepare_query(Search *search, Query *query, const void *input, bool is_double, int64_t number);
Limits limits_for(const Search *search, const Query *query, double kth_distance);
float squared_limit(double distance);
float word_bound(const Query *query, uint32_t segments, const uint8_t *word);
/* Unlike word_bound, not squared. */
float word_box_bound(const dumpy_model *model, const Query *query, const uint8_t *boxes,
                     uint32_t number);

static inline const Limits *current_limits(Worker *worker) {
    double kth_distance = worker->query->hits.kth_distance;
    if (kth_distance != worker->limits.kth_distance)
        worker->limits = limits_for(worker->search, worker->query, kth_distance);
    return &worker->limits;
}

/* verify.c */
void verify_record(Worker *worker, const Header *record);
/* True if neither this window nor a twin of it later in the row is wanted. */
bool verify_window(Worker *worker, uint32_t row, int64_t start);
void queue_candidate(Worker *worker, uint32_t entry, float bound, float inner_bound);
void verify_queued(Worker *worker);
bool exact_distance(Worker *worker, uint32_t row, int64_t start, double *distance);
void measure(Worker *worker, uint32_t row, int64_t start);

static inline void offer(Worker *worker, Hit hit) {
    if (!hits_offer(&worker->query->hits, hit)) job_fail(&worker->search->job, DUMPY_NO_MEMORY, 0);
}

static inline void note_samples_read(Worker *worker, uint32_t samples) {
    uint32_t bytes = (uint32_t)sizeof(Header) + 4 * MIN(samples, 512);
    worker->typical_bytes = (15 * worker->typical_bytes + bytes) / 16;
}

/* twins.c */
enum { TWIN_TRIES = 1024 };
typedef enum { NO_TWIN, UNWANTED_TWIN, OFFERED_TWIN } Verdict;
void remember_distance(Worker *worker, const Hit *hit);
/* Only while the worker has tries left. */
Verdict judge_as_twin(Worker *worker, uint32_t row, int64_t start);
/* Of one shelf, whose `note` keeps for later searches what is learnt about it. */
bool holds_unwanted_twins(Worker *worker, const Detail *details, uint32_t count, uint16_t *note);

/* warping.c */
/* True if a lower bound rules the candidate out. */
bool warp_candidate(Worker *worker, uint32_t row, int64_t start, const void *samples,
                    Scaling scaling);
void warp_queued(Worker *worker);

/* seen.c: false if the entry was offered before. */
struct Seen *seen_new(Job *job);
bool seen_add(Job *job, struct Seen **seen, uint32_t entry);

/* scan.c: positions are entries, or places in scope.only_rows. */
int64_t scan_turn(const Search *search);
void scan(Worker *worker, int64_t first, int64_t end);

/* leaf.c */
void visit_leaf(Worker *worker, uint32_t leaf, bool with_copies);
bool leaf_in_reach(Worker *worker, uint32_t leaf);
void finish_queued(Worker *worker);

/* descend.c */
void visit_nearest_leaves(Worker *worker, int64_t budget);
void visit_routed_leaves(Worker *worker);

#endif
