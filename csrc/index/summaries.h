/* Summaries: the SAX word and the sketch of an entry.
 *
 * 1. The sketch is a projection onto orthonormal vectors, with the norm of what they miss as one
 *    more coordinate, and then clamped to the codes' range. No step can lengthen a difference, so
 *    the distance between two sketches is a lower bound on the distance between their series.
 * 2. An entry's `error` is at least the distance from its stored sketch to the true sketch of each
 *    of its series, so subtracting it keeps the bound. `word_error` does the same for the PAA. */
#ifndef DUMPY_SUMMARIES_H
#define DUMPY_SUMMARIES_H

#include <string.h>

#include "storage/records.h"

enum { MAX_DIMENSIONS = DUMPY_MAX_STAGES * DUMPY_STAGE, LAST_CODE = 255 };

/* The three 16-bit fields are the upper halves of float32 values. */
typedef struct __attribute__((packed, may_alias)) {
    uint32_t entry;
    uint16_t error, residual, word_error;
} Detail;

_Static_assert(sizeof(Detail) == DUMPY_DETAIL_BYTES, "the detail is stored as it is");

static inline float from_half(uint16_t half) {
    uint32_t bits = (uint32_t)half << 16;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline size_t summary_bytes(const dumpy_model *model) {
    return sizeof(Detail) + model->stages * DUMPY_STAGE + model->segments;
}

/* The series that an entry stands for: `windows` of them, from `start` in `row`. An entry whose
 * steps were replaced has none, and `start` may then lie outside the row. */
typedef struct {
    uint32_t row, windows;
    int64_t start;
} Place;

static inline bool has_windows(const dumpy_source *source) {
    return source->target == DUMPY_WINDOWS;
}

static inline int64_t entry_count(const dumpy_source *source) {
    return has_windows(source) ? source->first_entry[source->span_count] : source->table.rows;
}

static inline size_t entry_length(const dumpy_source *source) {
    return (size_t)source->length * source->table.channels;
}

/* The span that holds an entry, less the windows of the entries before it. */
dumpy_span span_from(const dumpy_source *source, int64_t entry);
int64_t first_entry_after_span(const dumpy_source *source, int64_t entry);
Place place_of_windows(const dumpy_source *source, int64_t entry);

static inline Place place_of(const dumpy_source *source, int64_t entry) {
    return has_windows(source) ? place_of_windows(source, entry) : (Place){(uint32_t)entry, 1, 0};
}

/* The first records of the series at a place. */
void prefetch_place(const dumpy_source *source, Place place, uint32_t channel);
void word_of(const dumpy_model *model, const double *means, uint8_t *word);

/* A sketch before rounding. */
typedef struct {
    float codes[MAX_DIMENSIONS];
    float residual;
    float error; /* of the float32 arithmetic; infinite if that overflowed */
} Sketch;

/* Reduces a series to the model's coarse length, centred; returns its whole squared norm. */
double center_for_sketch(const dumpy_model *model, const double *values, size_t length,
                         double *scratch, float *centred);
Sketch finish_sketch(const dumpy_model *model, const float *projected, double squared_norm);

#endif
