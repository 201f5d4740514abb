/* The kernels' one public header. cffi reads it too, so it keeps to plain declarations.
 *
 * A *row* is a series' number in its table. An *entry* is what an index holds: one row, or a few
 * neighbouring windows of one. docs/format.md describes every stored byte named here. */
#ifndef DUMPY_H
#define DUMPY_H

#include <stddef.h>
#include <stdint.h>

enum {
    DUMPY_OK,
    DUMPY_STOPPED, /* a host callback asked to stop */
    DUMPY_NO_MEMORY,
    DUMPY_TOO_COSTLY, /* request.most_work is used up */
    DUMPY_DAMAGED,    /* host.place is the row, or -1 where the index is at fault */
    DUMPY_BAD_VALUE   /* a sample of the input is not a finite float32 */
};

enum {
    DUMPY_HEADER_BYTES = 40,
    DUMPY_OUTLINE_BYTES = 40,
    DUMPY_SHORTEST_OUTLINED = 128,
    DUMPY_WIDE = 1,           /* added to a byte position: the records there hold float64 */
    DUMPY_LONGEST_SHAPE = 32, /* steps in the longest stretch that float32 is judged by */
    DUMPY_MAX_SEGMENTS = 64,
    DUMPY_SYMBOLS = 256,
    DUMPY_STAGE = 16, /* sketch dimensions compared at a time */
    DUMPY_MAX_STAGES = 6,
    DUMPY_BLOCK = 16,    /* entries a block, and blocks a superblock */
    DUMPY_LEAF_RUNS = 3, /* main, tail, fuzzy copies */
    DUMPY_DETAIL_BYTES = 10
};

/* A request for sliding dot products: each segment becomes, at every place where `shape` fits in
 * it, their dot product. */
typedef struct {
    int64_t key; /* within one call, equal for equal shapes */
    const float *shape;
    int64_t length;
    float *segments; /* [count][size] */
    int64_t count, size;
    double roundings; /* set to the most error, in units of 2^-24 of the largest sample */
} dumpy_correlation;

/* The caller's side of one call. A callback returns non-zero to stop the call. */
typedef struct {
    int threads;
    void *context;
    int (*poll)(void *context, double share_done); /* on the calling thread, about every 50 ms */
    int (*load_run)(void *context, uint32_t run);  /* on any thread; fills index.runs[run] */
    int (*correlate)(void *context, dumpy_correlation *correlation); /* on any thread */
    int64_t place;
} dumpy_host;

/* ---- The processor ---- */

const char *dumpy_level_name(int level); /* the levels this processor runs; NULL past the last */
/* Makes every later call use the kernels of this SIMD level, if the processor runs it. */
void dumpy_use_level(int level);
uint32_t dumpy_checksum(const void *bytes, size_t size);

/* What is done to each channel of a window before it is compared: nothing; its mean is taken off;
 * or it is also divided by its standard deviation. */
typedef enum { DUMPY_RAW, DUMPY_CENTERED, DUMPY_NORMALIZED } dumpy_comparison;

/* ---- Series files ---- */

/* What one append added to a recording: its first step, and its first byte. */
typedef struct {
    int64_t start, position;
} dumpy_extent;

/* A table's series file, and what is needed to find a row in it. */
typedef struct {
    const uint8_t *bytes;
    uint64_t first_record; /* byte position */
    uint32_t rows;
    uint32_t record_length; /* samples in a full record */
    uint32_t channels;
    int normalized, has_gaps;
    uint32_t wide_rows;    /* with float64 samples; in SERIES(n) they are the last */
    uint32_t ordered_rows; /* rows below this are found through `slots`; later ones are in order */
    const uint32_t *slots;
    const uint8_t *outlines;  /* of those rows, by slot; NULL if the file has none */
    const int64_t *positions; /* recordings only: each row's first byte, and its whole length */
    const int64_t *lengths;
    const dumpy_extent *extents; /* by row and start; NULL if nothing was appended */
    const int64_t *first_extent; /* rows + 1 running totals */
    /* Long records only: a checksum for each part of each record, 0 until it is verified. */
    uint32_t part_length;
    uint32_t *part_sums;
} dumpy_table;

/* Series of any lengths, end to end. Each is [steps][channels] if `interleaved`, and otherwise
 * [channels][steps]. */
