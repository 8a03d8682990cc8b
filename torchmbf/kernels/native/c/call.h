/* What a kernel tells the driver about itself, and what Python tells it about a call. */
#ifndef TORCHMBF_CALL_H
#define TORCHMBF_CALL_H

#include "types.h"

/* START and END move what is carried, before the first step and after the last. At each step SAVE
 * keeps what is carried in, FEED brings an input, EMIT takes an output and ADD adds one up. */
enum kind { START, END, SAVE, FEED, EMIT, ADD, UNUSED, LAST };
enum type { F32, F64, I32, I64, MASK };

/* A run's tensor [outer, length, inner] lies in a frame as [outer, inner, padded, lanes]. */
struct transfer {
    enum kind kind;
    enum type type;
    i64 offset, outer, length, inner, padded;
};

struct variant {
    void (*step)(char *, char *, char *, char **);
    const struct transfer *transfers;
    i64 lanes, workspace, frame;
};

/* A tensor, with its strides in bytes. A packed one has a frame's order, [outer, inner, length].
 * An address of 0 stands for zeros, or for an output that is not wanted. */
struct binding {
    i64 address, run_stride, step_stride, packed;
};

struct call {
    i64 next_run, steps_done, stop; /* shared by the threads */
    i64 variant, runs, steps;
    i64 backward;        /* if not 0, time runs from the last step to the first */
    i64 first, truncate; /* going backward, nothing is carried past a multiple of truncate */
    i64 lengths;         /* the address of each run's number of steps, or 0 */
    i64 externs;         /* the address of their addresses */
    i64 teams;           /* the address of a zeroed `struct team` for each thread, or 0 */
    i64 threads, arrived; /* how many may come to the teams, and how many have */
    struct binding bindings[]; /* one for each transfer */
};

#endif
