/* The greedy rule of motifs and anomalies. */
#include <stdlib.h>
#include <string.h>

#include "pairs/line.h"

static bool is_set(const uint8_t *bits, int64_t position) {
    return bits[position / 8] >> position % 8 & 1;
}

static void set_around(const dumpy_line *line, uint8_t *bits, int64_t position) {
    const int64_t *row = line->first + line_row_at(line, position);
    int64_t at = MAX(position - line->apart + 1, row[0]), end = MIN(position + line->apart, row[1]);
    for (; at < end && at % 8; at++) bits[at / 8] |= (uint8_t)(1 << at % 8);
    int64_t bytes = (end - at) / 8;
    memset(bits + at / 8, 0xff, (size_t)bytes);
    for (at += 8 * bytes; at < end; at++) bits[at / 8] |= (uint8_t)(1 << at % 8);
}

int dumpy_take_apart(dumpy_host *host, const dumpy_line *line, dumpy_windows windows,
                     const int64_t *partners, int64_t most, uint8_t *verdicts) {
    (void)host;
    uint8_t *too_close = calloc((size_t)line->first[line->row_count] / 8 + 1, 1);
    if (!too_close) return DUMPY_NO_MEMORY;
    for (int64_t i = 0; i < windows.count && most > 0; i++) {
        if (is_set(too_close, windows.positions[i])) continue;
        verdicts[i] = partners && is_set(too_close, partners[i]) ? DUMPY_PARTNER_GONE : DUMPY_TAKEN;
        if (verdicts[i] != DUMPY_TAKEN) continue;
        set_around(line, too_close, windows.positions[i]);
        if (partners) set_around(line, too_close, partners[i]);
        most--;
    }
    free(too_close);
    return DUMPY_OK;
}
