typedef float f32;
typedef double f64;
typedef int32_t i32;
typedef int64_t i64;
typedef uint32_t u32;
typedef uint64_t u64;
/* A truth value has all of its bits set, or none. */
typedef i32 mask;

/* A product that is rounded before anything is added to it, whatever the compiler contracts. */
#ifdef __CUDACC_RTC__
INLINE f32 product_f32(f32 a, f32 b) { return __fmul_rn(a, b); }
INLINE f64 product_f64(f64 a, f64 b) { return __dmul_rn(a, b); }
#else
INLINE f32 product_f32(f32 a, f32 b) { volatile f32 rounded = a * b; return rounded; }
INLINE f64 product_f64(f64 a, f64 b) { volatile f64 rounded = a * b; return rounded; }
#endif
#define PRODUCT(T, a, b) product_##T(a, b)

/* An index that is out of range, as in a failed run, is brought into it. */
INLINE i32 clamp(i32 index, i32 size) { return index < 0 ? 0 : index < size ? index : size - 1; }

/* The caller has noted a division by zero among the checks that failed. */
INLINE i64 quotient(i64 a, i64 b) { return b == 0 ? 0 : b == -1 ? (i64)(0 - (u64)a) : a / b; }
