/* A stand-in for libcuda, with the prototypes and error codes of NVIDIA's driver API reference.
 * Its "cubin" is a library for the host, from host.cpp. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <elf.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

enum { SUCCESS, INVALID_VALUE, NOT_INITIALIZED = 3, INVALID_DEVICE = 101, INVALID_IMAGE = 200,
       INVALID_CONTEXT, NOT_FOUND = 500, LAUNCH_OUT_OF_RESOURCES = 701 };
typedef void (*function)(unsigned blocks, unsigned threads, void *call, long only);

/* What the tests read: the last launch's grid, block, shared bytes, stream and device. */
uint64_t launched[9], launches;
/* What they set: the one thread that runs, if not -1, and the status of the next launches. */
int64_t only = -1, refusal;

static int initialised, primary[2];
static __thread int *stack[4], depth;

int contexts_pushed(void) { return depth; }

int cuInit(unsigned flags) { return flags ? INVALID_VALUE : (initialised = 1, SUCCESS); }

int cuDriverGetVersion(int *version) { return *version = 13000, SUCCESS; }

int cuGetErrorName(int error, const char **name) {
    *name = error == LAUNCH_OUT_OF_RESOURCES ? "CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES" : NULL;
    return *name ? SUCCESS : INVALID_VALUE;
}

/* A device's handle is not its ordinal here, so that neither passes for the other. */
int cuDeviceGet(int *device, int ordinal) {
    *device = 70 + ordinal;
    return !initialised ? NOT_INITIALIZED : ordinal == 0 || ordinal == 1 ? SUCCESS : INVALID_DEVICE;
}

int cuDevicePrimaryCtxRetain(int **context, int device) {
    if (device != 70 && device != 71) return INVALID_DEVICE;
    *context = &primary[device - 70];
    return SUCCESS;
}

int cuCtxPushCurrent_v2(int *context) {
    if ((context != primary && context != primary + 1) || depth == 4) return INVALID_CONTEXT;
    stack[depth++] = context;
    return SUCCESS;
}

int cuCtxPopCurrent_v2(int **context) {
    return depth ? (*context = stack[--depth], SUCCESS) : INVALID_CONTEXT;
}

int cuModuleLoadData(void **module, const void *image) {
    const Elf64_Ehdr *head = image;
    if (!depth) return INVALID_CONTEXT;
    if (head->e_ident[EI_MAG0] != ELFMAG0) return INVALID_IMAGE;
    ssize_t size = head->e_shoff + head->e_shnum * head->e_shentsize;
    char path[40];
    int file = memfd_create("module", MFD_CLOEXEC);
    snprintf(path, sizeof path, "/proc/self/fd/%d", file);
    *module = write(file, image, size) == size ? dlopen(path, RTLD_NOW) : NULL;
    return *module ? SUCCESS : INVALID_IMAGE;
}

int cuModuleGetFunction(void **found, void *module, const char *name) {
    if (!depth) return INVALID_CONTEXT;
    *found = dlsym(module, "launch");
    return dlsym(module, name) ? SUCCESS : NOT_FOUND;
}

int cuLaunchKernel(function f, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                   unsigned bz, unsigned shared, void *stream, void **parameters, void **extra) {
    if (!depth) return INVALID_CONTEXT;
    if (!gx || !bx || bx > 1024 || !parameters || extra) return INVALID_VALUE;
    if (refusal) return refusal;
    uint64_t given[] = {gx, gy, gz, bx, by, bz, shared, (uintptr_t)stream, stack[depth - 1] - primary};
    for (int k = 0; k < 9; k++) launched[k] = given[k];
    launches++;
    f(gx, bx, parameters[0], only);
    return SUCCESS;
}
