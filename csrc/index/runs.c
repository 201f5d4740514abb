/* Writes and reads runs. A run's entries are put in the order of a k-d tree on the first stage of
 * their sketches, so that the box of each block is small.
 *
 * For example, 64 entries are split into the 32 lower and the 32 higher in the component that
 * varies most, and each half again, which gives four blocks of 16. */
#include "index/runs.h"

#include <stdlib.h>

/* Copies four codes into or out of a run, where those of every stage but the first are signed. */
static void copy_four(uint8_t *to, const uint8_t *from, uint32_t stage) {
    uint32_t codes;
    memcpy(&codes, from, sizeof codes);
    codes ^= stage ? TO_SIGNED : 0;
    memcpy(to, &codes, sizeof codes);
}

/* Stores one entry's 16 codes of a stage in its lane of a block. */
static void to_lane(uint8_t *block, uint32_t lane, const uint8_t *codes, uint32_t stage) {
    for (int line = 0; line < DUMPY_STAGE / 4; line++)
        copy_four(block + line * LINE + lane * 4, codes + line * 4, stage);
}

/* Reads one entry's 16 codes of a stage out of its lane of a block. */
static void from_lane(const uint8_t *block, uint32_t lane, uint8_t *codes, uint32_t stage) {
    for (int line = 0; line < DUMPY_STAGE / 4; line++)
        copy_four(codes + line * 4, block + line * LINE + lane * 4, stage);
}

/* An entry's first stage, and its number among the summaries. */
typedef struct {
    uint8_t codes[DUMPY_STAGE];
    uint32_t summary;
} Point;

/* Returns the dimension in which a sample of the points has the greatest variance. */
static int most_varied_dimension(const Point *points, uint32_t count) {
    enum { SAMPLE = 256 };
    uint32_t sums[DUMPY_STAGE] = {0}, squares[DUMPY_STAGE] = {0}, taken = 0;
    for (uint32_t i = 0, step = (count + SAMPLE - 1) / SAMPLE; i < count; i += step, taken++)
        for (int d = 0; d < DUMPY_STAGE; d++) {
            sums[d] += points[i].codes[d];
            squares[d] += (uint16_t)(points[i].codes[d] * points[i].codes[d]);
        }
    int widest = 0;
    uint32_t spreads[DUMPY_STAGE];
    for (int d = 0; d < DUMPY_STAGE; d++) {
        spreads[d] = squares[d] * taken - sums[d] * sums[d];
        if (spreads[d] > spreads[widest]) widest = d;
    }
    return widest;
}

/* Reorders points so that similar ones share a block, by median splits that are moved to the
 * nearest superblock or block boundary. */
static void arrange(Point *points, Point *scratch, uint32_t count) {
    if (count <= DUMPY_BLOCK) return;
    uint32_t unit = count > SUPERBLOCK ? SUPERBLOCK : DUMPY_BLOCK;
    uint32_t left = (count / unit + (count % unit != 0)) / 2 * unit;
    int dimension = most_varied_dimension(points, count);
    uint32_t tally[LAST_CODE + 1] = {0}, below = 0, median = LAST_CODE;
    for (uint32_t i = 0; i < count; i++) {
        tally[points[i].codes[dimension]]++;
        median = MIN(median, points[i].codes[dimension]);
    }
    while (below + tally[median] < left) below += tally[median++];
    uint32_t next[3] = {0, below, below + tally[median]};
    for (uint32_t i = 0; i < count; i++) {
        uint32_t code = points[i].codes[dimension];
        scratch[next[(code >= median) + (code > median)]++] = points[i];
    }
    memcpy(points, scratch, count * sizeof *points);
    arrange(points, scratch, left);
    arrange(points + left, scratch, count - left);
}

/* The ranges of some entries' first stages and SAX words, and their largest errors. */
typedef struct {
    uint8_t low[DUMPY_STAGE], high[DUMPY_STAGE];
    float error;
    uint8_t word_low[DUMPY_MAX_SEGMENTS], word_high[DUMPY_MAX_SEGMENTS];
    float word_error;
} Box;

static Box empty_box(void) {
    Box box = {0};
    memset(box.low, 0xff, sizeof box.low);
    memset(box.word_low, 0xff, sizeof box.word_low);
    return box;
}

/* Widens each of `size` ranges to hold the other's. */
static void extend_ranges(uint8_t *restrict low, uint8_t *restrict high, const uint8_t *other_low,
                          const uint8_t *other_high, uint32_t size) {
    for (uint32_t i = 0; i < size; i++) {
        low[i] = MIN(low[i], other_low[i]);
        high[i] = MAX(high[i], other_high[i]);
    }
}

/* Widens a box to hold another. */
static void enclose(Box *box, const Box *inner, uint32_t segments) {
    extend_ranges(box->low, box->high, inner->low, inner->high, DUMPY_STAGE);
    extend_ranges(box->word_low, box->word_high, inner->word_low, inner->word_high, segments);
    box->error = MAX(box->error, inner->error);
    box->word_error = MAX(box->word_error, inner->word_error);
}

/* Stores a box's low symbols, high symbols and word error, end to end. */
static void store_word_box(const Box *box, uint32_t segments, uint8_t *out) {
    memcpy(out, box->word_low, segments);
    memcpy(out + segments, box->word_high, segments);
    memcpy(out + 2 * segments, &box->word_error, sizeof(float));
}