typedef struct {
    void *values;
    int is_double;
    const int64_t *offsets; /* in steps, from 0 */
    int64_t count;
    uint32_t channels;
    int interleaved;
    int keeps_gaps; /* whether NaN is a gap, rather than a mistake */
} dumpy_series;

/* Series i is read from step starts[i] of rows[i]. */
typedef struct {
    const int64_t *rows, *starts;
    uint32_t first_channel;
} dumpy_ranges;

/* Series i becomes records of rows[i] at bytes + positions[i]. */
typedef struct {
    uint8_t *bytes;
    const int64_t *positions, *rows;
    uint32_t record_length;
    int are_recordings;
    const int64_t *ids;      /* a copy keeps its own */
    const float *remainders; /* [series][channels], for float64 recordings; NULL for zeros */
} dumpy_destination;

/* Maps `size` bytes read-only; unlike Python's mmap it may reach past the end of a growing file. */
void *dumpy_map(int descriptor, size_t size);
/* Returns a second view of a mapping, around whose faults the kernel reads nothing ahead. NULL for
 * none. */
void *dumpy_map_scattered(void *address, size_t size);
void dumpy_prefer_huge_pages(uintptr_t address, size_t size);
/* Takes a shared mapping's pages out of the resident set. */
void dumpy_release_pages(uintptr_t address, size_t size);
void dumpy_unmap(void *address, size_t size);
/* Starts writing a file's changed pages to the disk, without waiting. */
void dumpy_start_writeback(int descriptor);

/* How dumpy_find_wide decides whether float32 is enough. */
typedef struct {
    uint32_t record_length;
    int are_recordings; /* otherwise each block is rounded as a row, and so may get an offset */
    int is_exact;       /* of such blocks: they must come back unchanged */
} dumpy_judging;

/* Sets wide[i] if series i needs float64. */
int dumpy_find_wide(dumpy_host *host, const dumpy_series *series, dumpy_judging judging,
                    uint8_t *wide);
/* Writes series as records. Sets `has_gaps` if any sample is NaN. */
int dumpy_encode(dumpy_host *host, const dumpy_series *series, const dumpy_destination *to,
                 int *has_gaps);
/* Reads series out of their records. Sets wide[i] if series i is not plain float32, and then gives
 * it up unless `out` is float64. Without `out.values` it only verifies. */
int dumpy_decode(dumpy_host *host, const dumpy_table *table, const dumpy_ranges *from,
                 const dumpy_series *out, uint8_t *wide);
/* Copies offsets[i + 1] - offsets[i] steps of each series to new records. Records are cut anew
 * where they must be, and then a series that is not plain float32 needs a float64 destination. */
int dumpy_copy_records(dumpy_host *host, const dumpy_table *table, const dumpy_ranges *from,
                       const int64_t *offsets, int64_t count, const dumpy_destination *to);
/* Writes the outlines of float32 records that lie end to end. `leeway` is 0 for the outlines to
 * store, and -1 and 1 for the tightest and the loosest that are sound. */
int dumpy_outline(dumpy_host *host, const uint8_t *records, int64_t count, uint32_t length,
                  int leeway, uint8_t *out);
/* Writes, as [count][channels], what storing took from each recording's last value; NaN if
 * unknown. */
int dumpy_read_remainders(dumpy_host *host, const dumpy_table *table, const int64_t *rows,
                          int64_t count, float *out);
/* Writes, as [count][channels], the value that ends each extent, unverified; NaN if it is out of
 * the file. */
void dumpy_peek_last_values(const uint8_t *bytes, int64_t size, uint32_t record_length,
                            uint32_t channels, const int64_t *positions, const int64_t *lengths,
                            int64_t count, double *out);
/* Writes the id in each row's first record, once that is verified. */
int dumpy_read_ids(dumpy_host *host, const dumpy_table *table, const int64_t *rows, int64_t count,
                   int64_t *ids);

/* ---- Functions of series, in float64 ---- */

/* Z-normalises each series in place; `moments` receives each one's mean and deviation. */
void dumpy_normalize(double *values, const int64_t *offsets, int64_t count, double *moments);
/* Writes the means of `segments` nearly equal parts of each series. */
void dumpy_paa(const double *values, const int64_t *offsets, int64_t count, uint32_t segments,
               double *out);
/* Writes the distances of pairs of series of equal length, by DTW within each radius; 0 is
 * Euclidean. A side with one series is repeated. Both are float64, and not interleaved. */
