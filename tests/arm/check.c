/* Runs the kernels without Python, so that they can be cross-compiled and checked under qemu-user.
 * At every SIMD level, a scan and an index must both give the answers of a plain float64 loop. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dumpy.h"

enum { ROWS = 2000, QUERIES = 4, LENGTH = 70, SEGMENTS = 10, STAGES = 4, K = 5 };
enum { DIMENSIONS = STAGES * DUMPY_STAGE, RECORD = DUMPY_HEADER_BYTES + 4 * LENGTH };

static float series[ROWS + QUERIES][LENGTH];
static double normalized[ROWS + QUERIES][LENGTH];

static void make_walks(void) {
    for (int row = 0; row < ROWS + QUERIES; row++) {
        double value = 0, mean = 0, squares = 0;
        for (int i = 0; i < LENGTH; i++) series[row][i] = (float)(value += drand48() - 0.5);
        for (int i = 0; i < LENGTH; i++) mean += (double)series[row][i] / LENGTH;
        for (int i = 0; i < LENGTH; i++) squares += pow(series[row][i] - mean, 2) / LENGTH;
        for (int i = 0; i < LENGTH; i++)
            normalized[row][i] = (series[row][i] - mean) / sqrt(squares);
    }
}

static double plain_dtw(const double *a, const double *b, int window) {
    static double cost[LENGTH + 1][LENGTH + 1];
    for (int i = 0; i <= LENGTH; i++)
        for (int j = 0; j <= LENGTH; j++)
            if (i == 0 || j == 0 || abs(i - j) > window)
                cost[i][j] = i + j ? INFINITY : 0;
            else
                cost[i][j] = (a[i - 1] - b[j - 1]) * (a[i - 1] - b[j - 1]) +
                             fmin(cost[i - 1][j - 1], fmin(cost[i - 1][j], cost[i][j - 1]));
    return sqrt(cost[LENGTH][LENGTH]);
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static int keep_going(void *context, double share) { return (void)context, (void)share, 0; }

static dumpy_host host = {.threads = 2, .poll = keep_going};

static dumpy_table stored_walks(void) {
    static int64_t offsets[ROWS + 1], positions[ROWS], ids[ROWS], file[ROWS * RECORD / 8];
    for (int row = 0; row < ROWS; row++)
        offsets[row + 1] = (row + 1) * LENGTH, positions[row] = row * RECORD, ids[row] = row;
    dumpy_series input = {.values = series, .offsets = offsets, .count = ROWS, .channels = 1};
    dumpy_encode(&host, &input,
                 &(dumpy_destination){(uint8_t *)file, positions, ids, LENGTH, 0, ids, NULL},
                 &(int){0});
    return (dumpy_table){.bytes = (uint8_t *)file,
                         .rows = ROWS,
                         .record_length = LENGTH,
                         .channels = 1,
                         .normalized = 1};
}

/* Cosines are an orthonormal basis that suits random walks. */
static dumpy_model cosine_model(void) {
    static double edges[SEGMENTS][DUMPY_SYMBOLS + 1], mean[LENGTH];
    static float basis[LENGTH][DIMENSIONS], origin[DIMENSIONS], steps[] = {.07f, .02f, .01f, .01f};
    for (int s = 0; s < SEGMENTS; s++)
        for (int e = 0; e <= DUMPY_SYMBOLS; e++)
            edges[s][e] = e == 0 ? -INFINITY : e == DUMPY_SYMBOLS ? INFINITY : (e - 128) / 50.0;
    for (int d = 0; d < DIMENSIONS; d++) {
        origin[d] = -127.5f * steps[d / DUMPY_STAGE];
        for (int i = 0; i < LENGTH; i++)
            basis[i][d] = (float)(sqrt(2.0 / LENGTH) * cos(M_PI * (i + 0.5) * (d + 1) / LENGTH));
    }
    return (dumpy_model){SEGMENTS, DUMPY_SYMBOLS, *edges, STAGES, LENGTH, mean,
                         1,        *basis,        origin, steps};
}

