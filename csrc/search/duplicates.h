/* Recognises series that have been measured already under another id or start. */
#ifndef DUMPY_DUPLICATES_H
#define DUMPY_DUPLICATES_H

#include "search/worker.h"

enum { DUPLICATE_LOOKUPS = 1024 }; /* that fail in a row before a worker stops looking */

typedef enum { NO_DUPLICATE, UNWANTED_DUPLICATE, OFFERED_DUPLICATE } DuplicateVerdict;

/* Whether the table is of the one kind in which duplicates are looked for: one channel, and no
 * float64 rows. */
static inline bool can_detect_duplicates(const Search *search) {
    return search->source->table.channels == 1 && !search->source->table.wide_rows;
}

/* Remembers a measured hit, and has the worker look candidates up if its key was known already. */
void remember_distance(Worker *worker, const Hit *hit);
/* Drops or offers a series without measuring it, if a duplicate's distance is remembered or if it
 * would lose even at distance 0. Only while the worker has lookups left. */
DuplicateVerdict settle_if_duplicate(Worker *worker, uint32_t row, int64_t start);
/* Whether a superblock's entries are all duplicates, none of which can enter the answer. Its `note`
 * keeps for later searches whether they are duplicates. */
bool holds_unwanted_duplicates(Worker *worker, const Detail *details, uint32_t count,
                               uint16_t *note);

#endif