int dumpy_distances(dumpy_host *host, const dumpy_series *left, const dumpy_series *right,
                    const int64_t *radii, int64_t count, double *out);

/* ---- Summaries ---- */

typedef enum { DUMPY_WHOLE_ROWS, DUMPY_WINDOWS } dumpy_target;

/* The windows of a row that start from `start` up to `end`. */
typedef struct {
    int64_t row, start, end;
} dumpy_span;

/* How a table's rows divide into entries. An entry has its channels end to end. */
typedef struct {
    dumpy_table table;
    dumpy_target target;
    uint32_t length;            /* of a row, or of a window */
    uint32_t windows_per_entry; /* windows only */
    const dumpy_span *spans;    /* windows only; NULL stands for one a row, with all its windows */
    int64_t span_count;
    int64_t longest_row;
    const int64_t *first_entry; /* span_count + 1 running totals */
} dumpy_source;

/* What an index has learnt from its data: the edges of the SAX symbols, and the sketch's basis. */
typedef struct {
    uint32_t segments;
    uint32_t symbols;
    const double *edges; /* [segments][DUMPY_SYMBOLS + 1]; symbol s covers edges[s] to edges[s+1] */
    uint32_t stages;
    uint32_t coarse_length; /* the sketch sees a long series as this many segment means */
    const double *mean;     /* [coarse_length] */
    double unit;            /* brings values into float32's comfortable range */
    const float *basis;     /* [coarse_length][stages * DUMPY_STAGE], orthonormal columns */
    const float *origin;    /* [stages * DUMPY_STAGE]: the coordinate of code 0 */
    const float *steps;     /* [stages]: the distance between codes */
} dumpy_model;

/* Writes each entry's first series as it is compared, [count][channels][length], with its gaps
 * filled. */
int dumpy_read_entries(dumpy_host *host, const dumpy_source *source, const uint32_t *numbers,
                       int64_t count, double *out);
/* Writes the SAX word of each of these entries. */
int dumpy_sax_words(dumpy_host *host, const dumpy_source *source, const dumpy_model *model,
                    const uint32_t *numbers, int64_t count, uint8_t *words);
/* Writes the summary of each of these entries: its detail, its sketch and its SAX word. */
int dumpy_summarise(dumpy_host *host, const dumpy_source *source, const dumpy_model *model,
                    const uint32_t *numbers, int64_t count, uint8_t *summaries);

/* ---- Runs: a leaf's summaries, arranged for searching ---- */

/* Returns the size of a run of `count` entries. */
uint64_t dumpy_run_bytes(const dumpy_model *model, uint32_t count);
/* Arranges summaries as runs. Run i holds summaries offsets[i] to offsets[i + 1] and is written at
 * out + positions[i]. `boxes` receives for each: sketch low and high, its error, word low and high,
 * its error. */
int dumpy_write_runs(dumpy_host *host, const dumpy_model *model, const uint8_t *summaries,
                     const int64_t *offsets, int64_t runs, const int64_t *positions, uint8_t *out,
                     uint8_t *boxes);
/* Writes out the summaries that a run holds, in the run's order. */
void dumpy_read_run(const dumpy_model *model, const uint8_t *run, uint32_t count,
                    uint8_t *summaries);

/* ---- The tree ---- */

/* A node's iSAX word is the range of symbols, low to high, that it admits in each segment. */
typedef struct {
    uint32_t segments;
    const uint64_t *split;      /* a bit for each chosen segment; 0 in a leaf */
    const uint8_t *low, *high;  /* [nodes][segments] */
    const int64_t *size;        /* live entries below the node */
    const int32_t *first_child; /* nodes + 1 running totals; siblings are neighbours */
    const int32_t *first_route; /* likewise; a node's routes are sorted by child key */
    const uint64_t *route_sid;
    const int32_t *route_child;
    const int32_t *leaf_number;
} dumpy_tree;

typedef struct {
    uint32_t segments;
    const double *midpoints; /* [DUMPY_SYMBOLS] */
    double leaf_size, alpha;
    uint32_t fewest, most; /* segments in a plan */
} dumpy_split_options;

/* Finds the segments to split a node on: the plan with the best score by the paper's Equation 1. */
int dumpy_best_split(const dumpy_split_options *options, const uint8_t *words, int64_t count,
                     const uint8_t *low, const uint8_t *high, uint64_t *plan, double *score);
/* Sorts `words` and `numbers` together by child key (the paper's sid). Writes each key in use and
 * its size, and returns how many there are. */
