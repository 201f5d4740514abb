/* The adaptive split: Algorithm 2 of Wang et al., "Dumpy: A Compact and Adaptive Index for Large
 * Data Series Collections", SIGMOD 2023.
 *
 * A *plan* is the segments that a node splits on, each of which doubles its children. For example,
 * the plan of segments 0 and 3 has four children, and a word that is in the upper half of the
 * node's range in segment 0 and the lower in segment 3 has the child key 10 in binary. A plan
 * scores well if its segments vary much and its children are even.
 *
 * The paper's three speed-ups are all here: each segment's variance is computed once, only plans in
 * Equation 3's range are scored, and a plan's child sizes are folded from a finer histogram rather
 * than counted again. Segments are decided in order of falling variance, and a branch is left as
 * soon as no plan in it can beat the best so far, so the result is that of trying every plan. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "index/tree.h"

/* Past 16 segments there can be billions of plans, so the search stops after this many passes over
 * the histogram, with the best plan so far. */
enum { ALWAYS_EXHAUSTIVE = 16, PASSES_ALLOWED = 512 };

/* A sparse histogram, sorted by key. A key holds the next bit of each chosen segment, then of each
 * undecided one. */
typedef struct {
    uint64_t key;
    int64_t count;
} Bin;

/* The state of the search for a node's best plan. */
typedef struct {
    const dumpy_split_options *options;
    double size;
    int candidates;
    int segment[DUMPY_MAX_SEGMENTS];
    double variance_before[DUMPY_MAX_SEGMENTS + 1];
    Bin *folded[DUMPY_MAX_SEGMENTS]; /* room for the histogram at each depth */
    size_t most_bins;
    double work_left, best_score;
    uint64_t best_plan;
    bool out_of_memory;
} Planner;

/* A plan in which the segments before `next` are decided. */
typedef struct {
    int next, chosen;
    uint64_t plan;
    double variance;
    double squared_sizes, overflowing; /* of the children that the chosen segments make */
} Branch;

/* Returns key >> bits, which is 0 for 64 bits or more. */
static uint64_t shifted(uint64_t key, int bits) { return bits < 64 ? key >> bits : 0; }

/* Returns a plan's score by the paper's Equation 1; higher is better. */
static double score(const Planner *planner, int chosen, double variance, double squared_sizes,
                    double overflowing) {
    double children = ldexp(1, chosen), mean = planner->size / children;
    double spread = sqrt(fmax(squared_sizes / children - mean * mean, 0));
    return exp(sqrt(variance / chosen)) +
           planner->options->alpha *
               exp(-(1 + overflowing / children) * spread / planner->options->leaf_size);
}

/* Whether any plan that adds to a branch could beat the best so far. At best a branch takes the
 * next segments, and each halves every child evenly. */
static bool can_win(const Planner *planner, const Branch *branch) {
    int most =
        MIN((int)planner->options->most - branch->chosen, planner->candidates - branch->next);
    for (int more = MAX((int)planner->options->fewest - branch->chosen, 1); more <= most; more++) {
        double variance = branch->variance + planner->variance_before[branch->next + more] -
                          planner->variance_before[branch->next];
        if (score(planner, branch->chosen + more, variance, ldexp(branch->squared_sizes, -more),
                  0) > planner->best_score)
            return true;
    }
    return false;
}

/* Sets a branch's sum of squared child sizes, and its number of children that overflow a leaf. */
static void measure_children(const Planner *planner, const Bin *bins, size_t count,
                             Branch *branch) {
    int undecided = planner->candidates - branch->next;
    branch->squared_sizes = branch->overflowing = 0;
    for (size_t i = 0; i < count;) {
        uint64_t sid = shifted(bins[i].key, undecided);
        int64_t size = 0;
        for (; i < count && shifted(bins[i].key, undecided) == sid; i++) size += bins[i].count;
        branch->squared_sizes += (double)size * (double)size;
        branch->overflowing += (double)size > planner->options->leaf_size;
    }
}

/* Writes the histogram with one bit summed out of every key, and returns its number of bins. The
 * bins that share the bits above that one form two sorted lists. */
