/* Turns a strip's Euclidean bounds into hits. */
#ifndef DUMPY_CELLS_H
#define DUMPY_CELLS_H

#include "scan/strips.h"

/* Measures or defers each window whose bound is within the limit. `alive` are the `count` runs of
 * starts for which the strip has `window_bounds`. */
void measure_cells(Worker *worker, const Starts *alive, size_t count);

#endif
