/* The thread pool. Helpers are optional: a job's items are claimed one by one, so it ends even if
 * no helper ever joins. Waking a thread takes as long as a short query, so after a job a few
 * helpers linger for a moment in case another follows. Then they sleep, and use no CPU. */
#define _GNU_SOURCE
#include "job.h"

#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>
#ifdef __linux__
#include <sys/prctl.h>
#endif

enum {
    POLL_NANOSECONDS = 50000000,
    LINGERING_NANOSECONDS = 150000,
    RECENT_NANOSECONDS = 10000000,
    MOST_LINGERING = 3
};

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t work_posted, helper_left;
    Job *jobs;
    int helpers, lingering;
    _Atomic int64_t posts;
    _Atomic int64_t busy_until; /* see is_sole_caller */
    _Atomic int posters_core;   /* of the last post */
} pool = {.mutex = PTHREAD_MUTEX_INITIALIZER,
          .work_posted = PTHREAD_COND_INITIALIZER,
          .helper_left = PTHREAD_COND_INITIALIZER};

int64_t nanoseconds(void) {
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    return (int64_t)clock.tv_sec * 1000000000 + clock.tv_nsec;
}

/* Spins while `*value` is still `seen`, for LINGERING_NANOSECONDS at most. It gives way meanwhile
 * to any thread that wants the core. */
static void linger_while(_Atomic int64_t *value, int64_t seen) {
    int64_t until = nanoseconds() + LINGERING_NANOSECONDS;
    while (*value == seen && nanoseconds() < until) sched_yield();
}

/* Locks the pool's mutex, spinning first. It is held only for a few steps, so sleeping on it would
 * take far longer than pending. */
static void lock_pool(void) {
    for (int tries = 0; tries < 200; tries++)
        if (pthread_mutex_trylock(&pool.mutex) == 0) return;
    pthread_mutex_lock(&pool.mutex);
}

/* Resets the pool in a forked child, which has none of the parent's threads. */
static void forget_helpers(void) {
    pthread_mutex_init(&pool.mutex, NULL);
    pthread_cond_init(&pool.work_posted, NULL);
    pthread_cond_init(&pool.helper_left, NULL);
    pool.jobs = NULL;
    pool.helpers = pool.lingering = 0;
}

/* Installs the fork handler, once, and returns whether it is installed. Without the handler a
 * forked child could inherit a locked pool, so until it is granted there are no helpers. Threads
 * that race here add it twice, which does no harm. */
static bool watch_forks(void) {
    static _Atomic bool watching;
    if (!watching && pthread_atfork(NULL, NULL, forget_helpers) == 0) watching = true;
    return watching;
}

/* Returns the core that this thread is on, or -1 if the system cannot say. */
static int current_core(void) {
#ifdef __linux__
    return sched_getcpu();
#else
    return -1;
#endif
}

/* Moves this thread to another core if it is on `core`. In a virtual machine, Linux tends to wake a
 * thread on its waker's core although another is idle, and takes milliseconds to part them.
 *
 * A thread under a seccomp filter stays where it is: the filter may kill the process for setting
 * its affinity, and cannot be asked whether it would. One may be installed at any time. */
static void leave_core(int core) {
#ifdef __linux__
    cpu_set_t allowed, others;
    if (core < 0 || core != current_core() || prctl(PR_GET_SECCOMP, 0, 0, 0, 0) != 0) return;
    if (sched_getaffinity(0, sizeof allowed, &allowed) != 0) return;
    others = allowed;
    CPU_CLR((size_t)core, &others);
    if (sched_setaffinity(0, sizeof others, &others) == 0)
        sched_setaffinity(0, sizeof allowed, &allowed);
#else
    (void)core;
#endif
}

/* Spins for a moment in case another job is posted. The pool is locked before and after, but not
 * meanwhile. */
static void linger(void) {
    int64_t posts = pool.posts;
    pool.lingering++;
    pthread_mutex_unlock(&pool.mutex);
    leave_core(pool.posters_core);
    linger_while(&pool.posts, posts);
    lock_pool();
    pool.lingering--;
}

/* The loop of a helper thread: it works on any job that wants helpers, then lingers, then
 * sleeps. */
static void *help(void *unused) {
    lock_pool();
    for (int64_t posts_known = 0;;) {
        Job *job = pool.jobs;
        while (job && job->helpers_wanted == 0) job = job->next_job;
        if (job) {
            job->helpers_wanted--;
            job->helpers_active++;
            pthread_mutex_unlock(&pool.mutex);
            if (nanoseconds() >= pool.busy_until) leave_core(pool.posters_core);
            job->work(job->argument);
            lock_pool();
            /* The job may be gone once this is 0. */
            if (--job->helpers_active == 0) pthread_cond_broadcast(&pool.helper_left);
        } else if (posts_known != pool.posts && pool.lingering < MOST_LINGERING &&
                   nanoseconds() >= pool.busy_until) {
            posts_known = pool.posts;
            linger();
        } else {
            pthread_cond_wait(&pool.work_posted, &pool.mutex);
        }
    }
    return unused;
}

