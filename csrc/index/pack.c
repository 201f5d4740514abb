/* Leaf packing: Algorithm 3 of Wang et al., "Dumpy: A Compact and Adaptive Index for Large Data
 * Series Collections", SIGMOD 2023.
 *
 * Small sibling leaves share a *pack*, whose iSAX word leaves open, or *demotes*, the bits in which
 * their child keys differ. Each joins the pack with room in which it demotes the fewest further
 * bits. For example, 0101 and 0111 make the pack 01*1, which 0011 would turn into 0**1. */
#include <stdlib.h>

#include "job.h"

/* Among more packs than this, a node is offered only to the newest with room. Without the limit,
 * packing under a root of 2^20 or more slots would take quadratic time. */
enum { PACKS_TRIED = 1 << 14 };

typedef struct {
    uint64_t sid, demoted;
    int64_t size;
    int32_t number, demoted_bits;
} Pack;

static int count_bits(uint64_t bits) {
    bits -= bits >> 1 & 0x5555555555555555u;
    bits = (bits & 0x3333333333333333u) + (bits >> 2 & 0x3333333333333333u);
    return (int)(((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0fu) * 0x0101010101010101u >> 56);
}

int dumpy_pack(const uint64_t *sids, const uint64_t *demoted, const int64_t *sizes, int64_t count,
               int64_t seeds, int64_t capacity, uint32_t max_demoted, int32_t *packs) {
    Pack *open = malloc((size_t)MAX(count, 1) * sizeof *open);
    if (!open) return DUMPY_NO_MEMORY;
    int64_t open_count = 0;
    int32_t made = 0;
    for (int64_t node = 0; node < count; node++) {
        Pack *best = NULL;
        int least_cost = 65;
        int64_t oldest = node < seeds ? open_count : MAX(open_count - PACKS_TRIED, 0);
        for (Pack *pack = open + oldest; pack < open + open_count && least_cost > 0; pack++) {
            if (pack->size + sizes[node] > capacity) continue;
            int bits = count_bits(pack->demoted | demoted[node] | (pack->sid ^ sids[node]));
            if (bits <= (int)max_demoted && bits - pack->demoted_bits < least_cost)
                best = pack, least_cost = bits - pack->demoted_bits;
        }
        if (!best) *(best = open + open_count++) = (Pack){.sid = sids[node], .number = made++};
        best->demoted |= demoted[node] | (best->sid ^ sids[node]);
        best->demoted_bits = count_bits(best->demoted);
        best->size += sizes[node];
        packs[node] = best->number;
        if (best->size >= capacity) *best = open[--open_count];
    }
    free(open);
    return DUMPY_OK;
}
