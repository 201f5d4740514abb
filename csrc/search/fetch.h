/* Brings candidates' records from memory or, if they are not cached, from the disk. */
#ifndef DUMPY_FETCH_H
#define DUMPY_FETCH_H

#include "search/queues.h"

/* What one thread has learnt about reading records. */
typedef struct {
    uint32_t typical_bytes;     /* of a record, read before it is abandoned */
    uint32_t queues_to_request; /* whose records are asked of the disk before they are read */
    int64_t requested_rows;
} Fetching;

/* Moves the running mean that says how much of a record to prefetch. */
static inline void note_samples_read(Fetching *fetching, uint32_t samples) {
    uint32_t bytes = (uint32_t)sizeof(Header) + 4 * MIN(samples, 512);
    fetching->typical_bytes = (15 * fetching->typical_bytes + bytes) / 16;
}

/* Touches the records of candidates that are whole rows. After a read has stalled, it first asks
 * the disk for all of them together. */
void await_rows(Fetching *fetching, const dumpy_table *table, const Candidate *candidates,
                uint32_t count);

#endif
