/* Searches without an index: whole rows, or every window of each row. */
#ifndef DUMPY_SCAN_H
#define DUMPY_SCAN_H

#include "search/worker.h"

/* Returns how many entries a thread should scan at a time. */
int64_t scan_stretch(const Search *search);
/* Searches the entries from `first` up to `end`, or those of scope.only_rows if there are any. */
void scan(Worker *worker, int64_t first, int64_t end);
/* Searches the windows of a span: in strips where those suit, and otherwise in tiles. */
void scan_span(Worker *worker, dumpy_span span);

#endif
