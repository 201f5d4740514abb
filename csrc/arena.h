/* Several arrays in one allocation. A function that takes them from an arena runs twice: first
 * from an empty one, which only adds up their sizes, and then from the memory itself. */
#ifndef DUMPY_ARENA_H
#define DUMPY_ARENA_H

#include "kernels.h"

typedef struct {
    uint8_t *memory; /* NULL while measuring */
    size_t size;
} Arena;

/* Returns the memory to allocate for the arrays that an empty arena has measured. Every array
 * begins on a cache line, but malloc's memory need not. */
static inline size_t arena_bytes(const Arena *measured) { return measured->size + LINE; }

/* Returns an arena that hands out this memory, from its first cache line on. */
static inline Arena arena_in(void *memory) {
    return (Arena){(uint8_t *)memory + -(uintptr_t)memory % LINE, 0};
}

/* Returns the next array of an arena, or NULL while the arena is only measuring. */
static inline void *arena_take(Arena *arena, size_t bytes) {
    void *array = arena->memory ? arena->memory + arena->size : NULL;
    arena->size += (bytes + LINE - 1) / LINE * LINE;
    return array;
}

#define TAKE(arena, type, count) ((type *)arena_take(arena, (count) * sizeof(type)))

#endif
