/* Preloaded into a test's process, this counts the requests for one kind of resource, and refuses
 * some of them. It needs glibc. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <stdint.h>
#include <sys/mman.h>

enum { NOTHING, THREAD, DESCRIPTOR, ALLOCATION, WATCHED_LIBRARIES = 64 };

struct {
    int64_t kind, asked, first_refused, end_of_refusals;
    /* Allocations count only if made by code in these ranges, and of at least this size. */
    struct {
        int64_t start, end, least;
    } watched[WATCHED_LIBRARIES];
} refusals;

static int refuses(int kind, int code) {
    if (refusals.kind != kind) return 0;
    int64_t number = __atomic_fetch_add(&refusals.asked, 1, __ATOMIC_SEQ_CST);
    if (number < refusals.first_refused || number >= refusals.end_of_refusals) return 0;
    errno = code;
    return 1;
}

/* NumPy crashes if it is refused an iterator's buffer while it does not hold the GIL. */
static int can_report_a_refusal(void) {
    extern int PyGILState_Check(void) __attribute__((weak));
    return PyGILState_Check && PyGILState_Check();
}

static int refuses_memory(void *caller, size_t size) {
    for (int i = 0; refusals.kind == ALLOCATION && refusals.watched[i].end; i++) {
        int64_t at = (int64_t)caller, least = refusals.watched[i].least;
        if (at >= refusals.watched[i].start && at < refusals.watched[i].end)
            return (!least || ((int64_t)size >= least && can_report_a_refusal())) &&
                   refuses(ALLOCATION, ENOMEM);
    }
    return 0;
}

#define WRAP(type, name, parameters, arguments, refused, failure) \
    type name parameters {                                        \
        static type(*real) parameters;                            \
        if (!real) real = dlsym(RTLD_NEXT, #name);                \
        return refused ? failure : real arguments;                \
    }
#define NO_DESCRIPTOR refuses(DESCRIPTOR, EMFILE)
#define NO_MAP d >= 0 && refuses(ALLOCATION, ENOMEM)

WRAP(int, pthread_create, (pthread_t * t, const pthread_attr_t *a, void *(*f)(void *), void *p),
     (t, a, f, p), refuses(THREAD, EAGAIN), EAGAIN)
WRAP(int, open, (const char *p, int f, int m), (p, f, m), NO_DESCRIPTOR, -1)
WRAP(int, open64, (const char *p, int f, int m), (p, f, m), NO_DESCRIPTOR, -1)
WRAP(int, openat64, (int d, const char *p, int f, int m), (d, p, f, m), NO_DESCRIPTOR, -1)
WRAP(void *, opendir, (const char *p), (p), NO_DESCRIPTOR, NULL)
WRAP(void *, mmap, (void *a, size_t n, int p, int f, int d, off_t at), (a, n, p, f, d, at), NO_MAP,
     MAP_FAILED)
WRAP(void *, mmap64, (void *a, size_t n, int p, int f, int d, off_t at), (a, n, p, f, d, at),
     NO_MAP, MAP_FAILED)

void *__libc_malloc(size_t size), *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *old, size_t size);
#define CALLER __builtin_return_address(0)

void *malloc(size_t size) { return refuses_memory(CALLER, size) ? NULL : __libc_malloc(size); }

void *calloc(size_t count, size_t size) {
    return refuses_memory(CALLER, count * size) ? NULL : __libc_calloc(count, size);
}

void *realloc(void *old, size_t size) {
    return refuses_memory(CALLER, size) ? NULL : __libc_realloc(old, size);
}
