/* Reading the Dumpy tree. */
#ifndef DUMPY_TREE_H
#define DUMPY_TREE_H

#include "job.h"

/* Returns 1 if a symbol is in the upper half of a node's range, and otherwise 0. A symbol outside
 * the range takes the nearer half. */
static inline unsigned next_bit(uint8_t symbol, uint8_t low, uint8_t high) {
    return symbol > (low + high) / 2;
}

/* Returns a word's child key: the next bit of each of the plan's segments, the first segment's
 * highest. */
static inline uint64_t sid_of(const uint8_t *word, uint64_t plan, const uint8_t *low,
                              const uint8_t *high) {
    uint64_t sid = 0;
    for (; plan; plan &= plan - 1) {
        int segment = __builtin_ctzll(plan);
        sid = sid << 1 | next_bit(word[segment], low[segment], high[segment]);
    }
    return sid;
}

/* Returns the child of a node that a word belongs in, or -1 for an empty routing slot. Writes its
 * child key to `sid`. */
int32_t child_of(const dumpy_tree *tree, int32_t node, const uint8_t *word, uint64_t *sid);

#endif
