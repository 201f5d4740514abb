/* Greedy selection, which keeps motifs and anomalies out of each other's exclusion zones. With a
 * zone of 3, of the positions 7, 9, 4 and 5 in that order, it takes 7 and 4. */
#include <stdlib.h>
#include <string.h>

#include "pairs/windows.h"

static bool is_set(const uint8_t *bits, int64_t position) {
    return bits[position / 8] >> position % 8 & 1;
}

/* Sets the bit of every position in the exclusion zone of `position`. */
static void mark_exclusion_zone(const dumpy_concatenation *data, uint8_t *bits, int64_t position) {
    const int64_t *row = data->offsets + row_index_at(data, position);
    int64_t at = MAX(position - data->exclusion_zone + 1, row[0]),
            end = MIN(position + data->exclusion_zone, row[1]);
    for (; at < end && at % 8; at++) bits[at / 8] |= (uint8_t)(1 << at % 8);
    int64_t bytes = (end - at) / 8;
    memset(bits + at / 8, 0xff, (size_t)bytes);
    for (at += 8 * bytes; at < end; at++) bits[at / 8] |= (uint8_t)(1 << at % 8);
}

int dumpy_select_greedily(dumpy_host *host, const dumpy_concatenation *data, dumpy_windows windows,
                          const int64_t *partners, int64_t most, uint8_t *verdicts) {
    (void)host;
    uint8_t *excluded = calloc((size_t)data->offsets[data->row_count] / 8 + 1, 1);
    if (!excluded) return DUMPY_NO_MEMORY;
    for (int64_t i = 0; i < windows.count && most > 0; i++) {
        if (is_set(excluded, windows.positions[i])) continue;
        verdicts[i] =
            partners && is_set(excluded, partners[i]) ? DUMPY_PARTNER_EXCLUDED : DUMPY_TAKEN;
        if (verdicts[i] != DUMPY_TAKEN) continue;
        mark_exclusion_zone(data, excluded, windows.positions[i]);
        if (partners) mark_exclusion_zone(data, excluded, partners[i]);
        most--;
    }
    free(excluded);
    return DUMPY_OK;
}
