/* Elementary functions of vectors. Each reduces its argument to a short interval, where a Taylor
 * series converges quickly. They keep their accuracy whether or not the compiler contracts them. */
#ifndef TORCHMBF_ELEMENTARY_H
#define TORCHMBF_ELEMENTARY_H

#include "vectors.h"

#if INLINE_MATH
#define MATH INLINE
#else
#define MATH CALLED
#endif

/* Log 2, its common logarithm and a quarter turn are sums of parts. All but the last are short, so
 * their products with a whole number are exact. */
#if DOUBLE
typedef vu64 vbits;
#define DIGITS 52
#define BIAS 1023
#define EXP_LIMIT 750
#define EXP2_LIMIT 1080
#define SMALLEST 0x1p-1022
#define LOG2_1 0x1.62e42fep-1
#define LOG2_2 0x1.f473de6af278fp-30
#define QUARTER_1 0x1.921fb544p+0
#define QUARTER_2 0x1.0b4611a6p-34
#define QUARTER_3 0x1.3198a2ep-69
#define QUARTER_4 0x1.b839a252049c1p-104
#define TRIG_LIMIT 1e6
#define abs_v abs_vf64
#define PRODUCT_real(a, b) PRODUCT(f64, a, b)
#else
typedef vu32 vbits;
#define DIGITS 23
#define BIAS 127
#define EXP_LIMIT 105
#define EXP2_LIMIT 152
#define SMALLEST 0x1p-126
#define LOG2_1 0x1.62ep-1
#define LOG2_2 (0.6931471805599453 - LOG2_1)
#define QUARTER_1 0x1.92p+0
#define QUARTER_2 0x1.fb4p-12
#define QUARTER_3 0x1.444p-24
#define QUARTER_4 0x1.68c234p-39
#define TRIG_LIMIT 4000
#define abs_v abs_vf32
#define PRODUCT_real(a, b) PRODUCT(f32, a, b)
#endif
#define LOG10_1 0x1.344p-2
#define LOG10_2 0x1.3509f79fef312p-18
#define LOG2_E 1.4426950408889634
#define PI 3.141592653589793

#define R(x) ((real)(x))
#define REALS(x) ALL(real, R(x))
/* Adding this rounds to a whole number, which then stands in the lowest bits. */
#define ROUNDER R(1.5 * (double)((u64)1 << DIGITS))

INLINE vreal with_sign_of(vreal magnitude, vreal x) {
    return (vreal)((vbits)magnitude | ((vbits)x ^ (vbits)abs_v(x)));
}

INLINE vreal rint_v(vreal x) {
    vreal size = abs_v(x), whole = REALS((u64)1 << DIGITS);
    return PICK_real(size < whole, with_sign_of((size + whole) - whole, x), x);
}

/* exp(r) - 1, for |r| up to log(2) / 2. */
INLINE vreal small_expm1(vreal r) {
    vreal sum = REALS(1.0 / 5040);
#if DOUBLE
    vreal tail = r * R(1.0 / 6227020800) + R(1.0 / 479001600);
    tail = (tail * r + R(1.0 / 39916800)) * r + R(1.0 / 3628800);
    sum += ((tail * r + R(1.0 / 362880)) * r + R(1.0 / 40320)) * r;
#endif
    vreal square = r * r;
    sum = (sum * r + R(1.0 / 720)) * square + (r * R(1.0 / 120) + R(1.0 / 24));
    return (sum * square + (r * R(1.0 / 6) + R(0.5))) * square + r;
}

INLINE vreal limited(vreal x, real limit) {
    return PICK_real(abs_v(x) > REALS(limit), with_sign_of(REALS(limit), x), x);
}

/* 2^k (1 + part) - one, where `rounded` holds k and `one` is 0 or 1. 2^k is taken in two factors,
 * since it may lie outside the normal numbers. The last product may overflow, so it must not be
 * contracted with what follows. */
