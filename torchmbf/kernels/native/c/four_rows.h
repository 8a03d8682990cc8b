/* The steps of Gram-Schmidt for four rows of numbers T at once, each `next` after the one before.
 * They share the loads of the unit vector and the sum across lanes. `count` is at least W.
 *
 * A row's last vector overlaps the one before it. It is computed first, and stored last. */

#define V PREFIXED(v, T)
#define ROW(rows, j, i) (*(V *)((rows) + (j) * next + (i)))
#define FOUR(statement)                  \
    {                                    \
        { enum { j = 0 }; statement; }   \
        { enum { j = 1 }; statement; }   \
        { enum { j = 2 }; statement; }   \
        { enum { j = 3 }; statement; }   \
    }

/* The sums of neighbouring halves of a and of b, interleaved. */
INLINE V NAME(fold)(V a, V b) { return NAME(zip)(0, a, b) + NAME(zip)(1, a, b); }

INLINE void NAME(four_dots)(T *dots, const T *rows, i64 next, const T *unit, i64 count) {
    i64 last = count - W, done = (count - 1) / W * W;
    V sums[4], u = TYPED(PICK, T)(WITHIN(last, done), (V){0}, ROW(unit, 0, last));
    FOUR(sums[j] = ROW(rows, j, last) * u)
    for (i64 i = 0; i < done; i += W) FOUR(sums[j] += ROW(rows, j, i) * ROW(unit, 0, i))
    V x = NAME(fold)(NAME(fold)(sums[0], sums[2]), NAME(fold)(sums[1], sums[3]));
    if (W > 8) x += (V){LIST(W, SWAP_8)};
    if (W > 4) x += (V){LIST(W, SWAP_4)};
    FOUR(dots[j] = x[j % W])
}

/* Each row gains its factor times the unit vector. */
INLINE void NAME(four_adds)(T *rows, i64 next, const T *factors, const T *unit, i64 count) {
    i64 last = count - W;
    V tails[4];
    FOUR(tails[j] = ROW(rows, j, last) + factors[j] * ROW(unit, 0, last))
    for (i64 i = 0; i < last; i += W) {
        V u = ROW(unit, 0, i);
        FOUR(ROW(rows, j, i) += factors[j] * u)
    }
    FOUR(ROW(rows, j, last) = tails[j])
}

/* `to` gains each of the `rows` and each of the `others`, times its factor. */
INLINE void NAME(four_sums)(T *to, const T *factors, const T *rows, const T *other_factors,
                            const T *others, i64 next, i64 count) {
    V tail = ROW(to, 0, count - W);
    for (i64 i = 0; i < count; i += W) {
        i64 at = i + W < count ? i : count - W;
        V first = {0}, second = {0};
        FOUR(first += factors[j] * ROW(rows, j, at))
        FOUR(second += other_factors[j] * ROW(others, j, at))
        ROW(to, 0, at) = (i + W < count ? ROW(to, 0, at) : tail) + (first + second);
    }
}

#undef V
#undef ROW
