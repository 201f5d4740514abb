/* Best-first search of the leaves, and the extended approximate search of Algorithm 4 in Wang et
 * al., "Dumpy: A Compact and Adaptive Index for Large Data Series Collections", SIGMOD 2023.
 *
 * An exact search visits the leaf that the query would be stored in, and then the others by their
 * lower bound. For example, if that first leaf gives a k-th distance of 5, and three others have
 * bounds of 2, 4 and 7, the last is never read; nor is the second, if the one before it lowers the
 * distance to 3. */
#include "search/leaf_order.h"

#include <math.h>
#include <stdlib.h>

#include "index/tree.h"
#include "search/leaf.h"

/* Puts `item` at `at` in a heap with the lowest bound on top, and moves it down to its place. */
static void sift_down(Ranked *heap, uint32_t count, uint32_t at, Ranked item) {
    for (uint32_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && heap[child + 1].bound < heap[child].bound;
        if (heap[child].bound >= item.bound) break;
        heap[at] = heap[child];
    }
    heap[at] = item;
}

/* Visits a leaf, and marks it so that the query does not visit it again. */
static void visit_once(Worker *worker, uint32_t leaf) {
    worker->query->leaf_bounds[leaf] = NAN;
    visit_leaf(worker, leaf, false);
}

/* Returns the leaf that the query's word is routed to or, if it has none, the one with the lowest
 * bound. */
static uint32_t first_leaf(const dumpy_index *index, const Query *query) {
    int32_t node;
    uint64_t sid;
    dumpy_route(&index->tree, query->word, 1, &node, &sid);
    if (!index->tree.split[node]) return (uint32_t)index->tree.leaf_number[node];
    uint32_t nearest = 0;
    for (uint32_t leaf = 1; leaf < index->leaves - index->side_runs; leaf++)
        if (query->leaf_bounds[leaf] < query->leaf_bounds[nearest]) nearest = leaf;
    return nearest;
}

/* Whether the search has a prune factor, but no k-th distance yet to apply it to. */
static bool lacks_a_limit(const Worker *worker) {
    return worker->search->request.prune_factor < 1 && isinf(worker->query->hits.kth_distance);
}

void visit_nearest_leaves(Worker *worker, int64_t budget) {
    const dumpy_index *index = worker->search->index;
    Query *query = worker->query;
    for (uint32_t group = 0; group < groups_of_block(index->leaves); group++)
        kernels->box_bounds((const SketchBoxes *)index->sketch_boxes + group, &query->sketch, 0,
                            query->leaf_bounds + group * DUMPY_BLOCK);
    int64_t spent_before = worker->counts.after_blocks;
    visit_once(worker, first_leaf(index, query));
    finish_queued(worker);

    Ranked *heap = query->leaves_left;
    uint32_t count = 0;
    for (uint32_t leaf = 0; leaf < index->leaves; leaf++)
        if (leaf_within_limit(worker, leaf))
            heap[count++] = (Ranked){query->leaf_bounds[leaf], leaf};
        else
            query->leaf_bounds[leaf] = NAN;
    for (uint32_t at = count / 2; at-- > 0;) sift_down(heap, count, at, heap[at]);
    while (count && !job_stopped(worker->search->job) &&
           (worker->counts.after_blocks - spent_before < budget || lacks_a_limit(worker))) {
        uint32_t leaf = heap[0].number;
        count--;
        sift_down(heap, count, 0, heap[count]);
        if (leaf_within_limit(worker, leaf)) visit_once(worker, leaf);
    }
    query->leaves_left_count = count;
    query->unfinished = count > 0;
}

void sort_leaves_left(Query *query) {
    Ranked *heap = query->leaves_left;
    uint32_t count = query->leaves_left_count;
    for (uint32_t left = count; left-- > 1;) {
        Ranked nearest = heap[0];
        sift_down(heap, left, 0, heap[left]);
        heap[left] = nearest;
    }
    for (uint32_t i = 0; i < count / 2; i++) {
        Ranked farther = heap[i];
        heap[i] = heap[count - 1 - i];
        heap[count - 1 - i] = farther;
    }
}

