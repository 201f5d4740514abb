/* Moves many series into records, out of them, or from one file's records to another's. */
#include <stdlib.h>
#include <string.h>

#include "storage/input.h"
#include "storage/precision.h"

enum {
    SAMPLES_AN_ITEM = 1 << 16, /* a thread's share of work between polls */
    JUDGED_AT_A_TIME = 1 << 11
};

/* A loop over series, whose items are stretches of about SAMPLES_AN_ITEM samples. */
typedef struct Transfer {
    Job job;
    void (*each)(struct Transfer *transfer, int64_t series, double *scratch);
    size_t scratch_length;
    const dumpy_series *series; /* in or out; a copy has only its offsets and channels */
    const dumpy_table *table;
    const dumpy_ranges *from;
    const dumpy_destination *to;
    dumpy_judging judging;
    uint8_t *wide;
    _Atomic bool has_gaps;
} Transfer;

/* Returns the number of steps in series `i` of a transfer. */
static int64_t length_of(const Transfer *transfer, int64_t i) {
    return transfer->series->offsets[i + 1] - transfer->series->offsets[i];
}

/* Returns the first series that begins at or after this sample of the array. */
static int64_t first_series_from(const dumpy_series *series, int64_t sample) {
    int64_t low = 0, high = series->count;
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (series->offsets[middle] * series->channels < sample)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* One thread's part of a transfer: it calls `each` for every series that begins in a stretch that
 * it takes. */
static void transfer_series(void *argument) {
    Transfer *transfer = argument;
    const dumpy_series *series = transfer->series;
    double *scratch = job_allocate(&transfer->job, transfer->scratch_length * sizeof *scratch);
    for (int64_t item, end; scratch && job_take(&transfer->job, 1, &item, &end);) {
        int64_t last = first_series_from(series, end * SAMPLES_AN_ITEM);
        for (int64_t i = first_series_from(series, item * SAMPLES_AN_ITEM); i < last; i++)
            transfer->each(transfer, i, scratch);
    }
    free(scratch);
}

/* Runs a transfer on the threads, and returns its status. */
static int run_transfer(dumpy_host *host, Transfer *transfer) {
    int64_t samples =
        transfer->series->offsets[transfer->series->count] * transfer->series->channels;
    job_start(&transfer->job, host);
    job_run(&transfer->job, samples / SAMPLES_AN_ITEM + 1, transfer_series, transfer);
    return transfer->job.status;
}

/* Reads some of the transfer's input as float64, and notes any gap. False at a bad value. */
static bool read_samples(Transfer *transfer, StridedSamples strided, double *out) {
    const dumpy_series *series = transfer->series;
    return read_input(&transfer->job, series->values, series->is_double, strided, out,
                      series->keeps_gaps ? &transfer->has_gaps : NULL);
}

/* Whether float32 is enough for one channel of a series, with each block rounded as a row of its
 * own. Two offsets must not make a step in a flat stretch that spans them. */
static bool fits_blocks(Transfer *transfer, int64_t i, uint32_t channel, double *values) {
    size_t full = transfer->judging.record_length;
    double *rounded = values + full, last = NAN, last_rounded = NAN;
    Scratch scratch = {rounded + full, (float *)(rounded + 2 * full)};
    for (int64_t step = 0, end = length_of(transfer, i); step < end; step += (int64_t)full) {
        size_t length = MIN(full, (size_t)(end - step));
        if (!read_samples(transfer, samples_in_input(transfer->series, i, channel, step, length),
                          values))
            return false;
        if (transfer->series->keeps_gaps && isnan(kernels->range(values, length).low)) return false;
        memcpy(rounded, values, length * sizeof *values);
        if (!rounds_to_itself(values, length, scratch) &&
            round_row(rounded, length, scratch) != HARMLESS)
            return false;
        if (values[0] == last && rounded[0] != last_rounded) return false;
        for (size_t at = 0; transfer->judging.is_exact && at < length; at++)
            if (rounded[at] != values[at]) return false;
        last = values[length - 1], last_rounded = rounded[length - 1];
    }
    return true;
}

/* Sets wide[i] if any channel of series `i`, rounded block by block as rows, needs float64. */
static void judge_blocks(Transfer *transfer, int64_t i, double *values) {
    for (uint32_t channel = 0; channel < transfer->series->channels; channel++)
        transfer->wide[i] |= !fits_blocks(transfer, i, channel, values);
}

/* Sets wide[i] if any stretch of recording `i` needs float64. */
static void judge_recording(Transfer *transfer, int64_t i, double *values) {
    int64_t length = length_of(transfer, i), count = MIN(length, JUDGED_AT_A_TIME + 1);
    Scratch scratch = {values + count, (float *)(values + 2 * count)};
    for (int64_t step = 0; step < length && !transfer->wide[i]; step += JUDGED_AT_A_TIME)
        for (uint32_t channel = 0; channel < transfer->series->channels; channel++) {
            int64_t first = MIN(step, length - count);
            StridedSamples strided =
                samples_in_input(transfer->series, i, channel, first, (size_t)count);
            if (!read_samples(transfer, strided, values)) return;
            transfer->wide[i] |=
                judge_recording_rounding(values, strided.count, scratch) != HARMLESS;
        }
}

int dumpy_find_wide(dumpy_host *host, const dumpy_series *series, dumpy_judging judging,
                    uint8_t *wide) {
    size_t length = judging.are_recordings ? JUDGED_AT_A_TIME + 1 : judging.record_length;
    Transfer transfer = {.each = judging.are_recordings ? judge_recording : judge_blocks,
                         .scratch_length = 4 * length,
                         .judging = judging,
                         .series = series,
                         .wide = wide};
    return run_transfer(host, &transfer);
}

/* Where the next record is to be written, and whether as float64. */
typedef struct {
    uint8_t *bytes;
    bool wide;
} RecordWriter;

/* Returns a writer at the first record of series `i` in a destination. */
static RecordWriter writer_for(const dumpy_destination *to, int64_t i) {
    return (RecordWriter){to->bytes + (to->positions[i] & ~DUMPY_WIDE),
                          to->positions[i] & DUMPY_WIDE};
}

/* Writes values as one record, with the owner's row and id, and moves the writer past it. `values`
 * is followed by room for as many again. A recording keeps the owner's remainder. */
static void write_record(const dumpy_destination *to, RecordWriter *writer, Header owner,
                         double *values, size_t length) {
    Header *header = (Header *)writer->bytes;
    float *samples = (float *)(header + 1);
    *header = (Header){.row = owner.row, .id = owner.id, .scaling = NO_SCALING};
    if (to->are_recordings) header->scaling.remainder = owner.scaling.remainder;
    if (writer->wide)
        memcpy(samples, values, length * sizeof *values);
    else if (to->are_recordings)
        kernels->narrow(values, length, 0, 1, samples);
    else
        store_row(values, length, values + length, header);
    if (!writer->wide && length % 2) samples[length] = 0;
    header->checksum = record_checksum(header, length, writer->wide);
    writer->bytes += record_bytes(length, writer->wide);
}

/* Returns what storing takes from a recording's last value so far; NaN if the input cannot tell. */
static float remainder_for(const Transfer *transfer, int64_t i, uint32_t channel, double last) {
    const dumpy_destination *to = transfer->to;
    if (to->positions[i] & DUMPY_WIDE)
        return to->remainders ? to->remainders[i * transfer->series->channels + channel] : 0;
    return transfer->series->is_double && !isnan(last) ? (float)(last - (float)last) : NAN;
}

/* Returns what storing took from a recording's record's last value; NaN if that is not known. */
static float remainder_in(const Header *record) {
    return isnan(record->scaling.scale) ? record->scaling.remainder : NAN;
}

/* Writes series `i` of the input as records. */
static void encode_series(Transfer *transfer, int64_t i, double *scratch) {
    const dumpy_destination *to = transfer->to;
    Header owner = {.row = (uint32_t)to->rows[i], .id = to->ids[i]};
    RecordWriter writer = writer_for(to, i);
    for (int64_t step = 0, end = length_of(transfer, i); step < end; step += to->record_length)
        for (uint32_t channel = 0; channel < transfer->series->channels; channel++) {
            size_t length = (size_t)MIN(to->record_length, end - step);
            StridedSamples strided = samples_in_input(transfer->series, i, channel, step, length);
            if (!read_samples(transfer, strided, scratch)) return;
            owner.scaling.remainder = remainder_for(transfer, i, channel, scratch[length - 1]);
            write_record(to, &writer, owner, scratch, length);
        }
}

int dumpy_encode(dumpy_host *host, const dumpy_series *series, const dumpy_destination *to,
                 int *has_gaps) {
    Transfer transfer = {.each = encode_series,
                         .scratch_length = 2 * (size_t)to->record_length,
                         .series = series,
                         .to = to};
    int status = run_transfer(host, &transfer);
    *has_gaps = transfer.has_gaps;
    return status;
}

/* Returns the address of the first sample to read from one channel of series `i`. */
static Spot first_spot(const dumpy_ranges *from, int64_t i, uint32_t channel) {
    return (Spot){(uint32_t)from->rows[i], from->first_channel + channel, from->starts[i]};
}

/* Prefetches the slot and the record of series that come a little after `i`. */
static void prefetch_after(const Transfer *transfer, int64_t i) {
    enum { AHEAD = 4, MOST_BYTES = 18 * LINE };
    const dumpy_table *table = transfer->table;
    const int64_t *rows = transfer->from->rows;
    if (i + 3 * AHEAD < transfer->series->count) prefetch_slot(table, rows[i + 3 * AHEAD]);
    if (i + AHEAD >= transfer->series->count || rows[i + AHEAD] >= table->rows) return;
    const Header *record = first_record(table, (uint32_t)rows[i + AHEAD]);
    size_t size = record_bytes((size_t)length_of(transfer, i + AHEAD), false);
    if (record) prefetch(record, MIN(size, MOST_BYTES));
}

/* Writes a piece's samples to their places in the output array, in its type. */
static void put_piece(const dumpy_series *out, StridedSamples strided, Piece piece,
                      double *scratch) {
    if (out->is_double) {
        double *to = (double *)out->values + strided.first;
        widen_piece(piece, strided.stride == 1 ? to : scratch);
        for (size_t i = 0; strided.stride > 1 && i < piece.count; i++)
            to[i * strided.stride] = scratch[i];
    } else {
        float *to = (float *)out->values + strided.first;
        if (strided.stride == 1) memcpy(to, piece.samples, piece.count * sizeof *to);
        for (size_t i = 0; strided.stride > 1 && i < piece.count; i++)
            to[i * strided.stride] = ((const float *)piece.samples)[i];
    }
}

/* Verifies the records of series `i` and writes its samples to the output, as dumpy_decode says. */
static void decode_series(Transfer *transfer, int64_t i, double *scratch) {
    const dumpy_series *out = transfer->series;
    size_t length = (size_t)length_of(transfer, i);
    Piece piece = {0};
    prefetch_after(transfer, i);
    for (size_t done = 0; done < length; done += piece.count)
        for (uint32_t channel = 0; channel < out->channels; channel++) {
            Spot spot = later(first_spot(transfer->from, i, channel), done);
            piece = piece_at(&transfer->job, transfer->table, spot, length - done);
            if (!piece.record) return;
            transfer->wide[i] |= piece.wide || piece.record->offset || piece.record->exponent;
            if (!out->values) continue;
            if (transfer->wide[i] && !out->is_double) return;
            put_piece(out, samples_in_input(out, i, channel, (int64_t)done, piece.count), piece,
                      scratch);
        }
}

int dumpy_decode(dumpy_host *host, const dumpy_table *table, const dumpy_ranges *from,
                 const dumpy_series *out, uint8_t *wide) {
    Transfer transfer = {.each = decode_series,
                         .scratch_length = out->interleaved ? table->record_length : 0,
                         .series = out,
                         .table = table,
                         .from = from,
                         .wide = wide};
    return run_transfer(host, &transfer);
}

/* Writes `length` samples from a spot as one record of `new_row`: byte for byte, if a whole record
 * of the same kind holds just these. False if a record is damaged. */
static bool copy_record(Transfer *transfer, RecordWriter *writer, uint32_t new_row, Spot spot,
                        size_t length, double *scratch) {
    Piece piece = piece_at(&transfer->job, transfer->table, spot, length);
    if (!piece.record) return false;
    if (piece.count < length || piece.record_length != length || piece.wide != writer->wide) {
        if (!read_values(&transfer->job, transfer->table, spot, length, scratch)) return false;
        Header owner = {.row = new_row, .id = piece.record->id};
        Piece last = unverified_piece(transfer->table, later(spot, length - 1), 1);
        owner.scaling.remainder = remainder_in(last.record);
        write_record(transfer->to, writer, owner, scratch, length);
        return true;
    }
    Header *copy = memcpy(writer->bytes, piece.record, record_bytes(length, writer->wide));
    if (copy->row != new_row) {
        copy->row = new_row;
        copy->checksum = record_checksum(copy, length, writer->wide);
    }
    writer->bytes += record_bytes(length, writer->wide);
    return true;
}

/* Copies series `i` to its destination, record by record. */
static void copy_series(Transfer *transfer, int64_t i, double *scratch) {
    const dumpy_destination *to = transfer->to;
    prefetch_after(transfer, i);
    RecordWriter writer = writer_for(to, i);
    for (size_t done = 0, end = (size_t)length_of(transfer, i); done < end;
         done += to->record_length)
        for (uint32_t channel = 0; channel < transfer->table->channels; channel++)
            if (!copy_record(transfer, &writer, (uint32_t)to->rows[i],
                             later(first_spot(transfer->from, i, channel), done),
                             MIN(to->record_length, end - done), scratch))
                return;
}

int dumpy_copy_records(dumpy_host *host, const dumpy_table *table, const dumpy_ranges *from,
                       const int64_t *offsets, int64_t count, const dumpy_destination *to) {
    dumpy_series sizes = {.offsets = offsets, .count = count, .channels = table->channels};
    Transfer transfer = {.each = copy_series,
                         .scratch_length = 2 * (size_t)to->record_length,
                         .series = &sizes,
                         .table = table,
                         .from = from,
                         .to = to};
    return run_transfer(host, &transfer);
}

int dumpy_read_ids(dumpy_host *host, const dumpy_table *table, const int64_t *rows, int64_t count,
                   int64_t *ids) {
    Job job;
    job_start(&job, host);
    for (int64_t i = 0; i < count && !job_stopped(&job); i++) {
        const Header *record =
            piece_at(&job, table, (Spot){(uint32_t)rows[i], 0, 0}, SIZE_MAX).record;
        if (record) ids[i] = record->id;
    }
    return job.status;
}

int dumpy_read_remainders(dumpy_host *host, const dumpy_table *table, const int64_t *rows,
                          int64_t count, float *out) {
    Job job;
    job_start(&job, host);
    for (int64_t i = 0; i < count && !job_stopped(&job); i++)
        for (uint32_t channel = 0; channel < table->channels; channel++, out++) {
            uint32_t row = (uint32_t)rows[i];
            const Header *record =
                piece_at(&job, table, (Spot){row, channel, row_length(table, row) - 1}, 1).record;
            if (record) *out = remainder_in(record);
        }
    return job.status;
}

void dumpy_peek_last_values(const uint8_t *bytes, int64_t size, uint32_t record_length,
                            uint32_t channels, const int64_t *positions, const int64_t *lengths,
                            int64_t count, double *out) {
    dumpy_table extents = {.bytes = bytes,
                           .record_length = record_length,
                           .channels = channels,
                           .positions = positions,
                           .lengths = lengths};
    for (uint32_t i = 0; i < count; i++)
        for (uint32_t channel = 0; channel < channels; channel++, out++) {
            *out = NAN;
            if (positions[i] < 0 || positions[i] > size || lengths[i] < 1 || lengths[i] > size)
                continue;
            Piece last = unverified_piece(&extents, (Spot){i, channel, lengths[i] - 1}, 1);
            if ((const uint8_t *)last.samples + (last.wide ? 8 : 4) <= bytes + size)
                widen_piece(last, out);
        }
}
