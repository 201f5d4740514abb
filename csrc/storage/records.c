#include "storage/records.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Float32 keeps a shape if it moves no value by more than this share of the deviation. */
#define SHAPE_TOLERANCE 0x1p-15

enum { SAMPLES_A_TURN = 1 << 16 }; /* a thread's share of work between polls */

static uint32_t record_checksum(const Header *record, size_t length) {
    return kernels->checksum(&record->row, record_bytes(length) - sizeof record->checksum);
}

static Moments moments_of(const double *values, size_t length, double *scratch) {
    memcpy(scratch, values, length * sizeof *values);
    return kernels->normalize(scratch, length);
}

/* Fills the samples and the header's offset and exponent; returns the moments of the samples. */
static Moments store_values(const double *values, size_t length, double *scratch, Header *header,
                            float *samples) {
    Moments moments = moments_of(values, length, scratch);
    double error = kernels->narrow(values, length, 0, 1, samples);
    header->offset = 0;
    header->exponent = 0;
    if (error == 0) return moments;
    if (error > SHAPE_TOLERANCE * (moments.deviation > 0 ? moments.deviation : 1)) {
        header->offset = values[0];
        if (moments.deviation > 0 && moments.deviation < 0x1p-100)
            header->exponent = MAX(ilogb(moments.deviation), -1000);
        kernels->narrow(values, length, header->offset, ldexp(1, -header->exponent), samples);
    }
    kernels->widen(samples, length, 1, 0, scratch);
    return kernels->normalize(scratch, length);
}

static Scaling normalizing(Moments moments) {
    float center = (float)moments.mean;
    if (moments.deviation == 0) return (Scaling){center, 0, 0};
    if (moments.deviation < 1e-30 || moments.deviation > 1e30) return (Scaling){0, NAN, 0};
    return (Scaling){center, (float)(1 / moments.deviation),
                     (float)((center - moments.mean) / moments.deviation)};
}

static double unit_of(const Header *header) {
    return header->exponent ? ldexp(1, header->exponent) : 1;
}

void round_as_stored(double *values, size_t length, double *scratch, float *samples) {
    Header header;
    store_values(values, length, scratch, &header, samples);
    kernels->widen(samples, length, unit_of(&header), header.offset, values);
}

bool read_input(Job *job, const void *input, bool is_double, int64_t first, size_t count,
                double *out) {
    if (is_double)
        memcpy(out, (const double *)input + first, count * sizeof *out);
    else
        kernels->widen((const float *)input + first, count, 1, 0, out);
    Range range = kernels->range(out, count);
    if (range.low >= -FLT_MAX && range.high <= FLT_MAX) return true;
    while (fabs(*out++) <= FLT_MAX) first++;
    job_fail(job, DUMPY_BAD_VALUE, first);
    return false;
}

/* With the header's share, which says what the samples mean and whose they are. */
static uint32_t part_sum(const dumpy_table *table, const Header *record, uint32_t of_header,
                         size_t part) {
    size_t first = part * table->part_length;
    size_t count = MIN(table->part_length, table->record_length - first);
    return of_header +
           kernels->checksum((const float *)(record + 1) + first, count * sizeof(float));
}

/* A long record has one stored checksum, too dear to work out for every window. Once it holds, the
 * sum of each part is remembered, and a later read checks just the parts that it covers. Threads
 * that race here write the same sums. */
static bool parts_are_sound(const dumpy_table *table, uint32_t row, Piece piece) {
    const Header *record = piece.record;
    uint32_t parts = (table->record_length - 1) / table->part_length + 1;
    uint32_t *sums = table->part_sums + (size_t)row * parts;
    uint32_t of_header = kernels->checksum(record, sizeof *record);
    uint32_t first = (uint32_t)(piece.samples - (const float *)(record + 1));
    uint32_t part = first / table->part_length;
    uint32_t last = (first + (uint32_t)piece.count - 1) / table->part_length;
    for (; part <= last; part++) {
        uint32_t known = __atomic_load_n(sums + part, __ATOMIC_RELAXED);
        if (!known || known != part_sum(table, record, of_header, part)) break;
    }
    if (part > last) return true;
    if (record->checksum != record_checksum(record, table->record_length)) return false;
    for (part = 0; part < parts; part++)
        __atomic_store_n(sums + part, part_sum(table, record, of_header, part), __ATOMIC_RELAXED);
    return true;
}

