#include "scan/deferred.h"

#include <stdlib.h>

enum { MOST_DEFERRED = 1 << 14 };

void drop_far_cells(Query *query) {
    DeferredList *list = &query->deferred;
    size_t kept = 0;
    for (size_t i = 0; i < list->count; i++)
        if (list->cells[i].nearest.distance <= query->hits.kth_distance)
            list->cells[kept++] = list->cells[i];
    list->count = kept;
}

bool defer(Query *query, DeferredCell cell) {
    DeferredList *list = &query->deferred;
    pthread_mutex_lock(&query->hits.mutex);
    if (list->count == list->capacity && !list->is_closed) {
        drop_far_cells(query);
        size_t capacity = MAX(2 * list->capacity, 16);
        bool grows =
            2 * list->count >= list->capacity && capacity <= MIN(MOST_DEFERRED, query->hits.room);
        DeferredCell *grown = grows ? realloc(list->cells, capacity * sizeof *grown) : NULL;
        if (grown) list->cells = grown, list->capacity = capacity;
        list->is_closed = 2 * list->count > list->capacity || !list->capacity;
    }
    bool has_room = !list->is_closed;
    if (has_room) list->cells[list->count++] = cell;
    pthread_mutex_unlock(&query->hits.mutex);
    return has_room;
}