/* A child of a node, with what it is ordered by. */
typedef struct {
    float bound;
    int32_t node;
    int64_t size;
} Sibling;

/* Orders siblings for qsort: by bound, then the largest first, then by number. */
static int nearest_then_largest(const void *a, const void *b) {
    const Sibling *left = a, *right = b;
    if (left->bound != right->bound) return left->bound < right->bound ? -1 : 1;
    if (left->size != right->size) return left->size > right->size ? -1 : 1;
    return left->node - right->node;
}

/* Writes each child of a node with the lower bound of its nearest routing slot. A pack's iSAX word
 * spans many slots that it does not hold, so the word's own bound is often zero. Siblings differ
 * only on the segments that their parent splits. */
static void rank_children(const dumpy_tree *tree, const Query *query, int32_t node,
                          Sibling *children) {
    float halves[DUMPY_MAX_SEGMENTS][2];
    int chosen = 0;
    for (uint64_t plan = tree->split[node]; plan; plan &= plan - 1, chosen++) {
        size_t segment = (size_t)__builtin_ctzll(plan);
        size_t at = (size_t)node * tree->segments + segment;
        int low = tree->low[at], high = tree->high[at], middle = (low + high) / 2;
        const float *distances = query->symbol_distances + segment * DUMPY_SYMBOLS;
        halves[chosen][0] = distances[MIN(MAX(query->word[segment], low), middle)];
        halves[chosen][1] = distances[MIN(MAX(query->word[segment], middle + 1), high)];
    }
    int32_t first = tree->first_child[node];
    for (int32_t child = first; child < tree->first_child[node + 1]; child++)
        children[child - first] = (Sibling){INFINITY, child, tree->size[child]};
    for (int32_t route = tree->first_route[node]; route < tree->first_route[node + 1]; route++) {
        uint64_t sid = tree->route_sid[route];
        float bound = 0;
        for (int i = chosen; i-- > 0; sid >>= 1) bound += halves[i][sid & 1];
        Sibling *child = children + (tree->route_child[route] - first);
        child->bound = MIN(child->bound, bound);
    }
}

/* Whether to stop after `visited` leaves: the job has stopped, or the request's leaves are used up
 * and there are k hits. */
static bool searched_enough(Worker *worker, int64_t visited) {
    if (job_stopped(worker->search->job)) return true;
    if (visited < worker->search->request.leaves) return false;
    finish_queued(worker);
    if (hits_tighten(&worker->query->hits)) return isfinite(worker->query->hits.kth_distance);
    job_fail(worker->search->job, DUMPY_NO_MEMORY, 0);
    return true;
}

/* Visits the leaves under a node, and returns true once enough have been. It goes depth first, the
 * routed child before its siblings by lower bound. The first n leaves of that order are those of
 * the paper's Algorithm 4. */
static bool visit_subtree(Worker *worker, int32_t node, int64_t *visited) {
    const dumpy_tree *tree = &worker->search->index->tree;
    if (!tree->split[node]) {
        visit_leaf(worker, (uint32_t)tree->leaf_number[node], true);
        return searched_enough(worker, ++*visited);
    }
    uint64_t sid;
    int32_t routed = child_of(tree, node, worker->query->word, &sid);
    if (routed >= 0 && visit_subtree(worker, routed, visited)) return true;
    size_t count = (size_t)(tree->first_child[node + 1] - tree->first_child[node]);
    Sibling *siblings = job_allocate(worker->search->job, count * sizeof *siblings);
    if (!siblings) return true;
    rank_children(tree, worker->query, node, siblings);
    qsort(siblings, count, sizeof *siblings, nearest_then_largest);
    bool stop = false;
    for (size_t i = 0; i < count && !stop; i++)
        stop = siblings[i].node != routed && visit_subtree(worker, siblings[i].node, visited);
    free(siblings);
    return stop;
}

void visit_routed_leaves(Worker *worker) {
    int64_t visited = 0;
    if (worker->search->index->has_copies &&
        !(worker->candidates.seen = entry_set_new(worker->search->job)))
        return;
    visit_subtree(worker, 0, &visited);
    finish_queued(worker);
    free(worker->candidates.seen);
    worker->candidates.seen = NULL;
}
