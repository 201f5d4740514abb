/* One call's shared state: its status, its work counter and its helper threads. */
#ifndef DUMPY_JOB_H
#define DUMPY_JOB_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "dumpy.h"

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

typedef struct Job {
    dumpy_host *host;
    _Atomic int status;
    int64_t items;
    double share_before, share; /* of the whole call: done before this loop, and this loop's */
    pthread_t caller;
    int64_t next_poll; /* nanoseconds; 0 until the first check */

    /* Guarded by the pool's mutex. */
    void (*work)(void *argument);
    void *argument;
    int helpers_wanted;
    _Atomic int64_t helpers_active;
    struct Job *next_job;

    /* On a cache line of its own, as every thread keeps changing it. */
    uint8_t before_next[64];
    _Atomic int64_t next;
    uint8_t after_next[64];
} Job;

/* Sets up a job for one call, on the thread that made the call. */
void job_start(Job *job, dumpy_host *host);
/* Counts the last loop as done, and gives the next this share of the call's progress. */
static inline void job_begin_phase(Job *job, double share) {
    job->share_before += job->share;
    job->share = share;
}

/* Runs `work` on the calling thread and on idle helpers. Each takes items with job_take. */
void job_run(Job *job, int64_t items, void (*work)(void *), void *argument);
/* As job_run, on at most this many threads. */
void job_run_on(Job *job, int64_t threads, int64_t items, void (*work)(void *), void *argument);
/* Claims up to `most` items; false when none are left or the job has stopped. */
bool job_take(Job *job, int64_t most, int64_t *first, int64_t *end);
/* Whether the job has failed or been stopped. On the calling thread it first polls the host, if
 * that is due. */
bool job_stopped(Job *job);
/* Stops the job with a status, and the row that it is about, unless it has stopped already. */
void job_fail(Job *job, int status, int64_t place);
/* Allocates memory as malloc does, and fails the job if there is none. */
void *job_allocate(Job *job, size_t bytes);

/* Whether no other thread has called this lately. If one has, the application is using the cores
 * itself. */
bool is_sole_caller(void);
/* Returns the time on the monotonic clock. */
int64_t nanoseconds(void);

#endif
