/* The few system calls on series files that Python does not offer. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "dumpy.h"
#include "storage/files.h"

void *dumpy_map(int descriptor, size_t size) {
    void *address = mmap(NULL, size, PROT_READ, MAP_SHARED, descriptor, 0);
    return address == MAP_FAILED ? NULL : address;
}

/* Advice belongs to a mapping, and scans of the first must go on reading ahead. */
void *dumpy_map_scattered(void *address, size_t size) {
#ifdef __linux__
    void *second = mremap(address, 0, size, MREMAP_MAYMOVE);
    if (second == MAP_FAILED) return NULL;
    madvise(second, size, MADV_RANDOM);
    return second;
#else
    (void)address, (void)size;
    return NULL;
#endif
}

void request_pages(const void *bytes, size_t size) {
    size_t before = (uintptr_t)bytes % (size_t)sysconf(_SC_PAGESIZE);
    posix_madvise((void *)((uintptr_t)bytes - before), before + size, POSIX_MADV_WILLNEED);
}

/* Since Linux 5.18, a miss then reads 2 or 4 MB into huge pages, at a third of the cost of as many
 * small ones. Older kernels ignore it. */
void dumpy_prefer_huge_pages(uintptr_t address, size_t size) {
#ifdef MADV_HUGEPAGE
    madvise((void *)address, size, MADV_HUGEPAGE);
#else
    (void)address, (void)size;
#endif
}

/* Takes a shared mapping's pages out of the resident set. They stay in the page cache. */
void dumpy_release_pages(uintptr_t address, size_t size) {
    madvise((void *)address, size, MADV_DONTNEED);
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
