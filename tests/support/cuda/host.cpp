/* What CUDA C++ adds to C++, around an unchanged kernel. Threads that share a run are real ones. */
#include <math.h>
#include <pthread.h>
#include <string.h>

#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(threads)
static thread_local struct { unsigned x; } blockIdx, gridDim, threadIdx;

struct Block {
    pthread_barrier_t all, warps[32];
    char shuffled[2][1024][8];
};
static thread_local Block *block;
static thread_local unsigned turn;

static inline void __syncthreads() { pthread_barrier_wait(&block->all); }

template <class T> static T __shfl_xor_sync(unsigned members, T own, int apart) {
    if (members != 0xffffffff || apart < 1 || apart > 31) __builtin_trap();
    memcpy(block->shuffled[turn ^= 1][threadIdx.x], &own, sizeof own);
    pthread_barrier_wait(&block->warps[threadIdx.x / 32]);
    memcpy(&own, block->shuffled[turn][threadIdx.x ^ apart], sizeof own);
    return own;
}

/* As on a GPU, it orders no other access. */
template <class T> static void atomicAdd(T *address, T term) {
    T old, sum;
    __atomic_load(address, &old, __ATOMIC_RELAXED);
    do sum = old + term;
    while (!__atomic_compare_exchange(address, &old, &sum, 0, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}

#include "kernel.cu"

struct Thread {
    Block *block;
    unsigned index, blocks;
    const call *given;
};

/* A GPU promises no order, so this one is not the obvious one. */
static void *take_blocks(void *given) {
    Thread *thread = (Thread *)given;
    block = thread->block, threadIdx.x = thread->index, gridDim.x = thread->blocks;
    for (blockIdx.x = gridDim.x; blockIdx.x--;) sequence(*thread->given);
    return 0;
}

/* `only` is the one thread that runs, or -1. */
extern "C" void launch(unsigned blocks, unsigned threads, void *given, long only) {
    if (threads != THREADS) __builtin_trap();
    if (LANES > 1) {
        for (long k = (long)blocks * threads - 1; k >= 0; k--) {
            blockIdx.x = k / threads, gridDim.x = blocks, threadIdx.x = k % threads;
            if (only < 0 || only == k) sequence(*(const call *)given);
        }
        return;
    }
    Block shared;
    Thread each[THREADS];
    pthread_t started[THREADS];
    pthread_barrier_init(&shared.all, 0, THREADS);
    for (pthread_barrier_t &warp : shared.warps) pthread_barrier_init(&warp, 0, 32);
    for (unsigned k = 0; k < THREADS; k++) {
        each[k] = {&shared, k, blocks, (const call *)given};
        if (pthread_create(&started[k], 0, take_blocks, &each[k])) __builtin_trap();
    }
    for (pthread_t thread : started) pthread_join(thread, 0);
}

extern "C" void run_grid(unsigned blocks, unsigned threads, void *given) {
    launch(blocks, threads, given, -1);
}
