/* Turns a query's k-th distance into the limit that each lower bound is compared with. */
#ifndef DUMPY_LIMITS_H
#define DUMPY_LIMITS_H

#include "search/query.h"
#include "search/search.h"

/* What a candidate must beat, each widened by the rounding error of the test that uses it. */
typedef struct {
    double kth_distance; /* that the others were derived from */
    double distance;
    float squared;     /* for float32 bounds on the samples themselves */
    float strip;       /* squared, for a strip's Euclidean bounds */
    float sketch, box; /* in the sketch's units; infinite if sketches do not bound the metric */
    float likely;      /* the distance, squared, in the sketch's units */
    float word;        /* for SAX words and their boxes */
    float summary;     /* `sketch` or `word`, whichever gave a candidate its bound */
} Limits;

/* Works out every limit from the k-th distance, the radius and the approximation. */
Limits limits_for(const Search *search, const Query *query, double kth_distance);
/* Returns a distance's square as a float32 limit: never 0, and infinite if it is too large. */
float squared_limit(double distance);
/* Returns `Limits.strip` alone. A strip's bounds allow for the rounding of their own sums. */
float strip_limit(const Search *search, const Query *query, double kth_distance);

#endif
