/* The compiler's vector types, and the few operations that they do not spell well. */

enum { LANES = VECTOR_BYTES / 4, DOUBLE_LANES = VECTOR_BYTES / 8 };

#define VECTOR(bytes) __attribute__((vector_size(bytes), aligned(1), may_alias))
typedef float Floats VECTOR(VECTOR_BYTES);
typedef float HalfFloats VECTOR(VECTOR_BYTES / 2);
typedef double Doubles VECTOR(VECTOR_BYTES);
typedef int32_t Ints VECTOR(VECTOR_BYTES);
typedef uint32_t Words VECTOR(VECTOR_BYTES);
typedef int16_t Shorts VECTOR(VECTOR_BYTES);

/* Each kind of processor has its own version of these:
 *
 *     lesser, greater    the minimum and the maximum, lane by lane
 *     root               the square root of each lane
 *     pair_squares       the sum of the squares of each pair of 16-bit lanes
 *     lanes_above        a bit for each lane in which a > b, and so none for NaN
 *     total              the sum of the lanes */

#define AT(type, address) (*(type *)(address))

/* Returns a vector with this value in every lane. */
KERNEL Floats splat(float value) { return value - (Floats){0}; }
KERNEL Doubles splat_double(double value) { return value - (Doubles){0}; }
/* Returns a vector with this pair of 16-bit values in every 32-bit lane. */
KERNEL Shorts splat_pair(uint32_t pair) { return (Shorts)(pair + (Words){0}); }

#if defined(__x86_64__)
#include <immintrin.h>

#if VECTOR_BYTES == 64
#define X86(name) _mm512_##name
typedef __m512i Native;
#elif VECTOR_BYTES == 32
#define X86(name) _mm256_##name
typedef __m256i Native;
#else
#define X86(name) _mm_##name
typedef __m128i Native;
#endif

KERNEL Floats lesser(Floats a, Floats b) { return X86(min_ps)(a, b); }
KERNEL Floats greater(Floats a, Floats b) { return X86(max_ps)(a, b); }
KERNEL Doubles lesser_double(Doubles a, Doubles b) { return X86(min_pd)(a, b); }
KERNEL Doubles greater_double(Doubles a, Doubles b) { return X86(max_pd)(a, b); }
KERNEL Floats root(Floats a) { return X86(sqrt_ps)(a); }
KERNEL Shorts greater_short(Shorts a, Shorts b) {
    return (Shorts)X86(max_epi16)((Native)a, (Native)b);
}
KERNEL Ints pair_squares(Shorts a) { return (Ints)X86(madd_epi16)((Native)a, (Native)a); }

KERNEL uint32_t lanes_above(Floats a, Floats b) {
#if VECTOR_BYTES == 64
    return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
#else
    return (uint32_t)X86(movemask_ps)((Floats)(a > b));
#endif
}

KERNEL float total(Floats a) {
#if VECTOR_BYTES == 64
    return _mm512_reduce_add_ps(a);
#else
#if VECTOR_BYTES == 32
    __m128 four = _mm256_castps256_ps128(a) + _mm256_extractf128_ps(a, 1);
#else
    __m128 four = a;
#endif
    __m128 two = four + _mm_movehl_ps(four, four);
    return two[0] + two[1];
#endif
}

#elif defined(USE_NEON)
#include <arm_neon.h>

KERNEL Floats lesser(Floats a, Floats b) { return vminq_f32(a, b); }
KERNEL Floats greater(Floats a, Floats b) { return vmaxq_f32(a, b); }
KERNEL Doubles lesser_double(Doubles a, Doubles b) { return vminq_f64(a, b); }
KERNEL Doubles greater_double(Doubles a, Doubles b) { return vmaxq_f64(a, b); }
KERNEL Floats root(Floats a) { return vsqrtq_f32(a); }
KERNEL Shorts greater_short(Shorts a, Shorts b) { return vmaxq_s16(a, b); }
KERNEL Ints pair_squares(Shorts a) {
    return vpaddq_s32(vmull_s16(vget_low_s16(a), vget_low_s16(a)), vmull_high_s16(a, a));
}
KERNEL uint32_t lanes_above(Floats a, Floats b) {
    return vaddvq_u32(vandq_u32(vcgtq_f32(a, b), (uint32x4_t){1, 2, 4, 8}));
}
KERNEL float total(Floats a) { return vaddvq_f32(a); }

