/* Finds, verifies and reads the samples in a series file. */
#include "storage/records.h"

#include <string.h>

/* The records of one extent, and the steps that it covers. */
typedef struct {
    const uint8_t *bytes;
    int64_t start, end;
    bool wide;
} Extent;

/* Returns the extent that holds a spot. It has no bytes if the slot table is damaged. */
static Extent extent_at(const dumpy_table *table, Spot spot) {
    if (!holds_recordings(table))
        return (Extent){(const uint8_t *)first_record(table, spot.row), 0, table->record_length,
                        is_wide_row(table, spot.row)};
    dumpy_extent found = {0, table->positions[spot.row]};
    int64_t end = table->lengths[spot.row];
    if (table->extents) {
        const dumpy_extent *own = table->extents + table->first_extent[spot.row];
        int64_t count = table->first_extent[spot.row + 1] - table->first_extent[spot.row];
        int64_t begun = 0; /* so many start at or before the spot */
        for (int64_t left = count; left > 0; left /= 2)
            begun += own[begun + (left - 1) / 2].start <= spot.step ? (left + 1) / 2 : 0;
        if (begun > 0) found = own[begun - 1];
        if (begun < count) end = own[begun].start;
    }
    return (Extent){table->bytes + (found.position & ~DUMPY_WIDE), found.start, end,
                    found.position & DUMPY_WIDE};
}

Piece unverified_piece(const dumpy_table *table, Spot spot, size_t wanted) {
    Extent extent = extent_at(table, spot);
    if (!extent.bytes) return (Piece){0};
    size_t full = table->record_length, within = (size_t)(spot.step - extent.start);
    size_t blocks = within < full ? 0 : within / full, skipped = within - blocks * full;
    size_t length = MIN(full, (size_t)(extent.end - extent.start) - blocks * full);
    const uint8_t *record = extent.bytes +
                            blocks * table->channels * record_bytes(full, extent.wide) +
                            spot.channel * record_bytes(length, extent.wide);
    const uint8_t *samples = record + sizeof(Header) + skipped * (extent.wide ? 8 : 4);
    return (Piece){(const Header *)record, samples, MIN(wanted, length - skipped), length,
                   extent.wide};
}

uint32_t record_checksum(const Header *record, size_t length, bool wide) {
    return kernels->checksum(&record->row, record_bytes(length, wide) - sizeof record->checksum);
}

static bool matches_its_checksum(Piece piece) {
    return piece.record->checksum == record_checksum(piece.record, piece.record_length, piece.wide);
}

/* Returns the checksum of one part of a long record, plus that of its header, which says what the
 * samples mean and whose they are. */
static uint32_t part_sum(const dumpy_table *table, Piece piece, uint32_t of_header, size_t part) {
    size_t first = part * table->part_length, size = piece.wide ? 8 : 4;
    size_t count = MIN(table->part_length, table->record_length - first);
    return of_header +
           kernels->checksum((const uint8_t *)(piece.record + 1) + first * size, count * size);
}

/* Whether the parts of a long record that a piece covers are undamaged. A long record has one
 * stored checksum, too dear to work out for every window. Once it holds, the sum of each part is
 * remembered, and a later read checks just the parts that it covers. Threads that race here write
 * the same sums. */
static bool parts_are_sound(const dumpy_table *table, Spot spot, Piece piece) {
    uint32_t parts = (table->record_length - 1) / table->part_length + 1;
    uint32_t *sums = table->part_sums + ((size_t)spot.row * table->channels + spot.channel) * parts;
    uint32_t of_header = kernels->checksum(piece.record, sizeof(Header));
    uint32_t part = (uint32_t)spot.step / table->part_length;
    uint32_t last = ((uint32_t)spot.step + (uint32_t)piece.count - 1) / table->part_length;
    for (; part <= last; part++) {
        uint32_t known = __atomic_load_n(sums + part, __ATOMIC_RELAXED);
        if (!known || known != part_sum(table, piece, of_header, part)) break;
    }
    if (part > last) return true;
    if (!matches_its_checksum(piece)) return false;
    for (part = 0; part < parts; part++)
        __atomic_store_n(sums + part, part_sum(table, piece, of_header, part), __ATOMIC_RELAXED);
    return true;
}

/* Whether a piece exists, belongs to the spot's row and is undamaged. */
static bool is_sound(const dumpy_table *table, Spot spot, Piece piece) {
    if (!piece.record || piece.record->row != spot.row) return false;
    if (table->part_sums && piece.count < piece.record_length)
        return parts_are_sound(table, spot, piece);
    return matches_its_checksum(piece);
}

/* A whole record is always verified afresh. */
Piece piece_at(Job *job, const dumpy_table *table, Spot spot, size_t wanted) {
    Piece piece = spot.row < table->rows ? unverified_piece(table, spot, wanted) : (Piece){0};
    if (is_sound(table, spot, piece)) return piece;
    job_fail(job, DUMPY_DAMAGED, spot.row);
    return (Piece){0};
}

void widen_piece(Piece piece, double *out) {
    if (piece.wide)
        memcpy(out, piece.samples, piece.count * sizeof *out);
    else
        kernels->widen(piece.samples, piece.count, unit_of(piece.record), piece.record->offset,
                       out);
}

bool read_values(Job *job, const dumpy_table *table, Spot spot, size_t count, double *out) {
    for (size_t done = 0; done < count;) {
        Piece piece = piece_at(job, table, later(spot, done), count - done);
        if (!piece.record) return false;
        widen_piece(piece, out + done);
        done += piece.count;
    }
    return true;
}

bool read_channels(Job *job, const dumpy_table *table, Window window, dumpy_comparison comparison,
                   double *out) {
    for (uint32_t i = 0; i < window.channel_count; i++, out += window.length) {
        Spot spot = {window.row, window.channels[i], window.start};
        if (!read_values(job, table, spot, window.length, out) ||
            (table->has_gaps && isnan(kernels->range(out, window.length).low)))
            return false;
        if (comparison == DUMPY_NORMALIZED) kernels->normalize(out, window.length);
        if (comparison == DUMPY_CENTERED) kernels->center(out, window.length);
    }
    return true;
}

bool verify_values(Job *job, const dumpy_table *table, Spot spot, size_t count) {
    for (size_t done = 0; done < count;) {
        Piece piece = piece_at(job, table, later(spot, done), count - done);
        if (!piece.record) return false;
        done += piece.count;
    }
    return true;
}
