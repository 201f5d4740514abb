#include "kernels.h"

#if defined(__x86_64__)
#define LEVEL avx512
#define VECTOR_BYTES 64
#define FEATURES "avx2,fma,avx512f,avx512bw,avx512dq,avx512vl"
#include "level.h"
#endif
