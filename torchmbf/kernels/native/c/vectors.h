/* Vectors of W lanes, in the extension that gcc and clang share. */
#ifndef TORCHMBF_VECTORS_H
#define TORCHMBF_VECTORS_H

#include <math.h>

#include "types.h"

#define INLINE static inline __attribute__((always_inline, unused))
#define CALLED static __attribute__((noinline, unused))

/* A vector may lie at any address that its numbers may. */
#define VECTOR(T) typedef T v##T __attribute__((vector_size(W * sizeof(T)), aligned(sizeof(T))))
VECTOR(f32);
VECTOR(f64);
VECTOR(i32);
VECTOR(i64);
VECTOR(u32);
VECTOR(u64);
VECTOR(real);
VECTOR(mask);

#define LIST_2(f, n) f(n), f(n + 1)
#define LIST_4(f, n) LIST_2(f, n), LIST_2(f, n + 2)
#define LIST_8(f, n) LIST_4(f, n), LIST_4(f, n + 4)
#define LIST_16(f, n) LIST_8(f, n), LIST_8(f, n + 8)
#define LIST_OF(width, f) LIST_##width(f, 0)
#define LIST(width, f) LIST_OF(width, f)
#define ITSELF(n) n

#define CONVERT __builtin_convertvector
#define LANES for (int lane = 0; lane < W; lane++)
#define ALL(T, x) ((x) - (v##T){0})
#define IOTA(T) ((v##T){LIST(W, ITSELF)})
#define WITHIN(start, end) CONVERT(IOTA(mask) < ALL(mask, (mask)((end) - (start))), vmask)
#define EACH(T, value) __extension__({ v##T each = {0}; LANES each[lane] = (T)(value); each; })

/* A product that is rounded before anything is added to it, whatever the compiler contracts.
 * Adding -0 changes no number, and uses up the one addition that a product can be fused with. */
static const volatile f32 minus_zero_f32 __attribute__((unused)) = -0.0f;
static const volatile f64 minus_zero_f64 __attribute__((unused)) = -0.0;
#define PRODUCT(T, a, b) ((a) * (b) + (T)minus_zero_##T)

#define PICK(T, I, chosen, a, b) \
    ((T)(((I)(a) & CONVERT(chosen, I)) | ((I)(b) & ~CONVERT(chosen, I))))
#define PICK_f32(chosen, a, b) PICK(vf32, vi32, chosen, a, b)
#define PICK_f64(chosen, a, b) PICK(vf64, vi64, chosen, a, b)
#define PICK_i32(chosen, a, b) PICK(vi32, vi32, chosen, a, b)
#define PICK_i64(chosen, a, b) PICK(vi64, vi64, chosen, a, b)
#define PICK_mask(chosen, a, b) PICK(vmask, vmask, chosen, a, b)
#define PICK_real(chosen, a, b) PICK(vreal, vmask, chosen, a, b)

/* ALL, for numbers twice as wide as a lane. gcc would pass those through memory, and stall. */
INLINE vu64 all_wide(const char *address) {
    u64 bits = *(const u64 *)address;
    return CONVERT(ALL(u32, (u32)(bits >> 32)), vu64) << 32 | CONVERT(ALL(u32, (u32)bits), vu64);
}

/* An index that is out of range, as past a loop's end or in a failed run, is brought into it. */
INLINE i32 clamp(i32 index, i32 size) { return index < 0 ? 0 : index < size ? index : size - 1; }

INLINE vi32 clamp_v(vi32 index, i32 size) {
    vi32 last = ALL(i32, size - 1);
    index &= ~(index >> 31);
    return PICK_i32(index > last, last, index);
}

#define AT_INDEX(n) from[index[n]]
#define GATHER(T)                                         \
    INLINE v##T gather_##T(const char *base, vi32 index) { \
        const T *from = (const T *)base;                  \
        return (v##T){LIST(W, AT_INDEX)};                 \
    }
GATHER(f32)
GATHER(f64)
GATHER(i32)
GATHER(i64)
GATHER(mask)

/* Load and store the first `count` lanes, `gap` numbers apart. */
#define AT_GAP(n) from[((n) < count ? (n) : 0) * gap]
#define STRIDED(T)                                                                     \
    CALLED v##T collect_##T(const T *from, i64 gap, i64 count) {                       \
        return (v##T){LIST(W, AT_GAP)};                                                \
    }                                                                                  \
    CALLED void spread_##T(T *to, i64 gap, v##T x, i64 count) {                        \
        for (i64 lane = 0; lane < W && lane < count; lane++) to[lane * gap] = x[lane]; \
    }
STRIDED(f32)
STRIDED(f64)
STRIDED(i32)
STRIDED(i64)
STRIDED(mask)

/* Reductions, of two vectors and across one. U is the type in which arithmetic cannot overflow. */
#define SWAP_1(n) x[(n) ^ 1]
#define SWAP_2(n) x[(n) ^ (2 % W)]
#define SWAP_4(n) x[(n) ^ (4 % W)]
#define SWAP_8(n) x[(n) ^ (8 % W)]
#define ACROSS(T, join)                                    \
    INLINE T across_##join(v##T x) {                       \
        if (W > 8) x = join(x, (v##T){LIST(W, SWAP_8)});   \
        if (W > 4) x = join(x, (v##T){LIST(W, SWAP_4)});   \
        if (W > 2) x = join(x, (v##T){LIST(W, SWAP_2)});   \
        return join(x, (v##T){LIST(W, SWAP_1)})[0];        \
    }
#define REDUCTIONS(T, U)                                                                  \
    INLINE v##T sum_v##T(v##T a, v##T b) { return (v##T)((v##U)a + (v##U)b); }            \
    INLINE v##T prod_v##T(v##T a, v##T b) { return (v##T)((v##U)a * (v##U)b); }           \
    INLINE v##T max_v##T(v##T a, v##T b) { return PICK_##T((a < b) | (b != b), b, a); }   \
    ACROSS(T, sum_v##T)                                                                   \
    ACROSS(T, prod_v##T)                                                                  \
    ACROSS(T, max_v##T)
REDUCTIONS(f32, f32)
REDUCTIONS(f64, f64)
REDUCTIONS(i32, u32)
REDUCTIONS(i64, u64)

INLINE vf32 abs_vf32(vf32 x) { return (vf32)((vi32)x & INT32_MAX); }
INLINE vf64 abs_vf64(vf64 x) { return (vf64)((vi64)x & INT64_MAX); }

#define SQUARE_ROOT(T, root)                                 \
    INLINE v##T sqrt_v##T(v##T x) {                          \
        union { v##T whole; T lanes[W]; } parts = {x};       \
        _Pragma("omp simd") LANES parts.lanes[lane] = root(parts.lanes[lane]); \
        return parts.whole;                                  \
    }
SQUARE_ROOT(f32, sqrtf)
SQUARE_ROOT(f64, sqrt)

/* The caller has noted a division by zero, so that torch can raise its error. */
INLINE i64 quotient(i64 a, i64 b) { return b == 0 ? 0 : b == -1 ? (i64)(0 - (u64)a) : a / b; }

#endif
