/* Records: how a series file holds samples.
 *
 * A row is one *extent*, and each append adds another. An extent is cut into blocks of
 * `record_length` steps, the last perhaps shorter, and a block has a record for each channel. */
#ifndef DUMPY_RECORDS_H
#define DUMPY_RECORDS_H

#include <math.h>

#include "kernels.h"

/* A float32 sample's value is offset + sample * 2^exponent; a float64 record's samples are its
 * values. `scaling` z-normalises the samples as stored; its scale is NaN if it cannot. In a
 * recording, the remainder beside such a scale is what storing took from the last value. */
typedef struct {
    uint32_t checksum; /* of the rest of the record */
    uint32_t row;
    int64_t id;
    double offset;
    int32_t exponent;
    Scaling scaling;
} Header;

_Static_assert(sizeof(Header) == DUMPY_HEADER_BYTES, "the header is stored as it is");

#define NO_SCALING ((Scaling){0, NAN, 0})

/* Returns the size of a record of `length` samples, float64 if `wide`, with its header and
 * padding. */
static inline size_t record_bytes(size_t length, bool wide) {
    return sizeof(Header) + (wide ? length : (length + 1) / 2) * 8;
}

/* Returns what a record's samples are multiplied by: 2 to the power of its exponent. */
static inline double unit_of(const Header *header) {
    return header->exponent ? ldexp(1, header->exponent) : 1;
}

/* Returns the scaling that takes a float32 row's mean from its samples and keeps its amplitude. */
static inline Scaling centering_of(const Header *header) {
    Scaling normalizing = header->scaling;
    if (header->exponent || isnan(normalizing.scale)) return NO_SCALING;
    float remainder = normalizing.scale > 0 ? normalizing.remainder / normalizing.scale : 0;
    return (Scaling){normalizing.center, 1, remainder};
}

/* Whether the column holds recordings of any length, rather than SERIES(n). */
static inline bool holds_recordings(const dumpy_table *table) { return table->positions != NULL; }

/* Whether a row of SERIES(n) is stored as float64. A slot is if the row of that number is. */
static inline bool is_wide_row(const dumpy_table *table, uint32_t row) {
    return row >= table->rows - table->wide_rows;
}

/* Returns the first record of the `slot`-th row in the file of a SERIES(n) column. */
static inline const Header *record_in_slot(const dumpy_table *table, uint32_t slot) {
    size_t narrow = record_bytes(table->record_length, false), before = slot * narrow;
    if (is_wide_row(table, slot))
        before += (slot - (table->rows - table->wide_rows)) *
                  (record_bytes(table->record_length, true) - narrow);
    return (const Header *)(table->bytes + table->first_record + before * table->channels);
}

/* Returns a row's first record, unverified. NULL if the slot table is damaged. */
static inline const Header *first_record(const dumpy_table *table, uint32_t row) {
    if (holds_recordings(table))
        return (const Header *)(table->bytes + (table->positions[row] & ~DUMPY_WIDE));
    uint32_t slot = row < table->ordered_rows ? table->slots[row] : row;
    return slot < table->rows ? record_in_slot(table, slot) : NULL;
}

/* Prefetches a row's item in the slot table, if it has one. */
static inline void prefetch_slot(const dumpy_table *table, int64_t row) {
    if (row < table->ordered_rows) __builtin_prefetch(table->slots + row);
}

/* Returns one channel's record in a float32 row of SERIES(n), given the row's first record. */
static inline const Header *channel_of(const dumpy_table *table, const Header *first,
                                       uint32_t channel) {
    size_t before = channel * record_bytes(table->record_length, false);
    return (const Header *)((const uint8_t *)first + before);
}

static inline int64_t row_length(const dumpy_table *table, uint32_t row) {
    return holds_recordings(table) ? table->lengths[row] : table->record_length;
}

/* The address of one sample. */
typedef struct {
    uint32_t row, channel;
    int64_t step;
} Spot;

/* Returns the address of the sample that is some steps after this one. */
static inline Spot later(Spot spot, size_t steps) {
    return (Spot){spot.row, spot.channel, spot.step + (int64_t)steps};
}

/* Some channels of `length` steps of a row. */
typedef struct {
    uint32_t row;
    int64_t start;
    uint32_t length;
    const uint32_t *channels;
    uint32_t channel_count;
} Window;

/* The part of one record that a range of samples covers. */
typedef struct {
    const Header *record;
    const void *samples;
    size_t count, record_length;
    bool wide;
} Piece;

/* Returns up to `wanted` samples from a spot, as far as its record goes, without checking them.
 * That is good for ruling a series out, never for an answer. No record if the slot table is
 * damaged. */
Piece unverified_piece(const dumpy_table *table, Spot spot, size_t wanted);

/* Returns the id of a spot's row. Every record of a row has its id, so a window's comes from one
 * that is verified with it. */
static inline int64_t id_at(const dumpy_table *table, Spot spot) {
    if (holds_recordings(table) || spot.channel) return unverified_piece(table, spot, 1).record->id;
    return first_record(table, spot.row)->id;
}

/* Returns the checksum that a record of `length` samples should hold. */
uint32_t record_checksum(const Header *record, size_t length, bool wide);
/* Writes a piece's values as float64. */
void widen_piece(Piece piece, double *out);

/* Returns a piece as unverified_piece does, but checked. This and the three below fail the job if a
 * record is damaged, and then return no record, or false. */
Piece piece_at(Job *job, const dumpy_table *table, Spot spot, size_t wanted);
/* Reads `count` values of one channel from a spot, across records, as float64. */
bool read_values(Job *job, const dumpy_table *table, Spot spot, size_t count, double *out);
/* Reads a window's channels, end to end, as they are compared. Also false if one has a gap. */
bool read_channels(Job *job, const dumpy_table *table, Window window, dumpy_comparison comparison,
                   double *out);
/* Checks the records that hold `count` samples from a spot, without reading them out. */
bool verify_values(Job *job, const dumpy_table *table, Spot spot, size_t count);

#endif
