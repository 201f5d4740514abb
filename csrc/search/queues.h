/* The queues between the steps of a search through an index. Each step works on many items at once,
 * so that their memory is fetched in parallel.
 *
 *     sketches.c ----------------+
 *                                +--> candidates.c --> verify.c
 *     words.c --> outlines.c ----+ */
#ifndef DUMPY_QUEUES_H
#define DUMPY_QUEUES_H

#include "index/summaries.h"
#include "search/entry_set.h"
#include "search/query.h"

enum { MOST_UNLIKELY = 256, QUEUED_WORD_BLOCKS = 8 };

/* Blocks that wait for their sketches to be tested, and entries that passed but are unlikely to be
 * hits, which wait for the limit to fall. */
typedef struct {
    BlockQueue blocks;
    QueuedRun runs[QUEUED_BLOCKS]; /* that the blocks point to */
    uint32_t run_count;
    Ranked unlikely[MOST_UNLIKELY];
    uint32_t unlikely_count;
} SketchQueue;

/* The SAX words and details of up to 16 entries. */
typedef struct {
    const uint8_t *words;
    const Detail *details;
    uint32_t count;
} WordBlock;

/* A ring of blocks whose SAX words are on their way from memory. */
typedef struct {
    WordBlock blocks[QUEUED_WORD_BLOCKS];
    uint32_t added, filtered;
} WordQueue;

/* Rows that their SAX words have not ruled out, and that wait for the test of their outlines. */
typedef struct {
    uint32_t rows[QUEUED_CANDIDATES], count;
    float bounds[QUEUED_CANDIDATES], inner_bounds[QUEUED_CANDIDATES]; /* as in a Candidate */
} OutlineQueue;

/* An entry that its summary has not ruled out. */
typedef struct {
    float bound;
    float inner_bound; /* under DTW: squared, from all segments but the first and the last */
    float ends_bound;  /* likewise, from the samples at both ends, once they are screened */
    Place place;
    const Header *record;
} Candidate;

typedef struct {
    Candidate each[QUEUED_CANDIDATES];
    uint32_t count;
    EntrySet *seen; /* set while fuzzy copies may repeat an entry */
} CandidateQueue;

#endif
