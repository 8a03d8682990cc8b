/* NVRTC has no standard headers. It does have the functions of math.h. */
#define int32_t int
#define int64_t long long
#define uint32_t unsigned int
#define uint64_t unsigned long long
#ifndef NAN
#define NAN __int_as_float(0x7fc00000)
#endif
#ifndef INFINITY
#define INFINITY __int_as_float(0x7f800000)
#endif

#define INLINE static __device__ __forceinline__
/* Blocks are compiled apart, since the assembler's time grows faster than a function's length. */
#define CALLED static __device__ __noinline__

#define PARAMETERS(ALONE)                                                                         \
    workspace_tile *ALONE w, const carried_tile *ALONE in, carried_tile *ALONE out,               \
        const restored_tile *ALONE restored, const fed_tile *ALONE fed,                           \
        emitted_tile *ALONE emitted, decisions_tile *ALONE decisions, terms_tile *ALONE terms,    \
        const void *const *ALONE externs
#define PASSED w, in, out, restored, fed, emitted, decisions, terms, externs, lane

#if LANES > 1
/* A thread has a run to itself, and never waits. */
#define BLOCK(name) CALLED void name(PARAMETERS(__restrict__), i32 lane)
#define WAIT()
#define EACH_ENTRY(count) for (i32 k = 0; k < (count); k++)
#define ENTRY(array, index) array[(index) * LANES + lane]
#else
/* The block's threads share a run. No pointer is restricted where others write through it. */
#define BLOCK(name) CALLED void name(PARAMETERS(), i32 lane)
#define PART(name) CALLED void name(PARAMETERS(__restrict__), i32 part)
#define WAIT() __syncthreads()
#define SHARE(name, parts) if (lane < (parts)) name(PASSED); WAIT()
#define EACH_ENTRY(count) for (i32 k = lane; k < (count); k += THREADS)
#define ENTRY(array, index) array[index]
#endif
