/* The Euclidean metric. */
#ifndef DUMPY_EUCLIDEAN_H
#define DUMPY_EUCLIDEAN_H

#include "search/metric.h"

extern const Metric euclidean_metric;
extern const Metric partial_euclidean_metric; /* through an index, on some of the channels */

#endif