/* Starts threads until the pool has `wanted`, or the system refuses one. */
static void start_helpers(int wanted) {
    /* Helpers inherit a full signal mask, so that Ctrl-C reaches the application's own threads. */
    sigset_t all, previous;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    pthread_t thread;
    while (pool.helpers < wanted && pthread_create(&thread, NULL, help, NULL) == 0) {
        pthread_detach(thread);
        pool.helpers++;
    }
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
}

/* Offers a job to this many helpers, and starts or wakes them as needed. */
static void post(Job *job, int helpers) {
    lock_pool();
    if (pool.helpers < helpers) start_helpers(helpers);
    int asleep = pool.jobs ? helpers : helpers - pool.lingering;
    job->helpers_wanted = helpers;
    job->next_job = pool.jobs;
    pool.jobs = job;
    pool.posters_core = current_core();
    pool.posts++;
    pthread_mutex_unlock(&pool.mutex);
    while (asleep-- > 0) pthread_cond_signal(&pool.work_posted);
}

/* Takes a job off the pool's list and waits for its helpers to leave, polling the host
 * meanwhile. */
static void withdraw(Job *job) {
    lock_pool();
    Job **link = &pool.jobs;
    while (*link && *link != job) link = &(*link)->next_job;
    if (*link) *link = job->next_job;
    pthread_mutex_unlock(&pool.mutex);
    for (int64_t active, before = -1; (active = job->helpers_active) && active != before;)
        linger_while(&job->helpers_active, before = active);
    if (!job->helpers_active) return;
    lock_pool();
    while (job->helpers_active > 0) {
        struct timespec until;
        clock_gettime(CLOCK_REALTIME, &until);
        until.tv_nsec += POLL_NANOSECONDS;
        until.tv_sec += until.tv_nsec / 1000000000;
        until.tv_nsec %= 1000000000;
        if (pthread_cond_timedwait(&pool.helper_left, &pool.mutex, &until) != 0) {
            pthread_mutex_unlock(&pool.mutex);
            job_stopped(job);
            pthread_mutex_lock(&pool.mutex);
        }
    }
    pthread_mutex_unlock(&pool.mutex);
}

void job_start(Job *job, dumpy_host *host) {
    *job = (Job){.host = host, .share = 1, .caller = pthread_self()};
}

bool is_sole_caller(void) {
    static _Atomic(pthread_t) last_caller;
    int64_t now = nanoseconds();
    if (!pthread_equal(atomic_exchange(&last_caller, pthread_self()), pthread_self()))
        pool.busy_until = now + RECENT_NANOSECONDS;
    return now >= pool.busy_until;
}

void job_run(Job *job, int64_t items, void (*work)(void *), void *argument) {
    job_run_on(job, items, items, work, argument);
}

void job_run_on(Job *job, int64_t threads, int64_t items, void (*work)(void *), void *argument) {
    int helpers = (int)MIN(job->host->threads, MIN(threads, items)) - 1;
    job->items = items;
    job->next = 0;
    job->work = work;
    job->argument = argument;
    if (helpers > 0 && !watch_forks()) helpers = 0;
    if (helpers > 0) post(job, helpers);
    work(argument);
    if (helpers > 0) withdraw(job);
}

bool job_take(Job *job, int64_t most, int64_t *first, int64_t *end) {
    *first = atomic_fetch_add(&job->next, most);
    *end = MIN(*first + most, job->items);
    return *first < *end && !job_stopped(job);
}

bool job_stopped(Job *job) {
    if (job->status != DUMPY_OK) return true;
    if (!pthread_equal(pthread_self(), job->caller)) return false;
    int64_t now = nanoseconds();
    if (now < job->next_poll) return false;
    if (job->next_poll != 0) {
        int64_t taken = job->next;
        double done = (double)MIN(taken, job->items) / (double)MAX(job->items, 1);
        if (job->host->poll(job->host->context, job->share_before + job->share * done))
            job_fail(job, DUMPY_STOPPED, 0);
    }
    job->next_poll = now + POLL_NANOSECONDS;
    return job->status != DUMPY_OK;
}

void job_fail(Job *job, int status, int64_t place) {
    int expected = DUMPY_OK;
    if (atomic_compare_exchange_strong(&job->status, &expected, status)) job->host->place = place;
}

void *job_allocate(Job *job, size_t bytes) {
    void *memory = malloc(MAX(bytes, 1));
    if (!memory) job_fail(job, DUMPY_NO_MEMORY, 0);
    return memory;
}

void dumpy_free(void *memory) { free(memory); }
