/* Records: how a series file holds samples. */
#ifndef DUMPY_RECORDS_H
#define DUMPY_RECORDS_H

#include "kernels.h"

/* A sample's value is offset + sample * 2^exponent. `scaling` z-normalises the samples as stored;
 * its scale is NaN where float32 cannot do that. */
typedef struct {
    uint32_t checksum; /* of the rest of the record */
    uint32_t row;
    int64_t id;
    double offset;
    int32_t exponent;
    Scaling scaling;
} Header;

_Static_assert(sizeof(Header) == DUMPY_HEADER_BYTES, "the header is stored as it is");

static inline size_t record_bytes(size_t length) { return sizeof(Header) + (length + 1) / 2 * 8; }

static inline const Header *record_in_slot(const dumpy_table *table, uint32_t slot) {
    return (const Header *)(table->bytes + table->first_record +
                            slot * record_bytes(table->record_length));
}

/* NULL if the slot table is damaged. */
static inline const Header *first_record(const dumpy_table *table, uint32_t row) {
    if (table->positions) return (const Header *)(table->bytes + table->positions[row]);
    uint32_t slot = row < table->ordered_rows ? table->slots[row] : row;
    return slot < table->rows ? record_in_slot(table, slot) : NULL;
}

static inline int64_t row_length(const dumpy_table *table, uint32_t row) {
    return table->lengths ? table->lengths[row] : table->record_length;
}

/* The part of one record that a range of samples covers. */
typedef struct {
    const Header *record;
    const float *samples;
    size_t count, record_length;
} Piece;

/* Good for ruling a series out, never for an answer. No record if the slot table is damaged. */
static inline Piece unverified_piece(const dumpy_table *table, uint32_t row, int64_t start,
                                     size_t wanted) {
    const uint8_t *bytes = (const uint8_t *)first_record(table, row);
    if (!bytes) return (Piece){0};
    size_t full = table->record_length, before = (size_t)start / full,
           skipped = (size_t)start % full;
    size_t length = MIN(full, (size_t)row_length(table, row) - before * full);
    const Header *record = (const Header *)(bytes + before * record_bytes(full));
    return (Piece){record, (const float *)(record + 1) + skipped, MIN(wanted, length - skipped),
                   length};
}

/* Every record of a row has its id, so a window's comes from one that is verified with it. */
static inline int64_t id_at(const dumpy_table *table, uint32_t row, int64_t start) {
    const uint8_t *bytes = (const uint8_t *)first_record(table, row);
    size_t before = (size_t)start / table->record_length;
    return ((const Header *)(bytes + before * record_bytes(table->record_length)))->id;
}

/* Both fail the job and return false if a record is damaged. */
bool read_values(Job *job, const dumpy_table *table, uint32_t row, int64_t start, size_t count,
                 double *out);
bool verify_values(Job *job, const dumpy_table *table, uint32_t row, int64_t start, size_t count);
/* Copies input samples, and fails the job at the first that float32 cannot hold. */
bool read_input(Job *job, const void *input, bool is_double, int64_t first, size_t count,
                double *out);
/* Rounds values as storing them would. `scratch` holds `length` of each type. */
void round_as_stored(double *values, size_t length, double *scratch, float *samples);

#endif
