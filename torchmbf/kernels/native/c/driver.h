/* The loop over runs and steps. It follows the definitions of `prologue` and `variants`. */

#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define CALLED static __attribute__((noinline))
/* A vector that starts within the last buffer may reach this far past its end. */
#define SLACK 256
#define AHEAD 6

/* The runs that are filtered side by side. Each lane's length counts from the call's `first`. */
struct group {
    i64 run, lanes, longest, lengths[W];
};

struct job {
    struct transfer port;
    struct binding tensor;
    f64 *sums;
};

INLINE i64 size_of(enum type type) {
    return type == MASK ? (i64)sizeof(mask) : type == F32 || type == I32 ? 4 : 8;
}

INLINE i64 numbers_of(const struct transfer *port, i64 lanes) {
    return port->outer * port->inner * port->padded * lanes;
}

INLINE void move_one(int size, int inward, char *frame, i64 slot, char *tensor, i64 entry) {
    if (size == 1 && inward) ((mask *)frame)[slot] = -(mask)(tensor[entry] != 0);
    else if (size == 1) tensor[entry] = ((mask *)frame)[slot] != 0;
    else if (inward) memcpy(frame + slot * size, tensor + entry * size, size);
    else memcpy(tensor + entry * size, frame + slot * size, size);
}

INLINE void move_long(int size, int inward, const struct job *job, i64 lanes, char *frame,
                     char *tensor) {
    i64 outer = job->port.outer, length = job->port.length, inner = job->port.inner;
    i64 padded = job->port.padded, stride = job->tensor.packed ? 1 : inner;
    for (i64 o = 0; o < outer; o++)
        for (i64 i = 0; i < inner; i++) {
            i64 slot = (o * inner + i) * padded * lanes;
            i64 entry = o * inner * length + (job->tensor.packed ? i * length : i);
            if (size > 1 && lanes == 1 && stride == 1) {
                char *near = frame + slot * size, *far = tensor + entry * size;
                memcpy(inward ? near : far, inward ? far : near, length * size);
            } else {
                for (i64 k = 0; k < length; k++)
                    move_one(size, inward, frame, slot + k * lanes, tensor, entry + k * stride);
            }
        }
}

INLINE void move_runs(int size, int inward, struct job job, const struct group *group, i64 lanes,
                      char *frame, i64 step, i64 alive) {
    i64 count = job.port.outer * job.port.inner, width = size == 1 ? (i64)sizeof(mask) : size;
    intptr_t first = job.tensor.address + step * job.tensor.step_stride;
    for (i64 lane = 0; lane < lanes; lane++) {
        if (alive >= group->lengths[lane]) continue;
        char *near = frame + job.port.offset + lane * width;
        intptr_t far = first + (group->run + lane) * job.tensor.run_stride;
        if (job.port.length > 1) {
            move_long(size, inward, &job, lanes, near, (char *)far);
            continue;
        }
        /* There are more of these streams than the CPU follows by itself. */
        if (lanes > 1) __builtin_prefetch((char *)(far + AHEAD * job.tensor.step_stride));
        _Pragma("GCC unroll 4") for (i64 k = 0; k < count; k++)
            move_one(size, inward, near, k * lanes, (char *)far, k);
    }
}

/* Copy between a frame and a tensor, for the runs that have not ended by step `alive`. */
CALLED void move(int inward, const struct job *job, const struct group *group, i64 lanes,
                 char *frame, i64 step, i64 alive) {
#define MOVE(size)                                                           \
    inward ? move_runs(size, 1, *job, group, lanes, frame, step, alive)      \
           : move_runs(size, 0, *job, group, lanes, frame, step, alive)
    job->port.type == MASK ? (MOVE(1)) : size_of(job->port.type) == 4 ? (MOVE(4)) : (MOVE(8));
}

/* The lanes of runs that have ended are cleared first, since they may hold NaN. */
#define ADD_ALL(T)                                                                    \
    do {                                                                              \
        T *restrict terms = (T *)(frame + job->port.offset);                          \
        for (i64 lane = 0; lane < lanes; lane++)                                      \
            if (step >= group->lengths[lane] && lane < group->lanes)                  \
                for (i64 k = lane; k < count; k += lanes) terms[k] = 0;               \
        _Pragma("omp simd") for (i64 k = 0; k < count; k++) sums[k] += (f64)terms[k]; \
    } while (0)

INLINE void add(const struct job *job, const struct group *group, i64 lanes, char *frame, i64 step) {
    i64 count = numbers_of(&job->port, lanes);
    f64 *restrict sums = job->sums;
    if (job->port.type == F32) ADD_ALL(f32);
    else if (job->port.type == F64) ADD_ALL(f64);
    else ADD_ALL(i32);
}

/* Zero what one lane carries. */
CALLED void forget(const struct job *jobs, const struct job *end, i64 lanes, i64 lane, char *frame) {
    for (const struct job *job = jobs; job < end; job++) {
        i64 size = size_of(job->port.type), count = numbers_of(&job->port, 1);
        for (i64 k = 0; k < count; k++)
            memset(frame + job->port.offset + (k * lanes + lane) * size, 0, size);
    }
}

/* The jobs of one kind run from jobs[kind] up to jobs[kind + 1]. */
#define EACH_JOB(kind) for (struct job *job = jobs[kind]; job < jobs[kind + 1]; job++)