INLINE vreal scaled(vreal part, vreal rounded, int one) {
    vbits both = (vbits)rounded - (vbits)REALS(ROUNDER) + 2 * BIAS, half = both >> 1;
    vreal first = (vreal)(half << DIGITS), second = (vreal)((both - half) << DIGITS);
    vreal whole = one ? first - (vreal)((2 * BIAS - (both - half)) << DIGITS) : first;
    return PRODUCT_real(part * first + whole, second);
}

INLINE vreal exp_less(vreal x, int one) {
    vreal rounded = x * R(LOG2_E) + ROUNDER, k = rounded - ROUNDER;
    return scaled(small_expm1((x - k * R(LOG2_1)) - k * R(LOG2_2)), rounded, one);
}

MATH vreal exp_v(vreal x) { return exp_less(limited(x, EXP_LIMIT), 0); }

MATH vreal expm1_v(vreal x) { return with_sign_of(exp_less(limited(x, EXP_LIMIT), 1), x); }

MATH vreal exp2_v(vreal x) {
    x = limited(x, EXP2_LIMIT);
    vreal rounded = x + ROUNDER;
    return scaled(small_expm1((x - (rounded - ROUNDER)) * R(0.6931471805599453)), rounded, 0);
}

MATH vreal tanh_v(vreal x) {
    vreal fall = expm1_v(abs_v(x) * R(-2));
    return with_sign_of(abs_v(fall / (fall + R(2))), x);
}

/* log(m), where x = 2^k m and m lies between the square roots of 1/2 and 2. */
INLINE vreal log_of_mantissa(vreal x, vreal *k) {
    vmask tiny = (vmask)(x < REALS(SMALLEST));
    vbits bits = (vbits)PICK_real(tiny, x * R(0x1p60), x), root = (vbits)REALS(0.7071067811865476);
    vbits power = (bits + ((vbits)REALS(1) - root)) >> DIGITS;
    vreal m = (vreal)(bits - ((power - BIAS) << DIGITS));
    *k = (vreal)(power + (vbits)REALS(ROUNDER)) - (ROUNDER + BIAS);
    *k -= PICK_real(tiny, REALS(60), REALS(0));
    vreal f = m - R(1), s = f / (m + R(1)), z = s * s, sum = REALS(2.0 / 9);
#if DOUBLE
    vreal tail = (z * R(2.0 / 21) + R(2.0 / 19)) * z + R(2.0 / 17);
    sum += (((tail * z + R(2.0 / 15)) * z + R(2.0 / 13)) * z + R(2.0 / 11)) * z;
#endif
    sum = ((sum * z + R(2.0 / 7)) * z + R(2.0 / 5)) * z + R(2.0 / 3);
    /* The series starts with 2s, which is f - sf. Only f is exact. */
    return f - s * (f - sum * z);
}

INLINE vreal any_logarithm(vreal x, vreal regular) {
    vreal special = PICK_real(x == REALS(0), REALS(-INFINITY), REALS(NAN));
    return PICK_real(x > REALS(0), PICK_real(x < REALS(INFINITY), regular, x), special);
}

MATH vreal log_v(vreal x) {
    vreal k, part = log_of_mantissa(x, &k);
    return any_logarithm(x, k * R(LOG2_1) + (part + k * R(LOG2_2)));
}

MATH vreal log2_v(vreal x) {
    vreal k, part = log_of_mantissa(x, &k);
    return any_logarithm(x, k + part * R(LOG2_E));
}

MATH vreal log10_v(vreal x) {
    vreal k, part = log_of_mantissa(x, &k);
    return any_logarithm(x, k * R(LOG10_1) + (part * R(0.4342944819032518) + k * R(LOG10_2)));
}

/* The sine of `size` and so many more quarter turns. Near a peak it is 1 less a small square, so
 * it cannot pass 1. Where both the sine and the cosine are inlined, they share all but the end. */
