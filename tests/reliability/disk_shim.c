/* Preloaded into a test's process, this tells a listener about every call that changes the disk,
 * LMDB's included, before and after it is made. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stddef.h>
#include <stdint.h>

/* Returns 0 to go on, an errno to fail the call, or -1 to pretend that it was made. */
int (*disk_listener)(const char *name, int made, int descriptor, const char *path, int64_t position,
                     int64_t size);

static __thread int listening;

#define TELL(name, made, ...)                                                                      \
    if (disk_listener && !listening) {                                                             \
        int kept = errno;                                                                          \
        listening = 1;                                                                             \
        int verdict = disk_listener(#name, made, __VA_ARGS__);                                     \
        listening = 0;                                                                             \
        errno = verdict > 0 ? verdict : kept;                                                      \
        if (verdict) return verdict > 0 ? -1 : 0;                                                  \
    }

#define WRAP(type, name, parameters, arguments, ...)                                               \
    type name parameters {                                                                         \
        static type(*real) parameters;                                                             \
        if (!real) real = dlsym(RTLD_NEXT, #name);                                                 \
        TELL(name, 0, __VA_ARGS__)                                                                 \
        type result = real arguments;                                                              \
        if (result >= 0) TELL(name, 1, __VA_ARGS__)                                                \
        return result;                                                                             \
    }

WRAP(long, write, (int d, const void *b, size_t n), (d, b, n), d, NULL, -1, n)
WRAP(long, writev, (int d, const void *v, int n), (d, v, n), d, NULL, -1, 0)
WRAP(long, pwrite, (int d, const void *b, size_t n, int64_t at), (d, b, n, at), d, NULL, at, n)
WRAP(long, pwrite64, (int d, const void *b, size_t n, int64_t at), (d, b, n, at), d, NULL, at, n)
WRAP(int, fsync, (int d), (d), d, NULL, 0, 0)
WRAP(int, fdatasync, (int d), (d), d, NULL, 0, 0)
WRAP(int, truncate, (const char *p, int64_t n), (p, n), -1, p, 0, n)
WRAP(int, truncate64, (const char *p, int64_t n), (p, n), -1, p, 0, n)
WRAP(int, rename, (const char *p, const char *q), (p, q), -1, p, 0, 0)
WRAP(int, unlink, (const char *p), (p), -1, p, 0, 0)
WRAP(int, mkdir, (const char *p, unsigned m), (p, m), -1, p, 0, 0)