/* Stores a box as sketch box and word box `number` of their arrays. */
static void store_box(const dumpy_model *model, const Box *box, uint32_t number,
                      uint8_t *sketch_boxes, uint8_t *word_boxes) {
    SketchBoxes *group = (SketchBoxes *)sketch_boxes + number / DUMPY_BLOCK;
    to_lane(group->low, number % DUMPY_BLOCK, box->low, 0);
    to_lane(group->high, number % DUMPY_BLOCK, box->high, 0);
    group->error[number % DUMPY_BLOCK] = box->error;
    store_word_box(box, model->segments, word_boxes + number * word_box_bytes(model));
}

/* Stores a summary as entry `i` of a run, and widens `box` to hold it. */
static void store_entry(const dumpy_model *model, const RunLayout *layout, uint8_t *run, uint32_t i,
                        const uint8_t *summary, Box *box) {
    const Detail *detail = (const Detail *)summary;
    const uint8_t *codes = summary + sizeof(Detail), *word = codes + model->stages * DUMPY_STAGE;
    uint8_t *block = run + layout->codes + (size_t)(i / DUMPY_BLOCK) * BLOCK_BYTES;
    for (uint32_t stage = 0; stage < model->stages; stage++)
        to_lane(block + stage * layout->stage_stride, i % DUMPY_BLOCK, codes + stage * DUMPY_STAGE,
                stage);
    memcpy(run + layout->words + (size_t)i * model->segments, word, model->segments);
    memcpy(run + layout->details + i * sizeof(Detail), detail, sizeof(Detail));
    extend_ranges(box->low, box->high, codes, codes, DUMPY_STAGE);
    extend_ranges(box->word_low, box->word_high, word, word, model->segments);
    box->error = MAX(box->error, from_half(detail->error));
    box->word_error = MAX(box->word_error, from_half(detail->word_error));
}

/* Writes summaries as a run, and returns the box around them all. `points` is scratch for twice
 * `count`. */
static Box write_run(const dumpy_model *model, const uint8_t *summaries, uint32_t count,
                     Point *points, uint8_t *run) {
    size_t stride = summary_bytes(model);
    for (uint32_t i = 0; i < count; i++) {
        memcpy(points[i].codes, summaries + i * stride + sizeof(Detail), DUMPY_STAGE);
        points[i].summary = i;
    }
    arrange(points, points + count, count);
    RunLayout layout = run_layout(model, count);
    memset(run, 0, layout.size);
    Box whole = empty_box(), superblock = whole, block = whole;
    for (uint32_t i = 0; i < count; i++) {
        store_entry(model, &layout, run, i, summaries + points[i].summary * stride, &block);
        if ((i + 1) % DUMPY_BLOCK && i + 1 < count) continue;
        store_box(model, &block, i / DUMPY_BLOCK, run + layout.block_boxes,
                  run + layout.block_words);
        enclose(&superblock, &block, model->segments);
        block = empty_box();
        if ((i + 1) % SUPERBLOCK && i + 1 < count) continue;
        store_box(model, &superblock, i / SUPERBLOCK, run, run + layout.superblock_words);
        enclose(&whole, &superblock, model->segments);
        superblock = block;
    }
    return whole;
}

typedef struct {
    Job job;
    const dumpy_model *model;
    const uint8_t *summaries;
    const int64_t *offsets, *positions;
    uint8_t *out, *boxes;
} Writing;

/* One thread's part of dumpy_write_runs: it writes each run that it takes, and its box. */
static void write_each_run(void *argument) {
    Writing *writing = argument;
    const dumpy_model *model = writing->model;
    size_t sketch_box_bytes = offsetof(Box, word_low);
    for (int64_t i, end; job_take(&writing->job, 1, &i, &end);) {
        uint32_t count = (uint32_t)(writing->offsets[i + 1] - writing->offsets[i]);
        Point *points = job_allocate(&writing->job, 2 * (size_t)count * sizeof *points);
        if (!points) return;
        Box box = write_run(model,
                            writing->summaries + (size_t)writing->offsets[i] * summary_bytes(model),
                            count, points, writing->out + writing->positions[i]);
        free(points);
        uint8_t *out = writing->boxes + (size_t)i * (sketch_box_bytes + word_box_bytes(model));
        memcpy(out, &box, sketch_box_bytes);
        store_word_box(&box, model->segments, out + sketch_box_bytes);
    }
}

uint64_t dumpy_run_bytes(const dumpy_model *model, uint32_t count) {
    return run_layout(model, count).size;
}

int dumpy_write_runs(dumpy_host *host, const dumpy_model *model, const uint8_t *summaries,
                     const int64_t *offsets, int64_t runs, const int64_t *positions, uint8_t *out,
                     uint8_t *boxes) {
    Writing writing = {.model = model,
                       .summaries = summaries,
                       .offsets = offsets,
                       .positions = positions,
                       .out = out,
                       .boxes = boxes};
    job_start(&writing.job, host);
    job_run(&writing.job, runs, write_each_run, &writing);
    return writing.job.status;
}

void dumpy_read_run(const dumpy_model *model, const uint8_t *run, uint32_t count,
                    uint8_t *summaries) {
    RunLayout layout = run_layout(model, count);
    for (uint32_t i = 0; i < count; i++, summaries += summary_bytes(model)) {
        const uint8_t *block = run + layout.codes + (size_t)(i / DUMPY_BLOCK) * BLOCK_BYTES;
        uint8_t *codes = summaries + sizeof(Detail);
        memcpy(summaries, run + layout.details + i * sizeof(Detail), sizeof(Detail));
        for (uint32_t stage = 0; stage < model->stages; stage++, codes += DUMPY_STAGE)
            from_lane(block + stage * layout.stage_stride, i % DUMPY_BLOCK, codes, stage);
        memcpy(codes, run + layout.words + (size_t)i * model->segments, model->segments);
    }
}
