/* Runs one call of a kernel in a process of its own, on copies of the call's memory.
 *
 *     replay BLOCKS THREADS FILE
 *
 * The file has the number of regions; each one's address, size and whether it holds addresses; and
 * their bytes, which are overwritten with the results. The first region is the call. */
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef GRID
void run_grid(unsigned blocks, unsigned threads, void *call);
#else
extern const int64_t facts[4];
void work(void *call);

static void *start(void *call) { return work(call), NULL; }

static void run_grid(unsigned blocks, unsigned threads, void *call) {
    pthread_t started[64];
    for (unsigned k = 0; k < threads; k++) pthread_create(&started[k], NULL, start, call);
    for (unsigned k = 0; k < threads; k++) pthread_join(started[k], NULL);
}
#endif

static struct { uint64_t address, size, has_addresses; } regions[512];
static void *copies[512];

int main(int count, char **words) {
#ifndef GRID
    for (int k = 0; count == 1 && k < 4; k++) printf("%lld\n", (long long)facts[k]);
#endif
    if (count == 1) return 0;
    FILE *file = fopen(words[3], "r+b");
    uint64_t n;
    if (!fread(&n, 8, 1, file) || n > 512 || fread(regions, 24, n, file) != n) return 2;
    for (uint64_t k = 0; k < n; k++)
        if (posix_memalign(&copies[k], 64, regions[k].size) ||
            fread(copies[k], 1, regions[k].size, file) != regions[k].size)
            return 2;
    for (uint64_t k = 0; k < n; k++)
        for (uint64_t at = 0; regions[k].has_addresses && at < regions[k].size / 8; at++) {
            uint64_t *word = (uint64_t *)copies[k] + at, old = *word;
            for (uint64_t j = 0; j < n; j++)
                if (old - regions[j].address < regions[j].size)
                    *word = (uintptr_t)copies[j] + (old - regions[j].address);
        }
    run_grid(atoi(words[1]), atoi(words[2]), copies[0]);
    fseek(file, 8 + 24 * n, SEEK_SET);
    for (uint64_t k = 0; k < n; k++) fwrite(copies[k], 1, regions[k].size, file);
    return fclose(file);
}