#else
#define LANEWISE(type, expression)                                                 \
    type out = {0};                                                                \
    for (size_t i = 0; i < sizeof out / sizeof out[0]; i++) out[i] = (expression); \
    return out

KERNEL Floats lesser(Floats a, Floats b) { LANEWISE(Floats, MIN(a[i], b[i])); }
KERNEL Floats greater(Floats a, Floats b) { LANEWISE(Floats, MAX(a[i], b[i])); }
KERNEL Doubles lesser_double(Doubles a, Doubles b) { LANEWISE(Doubles, MIN(a[i], b[i])); }
KERNEL Doubles greater_double(Doubles a, Doubles b) { LANEWISE(Doubles, MAX(a[i], b[i])); }
KERNEL Floats root(Floats a) { LANEWISE(Floats, sqrtf(a[i])); }
KERNEL Shorts greater_short(Shorts a, Shorts b) { LANEWISE(Shorts, MAX(a[i], b[i])); }
KERNEL Ints pair_squares(Shorts a) {
    LANEWISE(Ints, a[2 * i] * a[2 * i] + a[2 * i + 1] * a[2 * i + 1]);
}
KERNEL uint32_t lanes_above(Floats a, Floats b) {
    return (uint32_t)((a[0] > b[0]) | (a[1] > b[1]) << 1 | (a[2] > b[2]) << 2 | (a[3] > b[3]) << 3);
}
KERNEL float total(Floats a) { return a[0] + a[1] + a[2] + a[3]; }
#endif

/* Returns a * b + c in each lane, fused where the processor can. */
KERNEL Floats multiply_add(Floats a, Floats b, Floats c) {
#if VECTOR_BYTES > 16
    return X86(fmadd_ps)(a, b, c);
#elif defined(USE_NEON)
    return vfmaq_f32(c, a, b);
#else
    return a * b + c;
#endif
}

KERNEL Doubles multiply_add_double(Doubles a, Doubles b, Doubles c) {
#if VECTOR_BYTES > 16
    return X86(fmadd_pd)(a, b, c);
#elif defined(USE_NEON)
    return vfmaq_f64(c, a, b);
#else
    return a * b + c;
#endif
}

/* Returns a bit for each lane in which a > b. */
KERNEL uint32_t lanes_above_double(Doubles a, Doubles b) {
#if VECTOR_BYTES == 64
    return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ);
#elif defined(__x86_64__)
    return (uint32_t)X86(movemask_pd)((Doubles)(a > b));
#else
    return (uint32_t)((a[0] > b[0]) | (a[1] > b[1]) << 1);
#endif
}

/* Interleaves the lanes of `a` and `b`, as two vectors. */
KERNEL void zip(Floats a, Floats b, Floats *out) {
#if VECTOR_BYTES == 64
    Ints turns = {0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23};
    out[0] = _mm512_permutex2var_ps(a, (Native)turns, b);
    out[1] = _mm512_permutex2var_ps(a, (Native)(turns + 8), b);
#elif VECTOR_BYTES == 32
    Floats low = _mm256_unpacklo_ps(a, b), high = _mm256_unpackhi_ps(a, b);
    out[0] = _mm256_permute2f128_ps(low, high, 0x20);
    out[1] = _mm256_permute2f128_ps(low, high, 0x31);
#else
    out[0] = (Floats){a[0], b[0], a[1], b[1]};
    out[1] = (Floats){a[2], b[2], a[3], b[3]};
#endif
}

/* Returns the even or the odd bytes, widened to 16 bits and multiplied by FINE. */
KERNEL Shorts fine_codes(Shorts bytes, bool odd) {
#if VECTOR_BYTES > 16
    return (Shorts)X86(maddubs_epi16)((Native)bytes, X86(set1_epi16)(odd ? FINE << 8 : FINE));
#else
    return ((odd ? bytes >> 8 : bytes) & 0xff) * FINE;
#endif
}

enum { ALL_LANES = (1 << LANES) - 1, ALL_DOUBLE_LANES = (1 << DOUBLE_LANES) - 1 };
