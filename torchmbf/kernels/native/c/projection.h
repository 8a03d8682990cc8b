/* Modified Gram-Schmidt, its adjoint, triangular solves and Cholesky factors, for values T whose
 * numbers are of the type E. Successive entries of a matrix lie `gap` values apart, row by row. */

#define JOINED(stem, type) stem##_##type
#define TYPED(stem, type) JOINED(stem, type)
#define PASTED(a, b) a##b
#define PREFIXED(a, b) PASTED(a, b)
#define NAME(stem) TYPED(stem, T)
#if SCALAR
#define GAP 1
#define OF_W PREFIXED(v, T)
#define AT(address) (*(OF_W *)(address))
#define ELEMENTWISE _Pragma("omp simd")
#define SUMMING _Pragma("omp simd reduction(+ : sum)")
#define ROOT(x) ((T)sqrt(x))
#define UNLESS(condition, x) ((condition) ? 0 : (x))
#define IN_FOURS(first, end, count) for (; W >= 4 && (count) >= W && first + 4 <= (end); first += 4)
#include "four_rows.h"
#else
#define GAP gap
#define ELEMENTWISE
#define SUMMING
#define ROOT(x) NAME(sqrt)(x)
#define UNLESS(condition, x) TYPED(PICK, E)(condition, (T){0}, x)
#endif

INLINE T NAME(dot)(const T *a, const T *b, int count, i64 gap) {
    T sum = {0};
#if SCALAR
    /* The last vector overlaps the one before it, so that no number is left over. */
    if (count >= W) {
        int last = count - W, done = 0;
        OF_W sums = {0};
        for (; done < last; done += W) sums += AT(a + done) * AT(b + done);
        OF_W rest = TYPED(PICK, E)(WITHIN(last, done), (OF_W){0}, AT(a + last) * AT(b + last));
        return TYPED(across_sum, OF_W)(sums + rest);
    }
#endif
    SUMMING for (int i = 0; i < count; i++) sum += a[i * GAP] * b[i * GAP];
    return sum;
}

INLINE void NAME(add)(T *to, T factor, const T *from, int count, i64 gap) {
#if SCALAR
    if (count >= W) {
        int last = count - W;
        OF_W rest = AT(to + last) + factor * AT(from + last);
        for (int i = 0; i < last; i += W) AT(to + i) += factor * AT(from + i);
        AT(to + last) = rest;
        return;
    }
#endif
    ELEMENTWISE for (int i = 0; i < count; i++) to[i * GAP] += factor * from[i * GAP];
}

INLINE void NAME(scale)(T *to, T factor, const T *from, int count, i64 gap) {
#if SCALAR
    if (count >= W) {
        int last = count - W;
        OF_W rest = factor * AT(from + last);
        for (int i = 0; i < last; i += W) AT(to + i) = factor * AT(from + i);
        AT(to + last) = rest;
        return;
    }
#endif
    ELEMENTWISE for (int i = 0; i < count; i++) to[i * GAP] = factor * from[i * GAP];
}

/* Take the unit vector's part out of so many rows. The `coefficients`, if wanted, lie `apart`. */
INLINE void NAME(deflate)(T *rows, int number, i64 next, const T *unit, int filled, i64 gap,
                          T *coefficients, i64 apart) {
    int done = 0;
#if SCALAR
    IN_FOURS(done, number, filled) {
        T dots[4], factors[4];
        NAME(four_dots)(dots, rows + done * next, next, unit, filled);
        FOUR(factors[j] = -dots[j])
        if (coefficients) FOUR(coefficients[(done + j) * apart] = dots[j])
        NAME(four_adds)(rows + done * next, next, factors, unit, filled);
    }
#endif
    for (int j = done; coefficients && j < number; j++)
        coefficients[j * apart] = NAME(dot)(rows + j * next, unit, filled, gap);
    for (int j = done; j < number; j++) {
        T *row = rows + j * next;
        T part = coefficients ? coefficients[j * apart] : NAME(dot)(row, unit, filled, gap);
        NAME(add)(row, -part, unit, filled, gap);
    }
}

/* `result` gets the coefficients [rows, count], and then [rows, width]: the unit vectors above the
 * rows that are left. Row k and those above it are zero from column reach[k] on.
 * Without `reach`, rows of numbers are searched for it. */
CALLED void NAME(project)(int rows, int width, int count, const T *matrix, T *result, i64 gap,
                          E resolution, int passes, const int *reach) {
    T *rest = result + rows * count * GAP, zero = {0};
    i64 next = width * GAP;
    NAME(scale)(rest, zero + (E)1, matrix, rows * width, gap);
    for (int k = 0, filled = 0; k < count; k++) {
#if SCALAR
        int least = filled;
        filled = reach ? reach[k] : width;
        while (!reach && filled > least && matrix[k * next + filled - 1] == 0) filled--;
        /* Zeros cost nothing within a vector. */
        if (width >= W) filled = (filled + W - 1) / W * W < width ? (filled + W - 1) / W * W : width;
#else
        filled = reach ? reach[k] : width;
#endif
        T *unit = rest + k * next, square = NAME(dot)(unit, unit, filled, gap);
        T floor = NAME(dot)(matrix + k * next, matrix + k * next, filled, gap) * resolution;
        T inverse = UNLESS(square <= floor, (E)1 / ROOT(square));
        result[(k * count + k) * GAP] = square * inverse;
        NAME(scale)(unit, inverse, unit, filled, gap);
        T *below = result + ((k + 1) * count + k) * GAP;
        NAME(deflate)(unit + next, rows - k - 1, next, unit, filled, gap, below, count * GAP);
        if (passes > 1) NAME(deflate)(unit + next, rows - k - 1, next, unit, filled, gap, 0, 0);
    }
}

