/* Summaries: the SAX word and the sketch of an entry.
 * The word has a symbol for the mean of each segment (Shieh and Keogh, "iSAX: Indexing and Mining
 * Terabyte Sized Time Series", KDD 2008). For example, with 2 segments and edges at -0.67, 0 and
 * 0.67, the series -1 -1 0 1 has the means -1 and 0.5, and the word 0 2. The sketch has the series'
 * principal components, at a byte each.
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

/* An entry's number, and the errors and residual of its summary. The three 16-bit fields are the
 * upper halves of float32 values. */
typedef struct __attribute__((packed, may_alias)) {
    uint32_t entry;
    uint16_t error, residual, word_error;
} Detail;

_Static_assert(sizeof(Detail) == DUMPY_DETAIL_BYTES, "the detail is stored as it is");

/* Returns the float32 whose upper 16 bits these are. */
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

/* Whether a source's entries are windows, rather than whole rows. */
static inline bool has_windows(const dumpy_source *source) {
    return source->target == DUMPY_WINDOWS;
}

static inline int64_t entry_count(const dumpy_source *source) {
    return has_windows(source) ? source->first_entry[source->span_count] : source->table.rows;
}

/* Returns the samples in one of a source's series, in all the table's channels. */
static inline size_t entry_length(const dumpy_source *source) {
    return (size_t)source->length * source->table.channels;
}

/* Returns the span that holds an entry, less the windows of the entries before it. */
dumpy_span span_from(const dumpy_source *source, int64_t entry);
/* Returns the first entry past the span that holds this one. */
int64_t first_entry_after_span(const dumpy_source *source, int64_t entry);
/* As place_of, for a source of windows. */
Place place_of_windows(const dumpy_source *source, int64_t entry);

/* Returns the row and the windows that an entry stands for. */
static inline Place place_of(const dumpy_source *source, int64_t entry) {
    return has_windows(source) ? place_of_windows(source, entry) : (Place){(uint32_t)entry, 1, 0};
}

/* Prefetches the first samples of one channel of the series at a place. */
void prefetch_place(const dumpy_source *source, Place place, uint32_t channel);
/* Writes the SAX word of a series, given the means of its segments. */
void word_of(const dumpy_model *model, const double *means, uint8_t *word);

/* A sketch before rounding. */
typedef struct {
    float codes[MAX_DIMENSIONS];
    float residual;
    float error; /* of the float32 arithmetic; infinite if that overflowed */
} Sketch;

/* Writes a series as the sketch's basis takes it: at the model's coarse length, less its mean, in
 * its unit. Returns the squared norm of the whole series, likewise centred and scaled. */
double center_for_sketch(const dumpy_model *model, const double *values, size_t length,
                         double *scratch, float *centred);
/* Turns a series' projection into unrounded codes, with the norm that they miss and their error. */
Sketch finish_sketch(const dumpy_model *model, const float *projected, double squared_norm);

#endif
