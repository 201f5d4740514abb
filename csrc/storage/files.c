/* The few system calls on series files that Python does not offer. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <sys/mman.h>

#include "dumpy.h"

void *dumpy_map(int descriptor, size_t size) {
    void *address = mmap(NULL, size, PROT_READ, MAP_SHARED, descriptor, 0);
    return address == MAP_FAILED ? NULL : address;
}

void dumpy_unmap(void *address, size_t size) { munmap(address, size); }

/* Only a hint, which lets the disk work while we compute: the sync before a commit still waits. */
void dumpy_start_writeback(int descriptor) {
#ifdef __linux__
    sync_file_range(descriptor, 0, 0, SYNC_FILE_RANGE_WRITE);
#else
    (void)descriptor;
#endif
}