static size_t fold(const Bin *bins, size_t count, int bit, Bin *out) {
    uint64_t below = ((uint64_t)1 << bit) - 1;
    size_t made = 0;
    for (size_t a = 0; a < count;) {
        uint64_t above = shifted(bins[a].key, bit + 1);
        size_t a_end = a, b_end;
        while (a_end < count && bins[a_end].key >> bit == above << 1) a_end++;
        for (b_end = a_end; b_end < count && shifted(bins[b_end].key, bit + 1) == above;) b_end++;
        for (size_t b = a_end; a < a_end || b < b_end;) {
            uint64_t a_key = a < a_end ? bins[a].key & below : UINT64_MAX;
            uint64_t b_key = b < b_end ? bins[b].key & below : UINT64_MAX;
            Bin bin = {above << bit | MIN(a_key, b_key), 0};
            if (a_key <= b_key) bin.count += bins[a++].count;
            if (b_key <= a_key) bin.count += bins[b++].count;
            out[made++] = bin;
        }
        a = b_end;
    }
    return made;
}

/* Tries the plans that continue a branch, with its next segment and then without, and keeps the
 * best in the planner. */
static void explore(Planner *planner, const Bin *bins, size_t count, Branch branch) {
    if ((planner->work_left -= (double)count) < 0) return;
    int position = branch.next++;
    Branch with = branch;
    with.chosen++;
    with.plan |= (uint64_t)1 << planner->segment[position];
    with.variance += planner->variance_before[position + 1] - planner->variance_before[position];
    measure_children(planner, bins, count, &with);
    if (with.chosen >= (int)planner->options->fewest) {
        double found =
            score(planner, with.chosen, with.variance, with.squared_sizes, with.overflowing);
        if (found > planner->best_score)
            planner->best_score = found, planner->best_plan = with.plan;
    }
    if (can_win(planner, &with)) explore(planner, bins, count, with);
    if (!can_win(planner, &branch) || planner->work_left < 0) return;
    Bin **room = planner->folded + position;
    if (!*room && !(*room = malloc(planner->most_bins * sizeof **room))) {
        planner->out_of_memory = true;
        return;
    }
    explore(planner, *room, fold(bins, count, planner->candidates - branch.next, *room), branch);
}

/* Lists in the planner the segments that can still be split, the greatest variance first. */
static void rank_segments(Planner *planner, const uint8_t *words, int64_t count, const uint8_t *low,
                          const uint8_t *high) {
    uint32_t segments = planner->options->segments;
    double sums[DUMPY_MAX_SEGMENTS] = {0}, squares[DUMPY_MAX_SEGMENTS] = {0};
    for (int64_t i = 0; i < count; i++)
        for (uint32_t s = 0; s < segments; s++) {
            double value = planner->options->midpoints[words[i * segments + s]];
            sums[s] += value;
            squares[s] += value * value;
        }
    double variances[DUMPY_MAX_SEGMENTS];
    for (uint32_t s = 0; s < segments; s++) {
        if (low[s] == high[s]) continue;
        double mean = sums[s] / planner->size;
        variances[s] = fmax(squares[s] / planner->size - mean * mean, 0);
        int at = planner->candidates++;
        for (; at > 0 && variances[planner->segment[at - 1]] < variances[s]; at--)
            planner->segment[at] = planner->segment[at - 1];
        planner->segment[at] = (int)s;
    }
    for (int i = 0; i < planner->candidates; i++)
        planner->variance_before[i + 1] =
            planner->variance_before[i] + variances[planner->segment[i]];
}

/* Orders bins for qsort, by their key. */
static int by_key(const void *a, const void *b) {
    uint64_t left = ((const Bin *)a)->key, right = ((const Bin *)b)->key;
    return (left > right) - (left < right);
}

/* Returns the sizes of the children under a split on every segment, as sorted bins that the caller
 * frees. NULL without memory. */