int64_t dumpy_partition(uint8_t *words, uint32_t *numbers, int64_t count, uint32_t segments,
                        uint64_t plan, const uint8_t *low, const uint8_t *high, uint64_t *sids,
                        int64_t *sizes);
/* Packs small sibling leaves together, by the paper's Algorithm 3. The first `seeds` nodes start a
 * pack each; `demoted` holds the bits that each already leaves open. Writes every node's pack to
 * `packs`. */
int dumpy_pack(const uint64_t *sids, const uint64_t *demoted, const int64_t *sizes, int64_t count,
               int64_t seeds, int64_t capacity, uint32_t max_demoted, int32_t *packs);
/* Writes the leaf of each word or, where a routing slot is empty, the internal node; and the last
 * child key. */
void dumpy_route(const dumpy_tree *tree, const uint8_t *words, int64_t count, int32_t *nodes,
                 uint64_t *sids);
/* Writes the leaf of each word, taking the nearest sibling where a routing slot is empty. */
void dumpy_route_nearest(const dumpy_tree *tree, const double *midpoints, const uint8_t *words,
                         int64_t count, int32_t *nodes);
/* Writes the leaves that Dumpy-Fuzzy copies each word to: up to `max_copies` others, nearest first,
 * then -1. */
void dumpy_fuzzy_targets(const dumpy_tree *tree, const double *midpoints, uint32_t symbols,
                         double fuzzy, uint32_t max_copies, const uint8_t *words, int64_t count,
                         int32_t *targets, float *distances);

/* ---- Search ---- */

/* An index, as a search reads it. */
typedef struct {
    dumpy_model model;
    dumpy_tree tree;
    uint32_t leaves, side_runs; /* the last leaves are side runs, which the tree does not lead to */
    const uint8_t *sketch_boxes; /* of the leaves, laid out as in a run */
    const uint8_t *word_boxes;
    const uint32_t *run_counts; /* [leaves][DUMPY_LEAF_RUNS] */
    const uint8_t **runs;       /* NULL until first needed */
    int64_t entries;            /* later entries have no summaries yet, and are scanned */
    int has_copies;
    const int64_t *first_superblock; /* of each run, counting through them all */
    /* Zeros at first; searches note which superblocks hold only duplicates. */
    uint16_t *superblock_notes;
} dumpy_index;

typedef enum { DUMPY_EUCLIDEAN, DUMPY_DTW } dumpy_metric;

/* What a search asks for: the k nearest within the radius, and how they are found. */
typedef struct {
    int64_t k;
    double radius; /* infinity for none */
    dumpy_metric metric;
    dumpy_comparison comparison; /* an index is used only if this is the column's own */
    uint32_t band;            /* DTW only: how far a path may stray from the diagonal, at least 1 */
    const uint32_t *channels; /* those that are searched and that a query holds, ascending */
    uint32_t channel_count;
    int64_t exclusion;   /* the matches in one row start at least this far apart */
    double epsilon;      /* with an index, a distance may be 1 + epsilon times the true one */
    double prune_factor; /* boxes past this share of the k-th distance are skipped; 1 is exact */
    double sketch_prune_factor; /* likewise for single sketches; 1 unless the other is less */
    /* Past this k-th distance, what a prune factor takes off its square stops growing. */
    double pruning_scales_up_to;
    int64_t leaves;       /* Algorithm 4's limit; 0 for none */
    int64_t kept_windows; /* by all queries at once, while they wait for the exclusion rule */
    int64_t most_work;    /* in samples of an exact distance; 0 for no limit */
} dumpy_request;

/* What a search covers: a source, less the skipped rows, through an index or by scan. */
typedef struct {
    const dumpy_source *source;
    const dumpy_index *index; /* NULL: scan */
    const uint8_t *skipped;   /* a bit for each of the first `skipped_rows` rows */
    uint32_t skipped_rows;
    const uint32_t *only_rows; /* if not NULL, scan just these whole rows */
    int64_t only_count;
    const dumpy_span *allowed; /* if not NULL, the only windows wanted; sorted and disjoint */
    int64_t allowed_count;
} dumpy_scope;

/* How many leaves were visited, and how many entries or series were left after each bound. */
typedef struct {
    int64_t leaves, after_leaves, after_blocks, after_summaries, after_keogh, after_improved, exact;
    int64_t first_leaf;
} dumpy_counts;

