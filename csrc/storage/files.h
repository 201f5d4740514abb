#ifndef DUMPY_FILES_H
#define DUMPY_FILES_H

#include <stddef.h>

/* Starts reading these bytes of a mapped file, and no others, without pending for them. */
void request_pages(const void *bytes, size_t size);

#endif
