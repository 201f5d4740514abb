#include "kernels.h"

#if defined(__x86_64__)
#define LEVEL avx2
#define VECTOR_BYTES 32
#define FEATURES "avx2,fma"
#include "level.h"
#endif