/* `columns` holds queries + 1 offsets, then `hits` each of ids, rows, starts and distances. */
typedef struct {
    int64_t hits;
    int64_t *columns;
    dumpy_counts counts;
} dumpy_answer;

/* Answers `count` queries that are given as samples, [count][channels][length]. The caller frees
 * the answer's columns with dumpy_free. */
int dumpy_search(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                 const void *queries, int is_double, int64_t count, dumpy_answer *answer);
void dumpy_free(void *memory);

/* A stored series as a query. It matches nothing beyond its radius, and nothing if it has a gap. */
typedef struct {
    int64_t row, start;
    double radius;
} dumpy_stored_query;

/* Which windows may match a stored one. They are ordered by their row's id, and then by start. */
typedef enum {
    DUMPY_ANY_OTHER,
    DUMPY_LATER_ONLY,
    DUMPY_EARLIER_ONLY,
    DUMPY_MUTUAL /* a join of windows with themselves, which compares each pair once for both */
} dumpy_direction;

/* Stored series as queries. A query never matches a window of its own row that starts less than
 * `exclusion_zone` from it. */
typedef struct {
    const dumpy_stored_query *each;
    int64_t count;
    int64_t exclusion_zone;
    dumpy_direction direction;
    /* If not NULL, the queries are in this other table, so any window may match them. */
    const dumpy_table *table;
    const uint32_t *channels; /* of that table, one for each searched channel */
} dumpy_stored_queries;

/* Answers queries that are stored series, as dumpy_search does. */
int dumpy_search_from(dumpy_host *host, const dumpy_scope *scope, const dumpy_request *request,
                      const dumpy_stored_queries *queries, dumpy_answer *answer);

/* ---- Pairs of stored windows ---- */

/* A table, and those of its channels that are compared. */
typedef struct {
    dumpy_table table;
    const uint32_t *channels;
} dumpy_table_channels;

/* Rows laid end to end in the order of their ids, so that one *position* names a window. The rows
 * of a second table may follow those of the first. */
typedef struct {
    dumpy_table_channels tables[2];
    int64_t rows_of_first_table;
    const int64_t *rows;
    const int64_t *offsets; /* each row's first position, and the end of the last */
    int64_t row_count;
    uint32_t length; /* of a window */
    uint32_t band;   /* 0 for the Euclidean distance */
    uint32_t channel_count;
    dumpy_comparison comparison;
    int64_t exclusion_zone; /* windows of one row that start less than this apart are no match */
} dumpy_concatenation;

typedef struct {
    const int64_t *positions;
    int64_t count;
} dumpy_windows;

/* Finds which of the sorted windows have no gap and, if normalised, vary in some channel. */
int dumpy_find_eligible(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                        uint8_t *out);
/* Finds the windows' standard deviations. `out` is [count][channel_count]. */
int dumpy_deviations(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                     double *out);
/* Hashes each window as it is compared. */
int dumpy_fingerprints(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                       uint64_t *out);
/* Finds the exact distance from each window to its counterpart in `others`. It is infinite where
 * either has a gap, or is not inside a row. */
int dumpy_measure(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                  const int64_t *others, double *out);

typedef struct {
    dumpy_windows queries, others; /* sorted, and eligible */
    dumpy_direction direction;
    int within_rows;     /* only windows of one row are compared */
    int64_t most_ties;   /* more near ties than this fail the join as too costly; 0 for no limit */
    int is_approximate;  /* an upper bound on each distance will do; the rest need this */
    int skips_diagonals; /* one diagonal in eight will do */
    int64_t max_lag;     /* windows more positions apart than this need not be compared */
    double good_enough;  /* a bound below this need not be lowered */
} dumpy_join_options;

/* Finds each query's nearest among the others, by the Euclidean distance. `distances` holds a limit
 * for each at first; where nothing is within it, that stays, and the neighbour is -1. */
int dumpy_join_windows(dumpy_host *host, const dumpy_concatenation *data,
                       const dumpy_join_options *options, double *distances, int64_t *neighbours);

enum { DUMPY_DROPPED, DUMPY_TAKEN, DUMPY_PARTNER_EXCLUDED };

/* Takes up to `most` windows in their order, each with its partner if `partners` is not NULL,
 * unless either is in the exclusion zone of one already taken. `verdicts` is zeros at first. */
int dumpy_select_greedily(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                          const int64_t *partners, int64_t most, uint8_t *verdicts);

#endif