static Bin *base_histogram(Planner *planner, const uint8_t *words, int64_t count,
                           const uint8_t *low, const uint8_t *high) {
    bool dense = planner->candidates < 32 && (int64_t)1 << planner->candidates <= 16 * count;
    size_t size = dense ? (size_t)1 << planner->candidates : (size_t)count;
    Bin *bins = calloc(size, sizeof *bins);
    if (!bins) return NULL;
    for (int64_t i = 0; i < count; i++, words += planner->options->segments) {
        uint64_t key = 0;
        for (int c = 0; c < planner->candidates; c++) {
            int s = planner->segment[c];
            key = key << 1 | next_bit(words[s], low[s], high[s]);
        }
        Bin *bin = bins + (dense ? key : (uint64_t)i);
        bin->key = key;
        bin->count++;
    }
    if (!dense) qsort(bins, size, sizeof *bins, by_key);
    size_t made = 0;
    for (size_t i = 0; i < size; i++) {
        if (bins[i].count == 0) continue;
        if (made && bins[made - 1].key == bins[i].key)
            bins[made - 1].count += bins[i].count;
        else
            bins[made++] = bins[i];
    }
    planner->most_bins = made;
    return bins;
}

int dumpy_best_split(const dumpy_split_options *options, const uint8_t *words, int64_t count,
                     const uint8_t *low, const uint8_t *high, uint64_t *plan, double *best_score) {
    Planner planner = {.options = options, .size = (double)count};
    rank_segments(&planner, words, count, low, high);
    Bin *bins = base_histogram(&planner, words, count, low, high);
    if (!bins) return DUMPY_NO_MEMORY;
    planner.work_left = options->segments <= ALWAYS_EXHAUSTIVE
                            ? INFINITY
                            : (double)PASSES_ALLOWED * (double)planner.most_bins;
    explore(&planner, bins, planner.most_bins,
            (Branch){.squared_sizes = planner.size * planner.size});
    free(bins);
    for (int depth = 0; depth < planner.candidates; depth++) free(planner.folded[depth]);
    *plan = planner.best_plan;
    *best_score = planner.best_score;
    return planner.out_of_memory ? DUMPY_NO_MEMORY : DUMPY_OK;
}

typedef struct {
    uint8_t *words;
    uint32_t *numbers;
    size_t segments;
    const uint8_t *low, *high;
    uint64_t *sids;
    int64_t *sizes, children;
} Partition;

/* Sorts the words from `first` up to `end` by the plan's bits, and notes each child's key and size.
 * It works in place, one bit at a time, so that a build needs no second SAX table. */
static void divide(Partition *table, int64_t first, int64_t end, uint64_t plan, uint64_t sid) {
    if (first == end) return;
    if (!plan) {
        table->sids[table->children] = sid;
        table->sizes[table->children++] = end - first;
        return;
    }
    size_t segment = (size_t)__builtin_ctzll(plan), width = table->segments;
    uint8_t low = table->low[segment], high = table->high[segment];
    uint8_t *words = table->words;
    int64_t left = first, right = end;
    for (;;) {
        while (left < right && !next_bit(words[(size_t)left * width + segment], low, high)) left++;
        while (left < right && next_bit(words[(size_t)(right - 1) * width + segment], low, high))
            right--;
        if (left == right) break;
        uint8_t *a = words + (size_t)left * width, *b = words + (size_t)--right * width;
        for (size_t s = 0; s < width; s++) {
            uint8_t symbol = a[s];
            a[s] = b[s];
            b[s] = symbol;
        }
        uint32_t number = table->numbers[left];
        table->numbers[left++] = table->numbers[right], table->numbers[right] = number;
    }
    divide(table, first, left, plan & (plan - 1), sid << 1);
    divide(table, left, end, plan & (plan - 1), sid << 1 | 1);
}

int64_t dumpy_partition(uint8_t *words, uint32_t *numbers, int64_t count, uint32_t segments,
                        uint64_t plan, const uint8_t *low, const uint8_t *high, uint64_t *sids,
                        int64_t *sizes) {
    Partition table = {words, numbers, segments, low, high, sids, sizes, 0};
    divide(&table, 0, count, plan, 0);
    return table.children;
}
