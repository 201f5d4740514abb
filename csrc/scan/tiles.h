/* The plain scan of windows, which tests every one. */
#ifndef DUMPY_TILES_H
#define DUMPY_TILES_H

#include "search/worker.h"

enum {
    TILE_WINDOWS = 1024,
    FILTERED_AT_A_TIME = 256 /* windows, so that the limit keeps up with the matches found */
};

/* Searches the windows of a span, a tile at a time. */
void scan_tiles(Worker *worker, dumpy_span span);

#endif