static bool is_sound(const dumpy_table *table, uint32_t row, Piece piece) {
    if (!piece.record || piece.record->row != row) return false;
    if (table->part_sums && piece.count < piece.record_length)
        return parts_are_sound(table, row, piece);
    return piece.record->checksum == record_checksum(piece.record, piece.record_length);
}

/* Its record is NULL if it is damaged. A whole record is always verified afresh. */
static inline Piece piece_at(Job *job, const dumpy_table *table, uint32_t row, int64_t start,
                             size_t wanted) {
    Piece piece = row < table->rows ? unverified_piece(table, row, start, wanted) : (Piece){0};
    if (is_sound(table, row, piece)) return piece;
    job_fail(job, DUMPY_DAMAGED, row);
    return (Piece){0};
}

bool read_values(Job *job, const dumpy_table *table, uint32_t row, int64_t start, size_t count,
                 double *out) {
    for (size_t done = 0; done < count;) {
        Piece piece = piece_at(job, table, row, start + (int64_t)done, count - done);
        if (!piece.record) return false;
        kernels->widen(piece.samples, piece.count, unit_of(piece.record), piece.record->offset,
                       out + done);
        done += piece.count;
    }
    return true;
}

bool verify_values(Job *job, const dumpy_table *table, uint32_t row, int64_t start, size_t count) {
    for (size_t done = 0; done < count;) {
        Piece piece = piece_at(job, table, row, start + (int64_t)done, count - done);
        if (!piece.record) return false;
        done += piece.count;
    }
    return true;
}

/* A loop over series, whose items are stretches of about SAMPLES_A_TURN samples. */
typedef struct Transfer {
    Job job;
    void (*each)(struct Transfer *transfer, int64_t series, double *scratch);
    const int64_t *offsets;
    int64_t count;
    size_t scratch_length;

    const dumpy_series *input;
    const dumpy_table *table;
    const int64_t *ids, *rows, *starts, *new_rows, *positions;
    uint32_t first_row, record_length;
    void *out;
    bool is_double;
    _Atomic bool needs_double;
} Transfer;

