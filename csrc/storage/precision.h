/* How many bits samples get: float32 where that keeps the shape of every short stretch, and
 * otherwise float64.
 *
 * A recording's samples are rounded each by itself, so equal ones stay equal. A row of SERIES(n)
 * is one record, and so can first try an offset. */
#ifndef DUMPY_PRECISION_H
#define DUMPY_PRECISION_H

#include "storage/records.h"

/* Room for a series' length of each. */
typedef struct {
    double *values;
    float *samples;
} Scratch;

/* NaN is a gap. */
bool recording_needs_float64(const double *values, size_t length, Scratch scratch);
bool row_needs_float64(const double *values, size_t length, Scratch scratch);
/* Fills the samples that follow the header, and its offset, exponent and scaling. */
void store_row(const double *values, size_t length, double *scratch, Header *header);
/* Rounds a query as storing it would, so that a stored series finds itself at distance zero. */
void round_as_stored(const dumpy_table *table, double *values, size_t length, Scratch scratch);

#endif