static void run_group(struct call *call, struct job **jobs, const struct group *group, i64 lanes,
                      char *w, char *in, char *out) {
    void (*take_step)(char *, char *, char *, char **) = variants[call->variant].step;
    char **externs = (char **)(intptr_t)call->externs;
    i64 backward = call->backward, truncate = call->truncate, first = call->first, unreported = 0;
    i64 longest = group->longest, often = variants[call->variant].workspace > 1 << 16 ? 1 : 64;
    EACH_JOB(START) if (job->tensor.address) move(1, job, group, lanes, in, 0, -1);
    else memset(in + job->port.offset, 0, numbers_of(&job->port, lanes) * size_of(job->port.type));
    for (i64 count = 0; count < longest; count++) {
        i64 step = backward ? longest - 1 - count : count;
        int cut = truncate && (first + step + 1) % truncate == 0;
        for (i64 lane = 0; backward && step + 1 < call->steps && lane < lanes; lane++)
            if (cut || step + 1 == group->lengths[lane])
                forget(jobs[START], jobs[START + 1], lanes, lane, in);
        EACH_JOB(SAVE) move(0, job, group, lanes, in, step, step);
        /* What is the same at every step need only reach each of the two frames once. */
        EACH_JOB(FEED) if (job->tensor.step_stride) move(1, job, group, lanes, in, step, step);
        else if (count < 2) move(1, job, group, lanes, in, 0, -1);
        take_step(w, in, out, externs);
        EACH_JOB(EMIT) move(0, job, group, lanes, out, step, step);
        EACH_JOB(ADD) lanes == 1 ? add(job, group, 1, out, step) : add(job, group, W, out, step);
        char *written = out;
        out = in, in = written;
        if (++unreported == often || count + 1 == longest) {
            __atomic_fetch_add(&call->steps_done, unreported * group->lanes, __ATOMIC_RELAXED);
            unreported = 0;
            if (__atomic_load_n(&call->stop, __ATOMIC_RELAXED)) return;
        }
    }
    for (i64 lane = 0; backward && lane < lanes; lane++)
        if (!group->lengths[lane]) forget(jobs[START], jobs[START + 1], lanes, lane, in);
    EACH_JOB(END) move(0, job, group, lanes, in, 0, -1);
    EACH_JOB(ADD) {
        struct job totals = *job;
        totals.port.type = F64, totals.port.offset = 0;
        move(0, &totals, group, lanes, (char *)job->sums, 0, -1);
        memset(job->sums, 0, numbers_of(&job->port, lanes) * sizeof(f64));
    }
}

static int next_group(struct call *call, i64 lanes, struct group *group) {
    const i64 *lengths = (const i64 *)(intptr_t)call->lengths;
    group->run = __atomic_fetch_add(&call->next_run, lanes, __ATOMIC_RELAXED);
    group->lanes = call->runs - group->run < lanes ? call->runs - group->run : lanes;
    group->longest = 0;
    for (i64 lane = 0; lane < lanes; lane++) {
        i64 length = lane < group->lanes ? call->steps : -1;
        if (lengths && length > 0 && lengths[group->run + lane] - call->first < length)
            length = lengths[group->run + lane] - call->first;
        group->lengths[lane] = length < 0 && lane < group->lanes ? 0 : length;
        if (length > group->longest) group->longest = length;
    }
    return group->lanes > 0 && !__atomic_load_n(&call->stop, __ATOMIC_RELAXED);
}

/* Take runs until none is left, or none if memory runs out. The seat goes before the workspace. */
static void lead(struct call *call, const void *seat, size_t seat_size) {
    const struct variant *variant = &variants[call->variant];
    i64 lanes = variant->lanes, count = 0, sums = 0;
    for (; variant->transfers[count].kind != LAST; count++)
        if (variant->transfers[count].kind == ADD)
            sums += numbers_of(&variant->transfers[count], lanes);
    i64 bytes = variant->workspace + 2 * variant->frame + SLACK;
    char *memory = calloc(1, 128 + bytes + sums * sizeof(f64) + count * sizeof(struct job));
    if (!memory) return;
    char *w = memory + 64 + (0 - (uintptr_t)memory) % 64, *in = w + variant->workspace;
    memcpy(w - seat_size, seat, seat_size);
    f64 *free_sums = (f64 *)(w + bytes);

    struct job *jobs[UNUSED + 1] = {(struct job *)(free_sums + sums)}, *end = jobs[0];
    for (int kind = START; kind < UNUSED; jobs[++kind] = end)
        for (i64 k = 0; k < count; k++) {
            if ((int)variant->transfers[k].kind != kind) continue;
            if (!call->bindings[k].address && kind != START) continue;
            *end++ = (struct job){variant->transfers[k], call->bindings[k], free_sums};
            if (kind == ADD) free_sums += numbers_of(&variant->transfers[k], lanes);
        }

    prologue(w, in, in, (char **)(intptr_t)call->externs);
    struct group group;
    while (next_group(call, lanes, &group))
        run_group(call, jobs, &group, lanes, w, in, in + variant->frame);
    free(memory);
}

#if PARTS
#include "team.h"
#endif

/* Each thread calls this. */
EXPORTED void work(void *call) {
#if PARTS
    work_in_teams(call, lead);
#else
    lead(call, call, 0);
#endif
}
