/* The types of all generated code. W and DOUBLE are defined before this is included. */
#ifndef TORCHMBF_TYPES_H
#define TORCHMBF_TYPES_H

#include <stdint.h>

typedef float f32;
typedef double f64;
typedef int32_t i32;
typedef int64_t i64;
typedef uint32_t u32;
typedef uint64_t u64;

/* A truth value has all of its bits set, or none. */
#if DOUBLE
typedef f64 real;
typedef i64 mask;
#else
typedef f32 real;
typedef i32 mask;
#endif

/* A block works in the workspace w. It reads one frame and writes the other. */
#define BLOCK(name) \
    __attribute__((visibility("hidden"))) void name(char *w, char *in, char *out, char **externs)

#endif