/* `given` holds the two results of `project`, and then the gradients of the coefficients and of the
 * rows that are left. The projections are undone in it one by one. `result` gets the gradient of
 * the matrix. Unless the derivative `turns` the unit vectors, no rows may be left. */
CALLED void NAME(project_adjoint)(int rows, int width, int count, int turns, T *given, T *result,
                                  i64 gap) {
    i64 next = width * GAP;
    T *rest = given + rows * count * GAP, *pulls = rest + rows * next, zero = {0};
    ELEMENTWISE for (int i = 0; i < count * width; i++) result[i * GAP] = zero;
    NAME(scale)(result + count * next, zero + (E)1, pulls + rows * count * GAP,
                (rows - count) * width, gap);
    for (int k = count - 1; k >= 0; k--) {
        T *unit = rest + k * next, *own = result + k * next, norm = given[(k * count + k) * GAP];
        int earlier = 0, later = k + 1;
#if SCALAR
        IN_FOURS(earlier, turns ? 0 : count, width) {
            T pull[4], *gradients = result + earlier * next;
            NAME(four_dots)(pull, gradients, next, unit, width);
            FOUR(pull[j] = pulls[(earlier + j) * count + k] - pull[j])
            NAME(four_adds)(gradients, next, pull, unit, width);
        }
#endif
        /* An earlier row with a null pivot is still there to be projected. */
        for (int j = earlier; j < (turns ? k : count); j++) {
            T *gradient = result + j * next, pivot = turns ? given[(j * count + j) * GAP] : zero;
#if SCALAR
            if (pivot != 0) continue;
#endif
            T pull = pulls[(j * count + k) * GAP] - NAME(dot)(gradient, unit, width, gap);
            NAME(add)(gradient, UNLESS(pivot != zero, pull), unit, width, gap);
        }
        if (!turns) continue;
        T inverse = UNLESS(norm == zero, (E)1 / norm);
#if SCALAR
        IN_FOURS(later, rows, width) {
            T pull[4], coefficient[4], of_rows[4], of_gradients[4];
            T *four = rest + later * next, *gradients = result + later * next;
            NAME(four_dots)(pull, gradients, next, unit, width);
            FOUR(coefficient[j] = given[(later + j) * count + k])
            FOUR(pull[j] = pulls[(later + j) * count + k] - pull[j])
            FOUR((of_rows[j] = pull[j] * inverse, of_gradients[j] = -coefficient[j] * inverse))
            NAME(four_adds)(four, next, coefficient, unit, width);
            NAME(four_sums)(own, of_rows, four, of_gradients, gradients, next, width);
            NAME(four_adds)(gradients, next, pull, unit, width);
        }
#endif
        for (int j = later; j < rows; j++) {
            T *row = rest + j * next, *gradient = result + j * next;
            T coefficient = given[(j * count + k) * GAP];
            T pull = pulls[(j * count + k) * GAP] - NAME(dot)(gradient, unit, width, gap);
            NAME(add)(row, coefficient, unit, width, gap);
            NAME(add)(own, pull * inverse, row, width, gap);
            NAME(add)(own, -coefficient * inverse, gradient, width, gap);
            NAME(add)(gradient, pull, unit, width, gap);
        }
        T along = pulls[(k * count + k) * GAP] - NAME(dot)(own, unit, width, gap);
        NAME(add)(own, along, unit, width, gap);
        NAME(scale)(unit, norm, unit, width, gap);
    }
}

/* `given` holds a triangular matrix [size, size], and then right-hand sides [count, size]. */
CALLED void NAME(solve)(int size, int count, int upper, const T *given, T *result, i64 gap) {
    i64 next = size * GAP;
    for (int step = 0; step < size; step++) {
        int k = upper ? size - 1 - step : step, first = upper ? k + 1 : 0;
        const T *row = given + k * next;
        for (int j = 0; j < count; j++) {
            T *x = result + j * next;
            T known = NAME(dot)(row + first * GAP, x + first * GAP, step, gap);
            x[k * GAP] = (given[(size + j) * next + k * GAP] - known) / row[k * GAP];
        }
    }
}

/* From a matrix's lower triangle. A pivot whose square is at most so many `roundings` of its
 * variance gets a column of zeros. */
CALLED void NAME(cholesky)(int size, int roundings, const T *matrix, T *result, i64 gap) {
    i64 next = size * GAP;
    T zero = {0};
    E resolution = (E)(roundings * (sizeof(E) == 4 ? 0x1p-23 : 0x1p-52));
    for (int k = 0; k < size; k++) {
        T *own = result + k * next, variance = matrix[k * next + k * GAP];
        T square = variance - NAME(dot)(own, own, k, gap);
        T inverse = UNLESS(square <= variance * resolution, (E)1 / ROOT(square));
        own[k * GAP] = square * inverse;
        for (int j = k + 1; j < size; j++) {
            T *row = result + j * next;
            row[k * GAP] = (matrix[j * next + k * GAP] - NAME(dot)(row, own, k, gap)) * inverse;
            own[j * GAP] = zero;
        }
    }
}

#undef IN_FOURS
#undef GAP
#undef OF_W
#undef AT
#undef ELEMENTWISE
#undef SUMMING
#undef ROOT
#undef UNLESS
#undef T
#undef E
