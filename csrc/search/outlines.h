/* DTW's lower bound from the outlines of whole rows. */
#ifndef DUMPY_OUTLINES_H
#define DUMPY_OUTLINES_H

#include "search/worker.h"

/* Describes a probe by the segments and groups that outlines are compared with. `depth` is the
 * number of samples in each corner. */
void prepare_for_outlines(const Probe *probe, uint32_t depth, OutlineProbe *out);
/* Empties the outline queue, and queues as candidates the rows that their outlines leave. */
void screen_outlined(Worker *worker);

#endif
