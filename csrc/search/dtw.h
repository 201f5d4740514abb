/* The metric of dynamic time warping. */
#ifndef DUMPY_DTW_H
#define DUMPY_DTW_H

#include "search/metric.h"

extern const Metric dtw_metric;

#endif
