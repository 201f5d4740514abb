/* A pattern at several resolutions, for the Euclidean scan of strips. */
#ifndef DUMPY_RESOLUTIONS_H
#define DUMPY_RESOLUTIONS_H

#include "arena.h"
#include "search/query.h"
#include "search/search.h"

enum { MOST_RESOLUTIONS = 24 };

/* The pattern as the means of blocks of 2^shift steps. */
struct Resolution {
    uint32_t shift, blocks, groups;
    PhaseGroup *phase_groups; /* [searched channels][groups] */
    float *shapes;            /* [searched channels][groups][blocks] */
    float typical_bound;      /* on an unrelated window, squared; it is no use for a larger limit */
};

/* Takes the arrays of the query's resolutions from an arena. */
void lay_out_resolutions(const Search *search, Query *query, Arena *arena);
/* Fills the query's resolutions in. `scratch` holds twice the pattern's length. */
void prepare_resolutions(const Search *search, Query *query, double *scratch);

#endif
