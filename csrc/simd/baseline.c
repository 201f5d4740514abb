/* The level that every processor runs: SSE2 on x86-64, plain vector C elsewhere. */
#define LEVEL baseline
#define VECTOR_BYTES 16
#include "level.h"
