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

#ifdef _WIN32
#define HIDDEN
#define EXPORTED __declspec(dllexport)
#else
#define HIDDEN __attribute__((visibility("hidden")))
#define EXPORTED __attribute__((visibility("default")))
#endif

/* A block works in the workspace w. It reads one frame and writes the other. */
#define BLOCK(name) HIDDEN void name(char *w, char *in, char *out, char **externs)

/* So does one part of a long loop. `share` runs all of them, on the threads of team.h. */
#define PART(name) HIDDEN void name(char *w, char *in, char *out, char **externs, i64 part, i64 parts)
#define SHARE(name, parts) share(name, parts, w, in, out, externs)
#define EACH_THREAD 0
typedef void part_function(char *, char *, char *, char **, i64, i64);
HIDDEN void share(part_function *, i64, char *, char *, char *, char **);

#endif
