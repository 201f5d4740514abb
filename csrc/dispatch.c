/* Chooses the SIMD level. Only the level's own file holds instructions that a CPU may lack. */
#include "kernels.h"

extern const Kernels baseline_kernels;
const Kernels *kernels = &baseline_kernels;

#if defined(__x86_64__)
#include <cpuid.h>

static bool has_all(uint32_t bits, uint32_t wanted) { return (bits & wanted) == wanted; }

/* Returns the best SIMD level that the processor and the system support: 0 for the baseline, 1 for
 * AVX2 and 2 for AVX-512. It avoids __builtin_cpu_supports, whose table some toolchains fail to
 * link into a shared library. */
static int highest_level(void) {
    enum { YMM_STATE = 0x06, ZMM_STATE = 0xe6 }; /* the registers that the system must save */
    uint32_t basic, extended, saved, a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &basic, &d) || !has_all(basic, bit_OSXSAVE | bit_AVX | bit_FMA) ||
        !__get_cpuid_count(7, 0, &a, &extended, &c, &d))
        return 0;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has_all(saved, YMM_STATE) || !has_all(extended, bit_AVX2)) return 0;
    uint32_t avx512 = bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | (uint32_t)bit_AVX512VL;
    return has_all(saved, ZMM_STATE) && has_all(extended, avx512) ? 2 : 1;
}
#endif

/* Returns the kernels of a SIMD level, or NULL if this processor cannot run them. */
static const Kernels *supported(int level) {
#if defined(__x86_64__)
    extern const Kernels avx2_kernels, avx512_kernels;
    if (level > 0 && level <= highest_level()) return level == 1 ? &avx2_kernels : &avx512_kernels;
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
