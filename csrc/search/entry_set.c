/* A growing set of entries, so that a fuzzy copy and its original count once. */
#include "search/entry_set.h"

#include <stdlib.h>
#include <string.h>

struct EntrySet {
    size_t count, mask;
    uint32_t slots[]; /* entry + 1; 0 is free */
};

/* Returns an empty set with this many slots, a power of two; or NULL. */
static EntrySet *with_slots(Job *job, size_t slots) {
    size_t bytes = sizeof(EntrySet) + slots * sizeof(uint32_t);
    EntrySet *seen = job_allocate(job, bytes);
    if (seen) ((EntrySet *)memset(seen, 0, bytes))->mask = slots - 1;
    return seen;
}

/* Inserts a key by linear probing. False if it was there already. */
static bool put(EntrySet *seen, uint32_t key) {
    size_t at = (size_t)(key * 0x9e3779b97f4a7c15u >> 28);
    while (seen->slots[at & seen->mask] && seen->slots[at & seen->mask] != key) at++;
    if (seen->slots[at & seen->mask]) return false;
    seen->slots[at & seen->mask] = key;
    seen->count++;
    return true;
}

EntrySet *entry_set_new(Job *job) { return with_slots(job, 256); }

bool entry_set_add(Job *job, EntrySet **seen, uint32_t entry) {
    EntrySet *old = *seen;
    if (2 * old->count > old->mask) {
        EntrySet *grown = with_slots(job, 2 * (old->mask + 1));
        if (!grown) return false;
        for (size_t at = 0; at <= old->mask; at++)
            if (old->slots[at]) put(grown, old->slots[at]);
        free(old);
        *seen = grown;
    }
    return put(*seen, entry + 1);
}
