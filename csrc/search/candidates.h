/* Queues the entries that their summaries leave, fetches their records, and verifies them. */
#ifndef DUMPY_CANDIDATES_H
#define DUMPY_CANDIDATES_H

#include "search/worker.h"

/* Queues an entry unless its row is skipped or it was queued before. A full queue is verified. */
void queue_candidate(Worker *worker, uint32_t entry, float bound, float inner_bound);
/* Empties the queue, verifying each candidate whose bound is still within the limit. */
void verify_queued(Worker *worker);

#endif
