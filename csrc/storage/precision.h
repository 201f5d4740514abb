/* How many bits samples get: float32 where that keeps the shape of every short stretch and
 * every value of a counter, and otherwise float64.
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

/* What float32 does to some values. Unless it is harmless, they are stored as float64. */
typedef enum { HARMLESS, CHANGES_COUNTER, LOSES_SHAPE } Rounding;

/* Returns what rounding each of a recording's values to float32 would do, and leaves those in
 * `scratch.samples` unless there is a gap (NaN). */
Rounding judge_recording_rounding(const double *values, size_t length, Scratch scratch);
/* Whether float32 holds every value exactly. */
bool rounds_to_itself(const double *values, size_t length, Scratch scratch);
/* Rounds the values in place as `store_row` would, unless that loses their shape. Returns what the
 * rounding does. */
Rounding round_row(double *values, size_t length, Scratch scratch);
/* Stores a row as float32: fills the samples that follow the header, and its offset, exponent and
 * scaling. */
void store_row(const double *values, size_t length, double *scratch, Header *header);

/* Rounds `values`, which equal `given`, as a new row would be, whatever the table holds. Returns
 * how far from them, as they are compared, a stored copy of `given` can lie. */
double round_query(const dumpy_table *table, dumpy_comparison comparison, const double *given,
                   size_t length, Scratch scratch, double *values);
/* Whether the window's records hold what they would have made of `given`. */
bool is_stored_copy(Job *job, const dumpy_table *table, Window window, const double *given);

#endif
