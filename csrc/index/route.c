/* Routes words to leaves, and chooses the further leaves of Dumpy-Fuzzy (Wang et al., "Dumpy: A
 * Compact and Adaptive Index for Large Data Series Collections", SIGMOD 2023).
 *
 * Dumpy-Fuzzy copies an entry that lies near a split's boundary to the other side too. For example,
 * with `fuzzy` 0.1 and a half that covers 0 to 0.67 from a boundary at 0, a segment mean of 0.05 is
 * copied and one of 0.1 is not. */
#include <math.h>
#include <string.h>

#include "index/tree.h"

int32_t child_of(const dumpy_tree *tree, int32_t node, const uint8_t *word, uint64_t *sid) {
    size_t at = (size_t)node * tree->segments;
    *sid = sid_of(word, tree->split[node], tree->low + at, tree->high + at);
    int32_t low = tree->first_route[node], end = tree->first_route[node + 1], high = end;
    while (low < high) {
        int32_t middle = low + (high - low) / 2;
        if (tree->route_sid[middle] < *sid)
            low = middle + 1;
        else
            high = middle;
    }
    return low < end && tree->route_sid[low] == *sid ? tree->route_child[low] : -1;
}

void dumpy_route(const dumpy_tree *tree, const uint8_t *words, int64_t count, int32_t *nodes,
                 uint64_t *sids) {
    for (int64_t i = 0; i < count; i++, words += tree->segments) {
        int32_t node = 0, child;
        sids[i] = 0;
        while (tree->split[node] && (child = child_of(tree, node, words, sids + i)) >= 0)
            node = child;
        nodes[i] = node;
    }
}

/* Returns the child of a node whose iSAX word is nearest to `word`; of equals, the largest. */
static int32_t nearest_child(const dumpy_tree *tree, const double *midpoints, int32_t node,
                             const uint8_t *word) {
    int32_t nearest = tree->first_child[node];
    double least = INFINITY;
    for (int32_t child = nearest; child < tree->first_child[node + 1]; child++) {
        size_t at = (size_t)child * tree->segments;
        double bound = 0;
        for (uint32_t s = 0; s < tree->segments; s++) {
            uint8_t symbol = MIN(MAX(word[s], tree->low[at + s]), tree->high[at + s]);
            double distance = midpoints[word[s]] - midpoints[symbol];
            bound += distance * distance;
        }
        if (bound < least || (bound == least && tree->size[child] > tree->size[nearest]))
            least = bound, nearest = child;
    }
    return nearest;
}

/* Returns the leaf under a node that a word is routed to, taking the nearest child at an empty
 * slot. */
static int32_t nearest_leaf(const dumpy_tree *tree, const double *midpoints, int32_t node,
                            const uint8_t *word) {
    while (tree->split[node]) {
        uint64_t sid;
        int32_t child = child_of(tree, node, word, &sid);
        node = child >= 0 ? child : nearest_child(tree, midpoints, node, word);
    }
    return node;
}

void dumpy_route_nearest(const dumpy_tree *tree, const double *midpoints, const uint8_t *words,
                         int64_t count, int32_t *nodes) {
    for (int64_t i = 0; i < count; i++)
        nodes[i] = nearest_leaf(tree, midpoints, 0, words + i * tree->segments);
}

/* Returns the value between a symbol and the next, halfway between their midpoints. */
static double edge_above(const double *midpoints, unsigned symbol) {
    return (midpoints[symbol] + midpoints[symbol + 1]) / 2;
}

/* Returns the width of the upper or the lower half of the symbols low..high; an unbounded half
 * takes its sibling's. */
static double half_width(const double *midpoints, uint32_t symbols, unsigned low, unsigned high,
                         bool upper) {
    bool open_below = low == 0, open_above = high == symbols - 1;
    if (open_below && open_above) return 0.7978845608; /* the mean magnitude of N(0, 1) */
    double boundary = edge_above(midpoints, (low + high) / 2);
    if (open_below || (upper && !open_above)) return edge_above(midpoints, high) - boundary;
    return boundary - edge_above(midpoints, low - 1);
}

/* Inserts a target into a sorted list of the `most` nearest distinct ones, if it is near enough. */
static void keep_nearest(int32_t *targets, float *distances, uint32_t most, int32_t target,
                         float distance) {
    uint32_t at = 0;
    while (at < most - 1 && targets[at] != target) at++;
    if (distances[at] <= distance) return;
    for (; at > 0 && distances[at - 1] > distance; at--)
        targets[at] = targets[at - 1], distances[at] = distances[at - 1];
    targets[at] = target;
    distances[at] = distance;
}

void dumpy_fuzzy_targets(const dumpy_tree *tree, const double *midpoints, uint32_t symbols,
                         double fuzzy, uint32_t max_copies, const uint8_t *words, int64_t count,
                         int32_t *targets, float *distances) {
    for (int64_t i = 0; i < count; i++, targets += max_copies, distances += max_copies) {
        uint8_t word[DUMPY_MAX_SEGMENTS];
        memcpy(word, words + i * tree->segments, tree->segments);
        for (uint32_t c = 0; c < max_copies; c++) targets[c] = -1, distances[c] = INFINITY;
        uint64_t sid;
        for (int32_t node = 0, own; node >= 0 && tree->split[node]; node = own) {
            own = child_of(tree, node, word, &sid);
            for (uint64_t plan = tree->split[node]; plan; plan &= plan - 1) {
                size_t segment = (size_t)__builtin_ctzll(plan);
                size_t at = (size_t)node * tree->segments + segment;
                uint8_t symbol = word[segment], low = tree->low[at], high = tree->high[at];
                unsigned middle = (unsigned)(low + high) / 2;
                bool upper = symbol > middle;
                double distance = fabs(midpoints[symbol] - edge_above(midpoints, middle));
                if (distance > fuzzy * half_width(midpoints, symbols, low, high, upper)) continue;
                word[segment] = (uint8_t)(upper ? middle : middle + 1);
                int32_t other = child_of(tree, node, word, &sid);
                if (other >= 0 && other != own)
                    keep_nearest(targets, distances, max_copies,
                                 nearest_leaf(tree, midpoints, other, word), (float)distance);
                word[segment] = symbol;
            }
        }
    }
}
