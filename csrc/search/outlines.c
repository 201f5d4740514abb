/* LB_Improved (Lemire, "Faster Retrieval with a Two-Pass Dynamic-Time-Warping Lower Bound", 2009)
 * from a row's outline, which spares most candidates the trip to their records.
 *
 * An outline has the range of the row in each of some stretches. For example, if the row rises to 2
 * in a stretch where the query's envelope stays below 0.5, every path pays at least 1.5 squared
 * there.
 *
 * The bound has the three parts of `lb_in_lanes`, each with ranges in place of samples: the two
 * corners, the rows between them, and the columns between them. A group of columns is judged by the
 * query's mean there, since the squared distance from a range is convex. */
#include "search/outlines.h"

#include <math.h>

#include "search/candidates.h"

/* Returns the greatest of the values from `first` up to `end` if `sign` is 1, and the least if it
 * is -1. */
static float extreme(const float *values, size_t first, size_t end, float sign) {
    float found = -INFINITY;
    for (; first < end; first++) found = MAX(found, sign * values[first]);
    return sign * found;
}

/* Returns the outline's segment that holds step `at`. */
static uint8_t segment_of(size_t length, size_t at) {
    return (uint8_t)(((at + 1) * OUTLINE_SEGMENTS - 1) / length);
}

void prepare_for_outlines(const Probe *probe, uint32_t depth, OutlineProbe *out) {
    size_t length = probe->length, inner = length - 2 * depth;
    out->probe = probe;
    out->depth = depth;
    for (size_t s = 0; s < OUTLINE_SEGMENTS; s++) {
        size_t first = segment_start(length, OUTLINE_SEGMENTS, s);
        size_t end = segment_start(length, OUTLINE_SEGMENTS, s + 1);
        out->lowest[s] = extreme(probe->lower, first, end, -1);
        out->highest[s] = extreme(probe->upper, first, end, 1);
    }
    for (size_t g = 0; g < COLUMN_GROUPS; g++) {
        size_t first = depth + segment_start(inner, COLUMN_GROUPS, g);
        size_t end = depth + segment_start(inner, COLUMN_GROUPS, g + 1);
        size_t first_row = first - MIN(first, probe->band),
               end_row = MIN(end + probe->band, length);
        double sum = 0;
        for (size_t at = first; at < end; at++) sum += probe->values[at];
        out->groups[g] = (ColumnGroup){
            .mean = (float)(sum / (double)MAX(end - first, 1)),
            .size = (float)(end - first),
            .greatest_lower = extreme(probe->lower, first_row, end_row, 1),
            .least_upper = extreme(probe->upper, first_row, end_row, -1),
            .first_segment = segment_of(length, first_row),
            .last_segment = segment_of(length, end_row - 1),
        };
    }
}

void screen_outlined(Worker *worker) {
    const dumpy_table *table = &worker->search->source->table;
    OutlineQueue *queue = &worker->outlined;
    uint32_t count = queue->count;
    queue->count = 0;
    if (!count) return;
    const float *outlines[QUEUED_CANDIDATES];
    for (uint32_t i = 0; i < padded(count); i++) {
        /* A slot that is out of range is reported when its record is looked for. */
        size_t slot = table->slots[queue->rows[MIN(i, count - 1)]];
        slot = MIN(slot, table->ordered_rows - 1);
        outlines[i] = (const float *)(table->outlines + slot * DUMPY_OUTLINE_BYTES);
        __builtin_prefetch(outlines[i]);
        __builtin_prefetch(outlines[i] + WIDEST - 1);
        queue->inner_bounds[i] = queue->inner_bounds[MIN(i, count - 1)];
    }
    float bounds[QUEUED_CANDIDATES];
    kernels->lb_outlines(worker->query->outline_probe, outlines, queue->inner_bounds, count,
                         bounds);
    uint64_t left = 0;
    float limit = current_limits(worker)->squared;
    for (uint32_t i = 0; i < count; i++) left |= (uint64_t) !(bounds[i] > limit) << i;
    for (; left; left &= left - 1) {
        int i = __builtin_ctzll(left);
        queue_candidate(worker, queue->rows[i], queue->bounds[i], queue->inner_bounds[i]);
    }
}
