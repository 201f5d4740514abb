/* Bringing queued candidates' records from memory or, if they are not cached, from the disk. */
#include "search/fetch.h"

#include "storage/files.h"

enum {
    DISK_NANOSECONDS = 30000, /* longer than mapping a cached page, and shorter than reading one */
    QUEUES_REQUESTED_AFTER_A_STALL = 8,
    DENSE_ONE_IN = 512, /* a search that wants more of the rows will want their neighbours too */
    DENSE_BYTES = 1 << 18
};

static size_t row_bytes(const dumpy_table *table, uint32_t row) {
    return record_bytes(table->record_length, is_wide_row(table, row)) * table->channels;
}

/* Touches the candidates' records, and returns whether that took as long as a read from disk.
 * Asking the disk ahead costs a system call a row, so it is done only after such a stall. */
static bool stalls(const Candidate *candidates, uint32_t count) {
    int64_t began = nanoseconds();
    for (uint32_t i = 0; i < count; i++)
        (void)*(const volatile uint32_t *)&candidates[i].record->row;
    return nanoseconds() - began > DISK_NANOSECONDS;
}

/* Asks the disk for the candidates' records without waiting. Once the search has asked for many, it
 * asks for the stretch of the file around each. */
static void request_rows(Fetching *fetching, const dumpy_table *table, const Candidate *candidates,
                         uint32_t count) {
    bool is_dense = (fetching->requested_rows += count) > MAX(table->rows / DENSE_ONE_IN, 1024);
    const uint8_t *end = (const uint8_t *)record_in_slot(table, table->rows), *last = NULL;
    for (uint32_t i = 0; i < count; i++) {
        const uint8_t *first = (const uint8_t *)candidates[i].record;
        size_t size = row_bytes(table, candidates[i].place.row);
        if (is_dense) {
            first -= (size_t)(first - table->bytes) % DENSE_BYTES;
            size = MIN(size + DENSE_BYTES, (size_t)(end - first));
        }
        if (first != last) request_pages(last = first, size);
    }
}

void await_rows(Fetching *fetching, const dumpy_table *table, const Candidate *candidates,
                uint32_t count) {
    if (fetching->queues_to_request)
        fetching->queues_to_request--;
    else if (stalls(candidates, 1))
        fetching->queues_to_request = QUEUES_REQUESTED_AFTER_A_STALL;
    if (fetching->queues_to_request) request_rows(fetching, table, candidates, count);
    if (stalls(candidates, count)) fetching->queues_to_request = QUEUES_REQUESTED_AFTER_A_STALL;
}
