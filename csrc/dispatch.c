/* Chooses the SIMD level. Only the level's own file holds instructions that a CPU may lack. */
#include "kernels.h"

extern const Kernels baseline_kernels;
const Kernels *kernels = &baseline_kernels;

static const Kernels *supported(int level) {
#if defined(__x86_64__)
    extern const Kernels avx2_kernels, avx512_kernels;
    bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    bool avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                  __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (level == 1 && avx2) return &avx2_kernels;
    if (level == 2 && avx512) return &avx512_kernels;
#elif defined(__aarch64__)
    extern const Kernels neon_kernels;
    if (level == 1) return &neon_kernels;
#endif
    return level == 0 ? &baseline_kernels : NULL;
}

const char *dumpy_level_name(int level) { return supported(level) ? supported(level)->name : NULL; }

void dumpy_use_level(int level) {
    if (supported(level)) kernels = supported(level);
}

uint32_t dumpy_checksum(const void *bytes, size_t size) { return kernels->checksum(bytes, size); }
