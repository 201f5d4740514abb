/* A growing set of entries, so that a fuzzy copy and its original count once. */
#ifndef DUMPY_ENTRY_SET_H
#define DUMPY_ENTRY_SET_H

#include "job.h"

typedef struct EntrySet EntrySet;

/* Returns an empty set, to be freed with `free`; or fails the job and returns NULL. */
EntrySet *entry_set_new(Job *job);
/* Adds an entry, which may move the set. False if it was there already, or memory ran out. */
bool entry_set_add(Job *job, EntrySet **seen, uint32_t entry);

#endif
