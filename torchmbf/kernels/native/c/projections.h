/* Gram-Schmidt with loops, for numbers and for vectors of both float types. */
#ifndef TORCHMBF_PROJECTIONS_H
#define TORCHMBF_PROJECTIONS_H

#include "transpose.h"
#include "vectors.h"

#define SCALAR 1
#define T f32
#define E f32
#include "projection.h"
#define T f64
#define E f64
#include "projection.h"
#undef SCALAR

#define SCALAR 0
#define T vf32
#define E f32
#include "projection.h"
#define T vf64
#define E f64
#include "projection.h"
#undef SCALAR

#endif