static int64_t first_series_from(const Transfer *transfer, int64_t sample) {
    int64_t low = 0, high = transfer->count;
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (transfer->offsets[middle] - transfer->offsets[0] < sample)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static void transfer_turns(void *argument) {
    Transfer *transfer = argument;
    double *scratch = job_allocate(&transfer->job, transfer->scratch_length * sizeof *scratch);
    for (int64_t turn, end; scratch && job_take(&transfer->job, 1, &turn, &end);) {
        int64_t last = first_series_from(transfer, end * SAMPLES_A_TURN);
        for (int64_t i = first_series_from(transfer, turn * SAMPLES_A_TURN); i < last; i++)
            transfer->each(transfer, i, scratch);
    }
    free(scratch);
}

static int run_transfer(dumpy_host *host, Transfer *transfer) {
    int64_t samples = transfer->offsets[transfer->count] - transfer->offsets[0];
    job_start(&transfer->job, host);
    job_run(&transfer->job, samples / SAMPLES_A_TURN + 1, transfer_turns, transfer);
    return transfer->job.status;
}

static void encode_series(Transfer *transfer, int64_t i, double *scratch) {
    const dumpy_series *input = transfer->input;
    uint8_t *out = (uint8_t *)transfer->out + transfer->positions[i];
    for (int64_t at = input->offsets[i]; at < input->offsets[i + 1];
         at += transfer->record_length) {
        size_t length = (size_t)MIN(transfer->record_length, input->offsets[i + 1] - at);
        if (!read_input(&transfer->job, input->values, input->is_double, at, length, scratch))
            return;
        Header *header = (Header *)out;
        float *samples = (float *)(header + 1);
        header->row = transfer->first_row + (uint32_t)i;
        header->id = transfer->ids[i];
        header->scaling =
            normalizing(store_values(scratch, length, scratch + length, header, samples));
        if (length % 2) samples[length] = 0;
        header->checksum = record_checksum(header, length);
        out += record_bytes(length);
    }
}

int dumpy_encode(dumpy_host *host, const dumpy_series *series, const int64_t *ids,
                 uint32_t first_row, uint32_t record_length, const int64_t *positions,
                 uint8_t *out) {
    Transfer transfer = {.each = encode_series,
                         .offsets = series->offsets,
                         .count = series->count,
                         .scratch_length = 2 * (size_t)record_length,
                         .input = series,
                         .ids = ids,
                         .positions = positions,
                         .first_row = first_row,
                         .record_length = record_length,
                         .out = out};
    return run_transfer(host, &transfer);
}

static void decode_series(Transfer *transfer, int64_t i, double *scratch) {
    (void)scratch;
    int64_t first = transfer->offsets[i], end = transfer->offsets[i + 1];
    for (int64_t at = first; at < end;) {
        Piece piece = piece_at(&transfer->job, transfer->table, (uint32_t)transfer->rows[i],
                               transfer->starts[i] + at - first, (size_t)(end - at));
        if (!piece.record) return;
        if (piece.record->offset != 0 || piece.record->exponent != 0) transfer->needs_double = true;
        if (transfer->out && transfer->is_double)
            kernels->widen(piece.samples, piece.count, unit_of(piece.record), piece.record->offset,
                           (double *)transfer->out + at);
        else if (transfer->out)
            memcpy((float *)transfer->out + at, piece.samples, piece.count * sizeof(float));
        at += (int64_t)piece.count;
    }
}

int dumpy_decode(dumpy_host *host, const dumpy_table *table, const int64_t *rows,
                 const int64_t *starts, const int64_t *offsets, int64_t count, void *out,
                 int is_double, int *needs_double) {
    Transfer transfer = {.each = decode_series,
                         .offsets = offsets,
                         .count = count,
                         .table = table,
                         .rows = rows,
                         .starts = starts,
                         .out = out,
                         .is_double = is_double};
    int status = run_transfer(host, &transfer);
    *needs_double = transfer.needs_double;
    return status;
}

static void copy_series(Transfer *transfer, int64_t i, double *scratch) {
    (void)scratch;
    uint8_t *out = (uint8_t *)transfer->out + transfer->positions[i];
    if (i + 1 < transfer->count && transfer->rows[i + 1] < transfer->table->rows)
        prefetch(first_record(transfer->table, (uint32_t)transfer->rows[i + 1]), 8 * LINE);
    int64_t end = transfer->starts[i] + transfer->offsets[i + 1] - transfer->offsets[i];
    for (int64_t at = transfer->starts[i]; at < end; at += transfer->table->record_length) {
        Piece whole =
            piece_at(&transfer->job, transfer->table, (uint32_t)transfer->rows[i], at, SIZE_MAX);
        if (!whole.record) return;
        size_t length = whole.record_length;
        Header *copy = memcpy(out, whole.record, record_bytes(length));
        if (copy->row != transfer->new_rows[i]) {
            copy->row = (uint32_t)transfer->new_rows[i];
            copy->checksum = record_checksum(copy, length);
        }
        out += record_bytes(length);
    }
}

int dumpy_copy_records(dumpy_host *host, const dumpy_table *table, const int64_t *rows,
                       const int64_t *starts, const int64_t *offsets, int64_t count,
                       const int64_t *new_rows, const int64_t *positions, uint8_t *out) {
    Transfer transfer = {.each = copy_series,
                         .offsets = offsets,
                         .count = count,
                         .table = table,
                         .rows = rows,
                         .starts = starts,
                         .new_rows = new_rows,
                         .positions = positions,
                         .out = out};
    return run_transfer(host, &transfer);
}

int dumpy_read_ids(dumpy_host *host, const dumpy_table *table, const int64_t *rows, int64_t count,
                   int64_t *ids) {
    Job job;
    job_start(&job, host);
    for (int64_t i = 0; i < count && !job_stopped(&job); i++) {
        const Header *record = piece_at(&job, table, (uint32_t)rows[i], 0, SIZE_MAX).record;
        if (record) ids[i] = record->id;
    }
    return job.status;
}