static dumpy_index one_leaf(const dumpy_source *source) {
    static uint8_t summaries[ROWS][DUMPY_DETAIL_BYTES + DIMENSIONS + SEGMENTS], run[1 << 18],
        box[256];
    static uint8_t sketch_boxes[576], word_boxes[2 * SEGMENTS + 4];
    static uint32_t numbers[ROWS], counts[DUMPY_LEAF_RUNS] = {ROWS};
    static const uint8_t *runs[DUMPY_LEAF_RUNS] = {run};
    static const int64_t first_superblock[DUMPY_LEAF_RUNS];
    static uint16_t superblock_notes[ROWS / (DUMPY_BLOCK * DUMPY_BLOCK) + 1];
    static const uint64_t split[1];
    static const int32_t leaf_number[1];
    dumpy_model model = cosine_model();
    for (uint32_t row = 0; row < ROWS; row++) numbers[row] = row;
    dumpy_summarise(&host, source, &model, numbers, ROWS, *summaries);
    dumpy_write_runs(&host, &model, *summaries, (int64_t[]){0, ROWS}, 1, (int64_t[]){0}, run, box);
    dumpy_tree tree = {.segments = SEGMENTS, .split = split, .leaf_number = leaf_number};
    return (dumpy_index){model,  tree, 1,    0, sketch_boxes, word_boxes,
                         counts, runs, ROWS, 0, first_superblock,  superblock_notes};
}

static int wrong_answers(const dumpy_scope *scope, int window, double expected[QUERIES][ROWS]) {
    dumpy_request request = {.k = K,
                             .radius = INFINITY,
                             .metric = window ? DUMPY_DTW : DUMPY_EUCLIDEAN,
                             .comparison = DUMPY_NORMALIZED,
                             .band = (uint32_t)window,
                             .channels = (uint32_t[]){0},
                             .channel_count = 1,
                             .prune_factor = 1};
    dumpy_answer answer = {0};
    if (dumpy_search(&host, scope, &request, series[ROWS], 0, QUERIES, &answer) ||
        answer.hits != QUERIES * K)
        return QUERIES * K;
    double found[QUERIES][K];
    memcpy(found, answer.columns + QUERIES + 1 + 3 * answer.hits, sizeof found);
    dumpy_free(answer.columns);
    int wrong = scope->index && answer.counts.after_summaries > ROWS * QUERIES / 2; /* no pruning */
    for (int query = 0; query < QUERIES; query++)
        for (int i = 0; i < K; i++) wrong += !(fabs(found[query][i] - expected[query][i]) < 1e-9);
    return wrong;
}

int main(void) {
    static double expected[QUERIES][ROWS];
    int failed = 0, passed = 0;
    make_walks();
    for (int window = 0; window <= 5; window += 5) {
        for (int query = 0; query < QUERIES; query++) {
            for (int row = 0; row < ROWS; row++)
                expected[query][row] = plain_dtw(normalized[row], normalized[ROWS + query], window);
            qsort(expected[query], ROWS, sizeof(double), ascending);
        }
        for (int level = 0; dumpy_level_name(level); level++) {
            dumpy_use_level(level);
            dumpy_source source = {.table = stored_walks(), .length = LENGTH};
            dumpy_index index = one_leaf(&source);
            int scan = wrong_answers(&(dumpy_scope){.source = &source}, window, expected);
            int indexed =
                wrong_answers(&(dumpy_scope){.source = &source, .index = &index}, window, expected);
            printf("%s, window %d: %d wrong by scan, %d by index\n", dumpy_level_name(level),
                   window, scan, indexed);
            *(scan + indexed ? &failed : &passed) += 1;
        }
    }
    printf("%d passed, %d failed\n", passed, failed);
    return failed != 0;
}
