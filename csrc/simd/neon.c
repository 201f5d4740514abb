#include "kernels.h"

#if defined(__aarch64__)
#define LEVEL neon
#define VECTOR_BYTES 16
#define USE_NEON
#include "level.h"
#endif
