/* Transposing a matrix in registers, a square of W by W numbers at a time. */
#ifndef TORCHMBF_TRANSPOSE_H
#define TORCHMBF_TRANSPOSE_H

#include "vectors.h"

#define FIRST_HALVES(n) ((n) % 2 ? b : a)[(n) / 2]
#define SECOND_HALVES(n) ((n) % 2 ? b : a)[(n) / 2 + W / 2]
#define ZIPPED(n, T) zip_##T((n) % 2, x[(n) / 2], x[(n) / 2 + W / 2])
#define ZIPPED_f32(n) ZIPPED(n, f32)
#define ZIPPED_f64(n) ZIPPED(n, f64)
#define TAKE_ZIPPED(n) x[n] = zipped[n]
/* Interleaving the upper rows with the lower ones, log2(W) times over, transposes a square. */
#define ZIP(T)                                  \
    do {                                        \
        v##T zipped[W] = {LIST(W, ZIPPED_##T)}; \
        LIST(W, TAKE_ZIPPED);                   \
    } while (0)
#define ROW_IN(n) *(const vector *)(from + (i + (n) < rows ? i + (n) : i) * from_gap + j)
#define ROW_OUT(n) (void)(j + (n) < columns && (*(vector *)(to + (j + (n)) * to_gap + i) = x[n], 1))

/* The rows of `to` are padded to whole vectors, and those of `from` may be read past their end. */
#define TRANSPOSE(T)                                                                            \
    INLINE v##T zip_##T(int second, v##T a, v##T b) {                                           \
        return second ? (v##T){LIST(W, SECOND_HALVES)} : (v##T){LIST(W, FIRST_HALVES)};         \
    }                                                                                           \
    CALLED void transpose_##T(T *to, i64 to_gap, const T *from, i64 from_gap, i64 rows,         \
                              i64 columns) {                                                    \
        typedef v##T vector;                                                                    \
        for (i64 j = 0; j < columns; j += W)                                                    \
            for (i64 i = 0; i < rows; i += W) {                                                 \
                v##T x[W] = {LIST(W, ROW_IN)};                                                  \
                ZIP(T);                                                                         \
                if (W > 2) ZIP(T);                                                              \
                if (W > 4) ZIP(T);                                                              \
                if (W > 8) ZIP(T);                                                              \
                LIST(W, ROW_OUT);                                                               \
            }                                                                                   \
    }
TRANSPOSE(f32)
TRANSPOSE(f64)

#endif