INLINE vreal turned_sine(vreal size, int quarters) {
    vreal rounded = size * R(2 / PI) + ROUNDER, k = rounded - ROUNDER;
    vreal r = (size - k * R(QUARTER_1)) - k * R(QUARTER_2);
    r = (r - k * R(QUARTER_3)) - k * R(QUARTER_4);
    vreal z = r * r, odd = REALS(1.0 / 362880), even = REALS(-1.0 / 3628800);
#if DOUBLE
    vreal tail = z * R(1 / 355687428096000.0) - R(1 / 1307674368000.0);
    odd += ((tail * z + R(1.0 / 6227020800)) * z - R(1.0 / 39916800)) * z;
    even += ((z * R(1 / 20922789888000.0) - R(1.0 / 87178291200)) * z + R(1.0 / 479001600)) * z;
#endif
    odd = (((odd * z - R(1.0 / 5040)) * z + R(1.0 / 120)) * z - R(1.0 / 6)) * (z * r) + r;
    even = ((even * z + R(1.0 / 40320)) * z - R(1.0 / 720)) * z + R(1.0 / 24);
    even = (even * z - R(0.5)) * z + R(1);
    vbits quadrant = (vbits)rounded + quarters;
    vreal value = PICK_real(-(vmask)(quadrant & 1), even, odd);
    return (vreal)((vbits)value ^ (quadrant >> 1 << (8 * sizeof(real) - 1)));
}

INLINE int any(vmask flags) {
    union { vmask whole; u64 words[sizeof(vmask) / 8]; } parts = {flags};
    u64 found = 0;
    _Pragma("GCC unroll 8") for (unsigned k = 0; k < sizeof(vmask) / 8; k++) found |= parts.words[k];
    return found != 0;
}

/* Only the far lanes change, so that a run's result does not depend on its neighbours. */
CALLED vreal far_angles(double function(double), vreal x, vreal near) {
    return EACH(real, fabs(x[lane]) > TRIG_LIMIT ? function(x[lane]) : near[lane]);
}

INLINE vreal any_angles(double function(double), vreal x, vreal near) {
    int far = any((vmask)(abs_v(x) > REALS(TRIG_LIMIT)));
    return __builtin_expect(far, 0) ? far_angles(function, x, near) : near;
}

MATH vreal sin_v(vreal x) {
    vreal size = abs_v(x);
    return any_angles(sin, x, (vreal)((vbits)turned_sine(size, 0) ^ (vbits)x ^ (vbits)size));
}

MATH vreal cos_v(vreal x) { return any_angles(cos, x, turned_sine(abs_v(x), 1)); }

/* By reflection and recurrence up to 12, and from there by the asymptotic series. */
CALLED double digamma(double x) {
    if (x == 0) return copysign(INFINITY, -x);
    if (x < 0) return x == rint(x) ? NAN : digamma(1 - x) - PI / tan(PI * (x - rint(x)));
    double sum = 0;
    for (; x < 12; x++) sum -= 1 / x;
    double z = 1 / (x * x), series = 1.0 / 240 - z * (1.0 / 132 - z * (691.0 / 32760));
    series = z * (1.0 / 12 - z * (1.0 / 120 - z * (1.0 / 252 - z * series)));
    return sum + log(x) - 0.5 / x - series;
}

/* A single number takes the same path as a vector, so that equal arguments give equal results
 * wherever in a step they stand. The compiler is kept from working out a constant its own way. */
#define SINGLE(function, x) function##_v(REALS(PRODUCT_real(x, 1)))[0]
#if DOUBLE
#define exp(x) SINGLE(exp, x)
#define exp2(x) SINGLE(exp2, x)
#define expm1(x) SINGLE(expm1, x)
#define tanh(x) SINGLE(tanh, x)
#define log(x) SINGLE(log, x)
#define log2(x) SINGLE(log2, x)
#define log10(x) SINGLE(log10, x)
#define sin(x) SINGLE(sin, x)
#define cos(x) SINGLE(cos, x)
#else
#define expf(x) SINGLE(exp, x)
#define exp2f(x) SINGLE(exp2, x)
#define expm1f(x) SINGLE(expm1, x)
#define tanhf(x) SINGLE(tanh, x)
#define logf(x) SINGLE(log, x)
#define log2f(x) SINGLE(log2, x)
#define log10f(x) SINGLE(log10, x)
#define sinf(x) SINGLE(sin, x)
#define cosf(x) SINGLE(cos, x)
#endif

#endif
