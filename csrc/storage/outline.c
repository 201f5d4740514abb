/* Works out the outlines of rows. */
#include "storage/outline.h"

#include "storage/records.h"

/* Returns a sample, once normalised, on the scale of an outline's codes, unrounded. */
static float code_of(float sample, Scaling scaling) {
    float value = (sample - scaling.center) * scaling.scale + scaling.remainder;
    return value * OUTLINE_CODES_A_UNIT + OUTLINE_ZERO;
}

/* Stores the low and the high code of a record's samples from `first` up to `end`, which are at
 * least four, rounded outward. NaN gives no bound on either side. */
static void store_range(const Header *record, size_t first, size_t end, float margin,
                        uint8_t *out) {
    enum { TOGETHER = 4 };
    const float *samples = (const float *)(record + 1);
    float lows[TOGETHER], highs[TOGETHER];
    for (size_t i = 0; i < TOGETHER; i++) lows[i] = highs[i] = samples[end - TOGETHER + i];
    for (; first + TOGETHER < end; first += TOGETHER)
        for (size_t i = 0; i < TOGETHER; i++) {
            lows[i] = MIN(samples[first + i], lows[i]);
            highs[i] = MAX(samples[first + i], highs[i]);
        }
    float low = MIN(MIN(lows[0], lows[1]), MIN(lows[2], lows[3]));
    float high = MAX(MAX(highs[0], highs[1]), MAX(highs[2], highs[3]));
    low = code_of(low, record->scaling) - margin;
    high = code_of(high, record->scaling) + margin + 1;
    out[0] = (uint8_t)MIN(MAX(low, 0), OUTLINE_LAST);
    out[OUTLINE_RANGES] = (uint8_t)MAX(MIN(high, OUTLINE_LAST), 0);
}

typedef struct {
    Job job;
    const uint8_t *records;
    size_t length;
    float margin;
    uint8_t *out;
} Outlining;

/* One thread's part of dumpy_outline: it writes the outlines of the rows that it takes. */
static void outline_rows(void *argument) {
    Outlining *task = argument;
    size_t length = task->length, group = OUTLINE_END_GROUP;
    for (int64_t i, end; job_take(&task->job, (int64_t)(65536 / length + 1), &i, &end);)
        for (size_t row = (size_t)i; row < (size_t)end; row++) {
            const Header *record =
                (const Header *)(task->records + row * record_bytes(length, false));
            uint8_t *out = task->out + row * DUMPY_OUTLINE_BYTES;
            for (size_t s = 0; s < OUTLINE_SEGMENTS; s++)
                store_range(record, segment_start(length, OUTLINE_SEGMENTS, s),
                            segment_start(length, OUTLINE_SEGMENTS, s + 1), task->margin, out++);
            store_range(record, 0, group, task->margin, out++);
            store_range(record, group, 2 * group, task->margin, out++);
            store_range(record, length - group, length, task->margin, out++);
            store_range(record, length - 2 * group, length - group, task->margin, out);
        }
}

int dumpy_outline(dumpy_host *host, const uint8_t *records, int64_t count, uint32_t length,
                  int leeway, uint8_t *out) {
    Outlining task = {.records = records,
                      .length = length,
                      .margin = OUTLINE_ERROR + (float)leeway * OUTLINE_LEEWAY,
                      .out = out};
    job_start(&task.job, host);
    job_run(&task.job, count, outline_rows, &task);
    return task.job.status;
}
