// A stand-in for libcuda.so.1, with what Triton's launcher calls. A launch goes to `executor`.
#include <stdint.h>
#include <string.h>

enum { kSuccess = 0, kInvalidValue = 1, kInvalidImage = 200 };
enum { kMaxThreadsPerBlock = 0 };  // an attribute of a function

typedef struct {
  unsigned grid[3], block[3], shared_bytes;
} LaunchConfig;

int (*executor)(uintptr_t function, unsigned blocks, unsigned threads, unsigned shared_bytes,
                void** parameters);

int cuLaunchKernelEx(LaunchConfig* config, uintptr_t function, void** parameters, void** extra) {
  unsigned *grid = config->grid, threads = config->block[0];
  if (grid[0] > INT32_MAX || grid[1] != 1 || grid[2] != 1 || threads > 1024) return kInvalidValue;
  if (!executor) return kSuccess;
  return executor(function, grid[0], threads, config->shared_bytes, parameters);
}

// A module's handle is a serial number, and serves as the handle of its one function too.
int cuModuleLoadData(uintptr_t* module, const char* image) {
  static uintptr_t count = 0;
  *module = __atomic_add_fetch(&count, 1, __ATOMIC_RELAXED);
  return memcmp(image, "\177ELF", 4) ? kInvalidImage : kSuccess;
}

#define ANSWER(signature, statement) \
  int signature {                    \
    statement;                       \
    return kSuccess;                 \
  }

ANSWER(cuModuleGetFunction(uintptr_t* function, uintptr_t module), *function = module)
ANSWER(cuFuncGetAttribute(int* value, int which), *value = which == kMaxThreadsPerBlock ? 256 : 0)
ANSWER(cuDeviceGetAttribute(int* value), *value = 48 * 1024)  // only shared memory's size matters
ANSWER(cuDeviceGet(int* device, int index), *device = index)
ANSWER(cuCtxGetCurrent(uintptr_t* context), *context = 1)
ANSWER(cuDriverGetVersion(int* version), *version = 13000)
ANSWER(cuPointerGetAttribute(uint64_t* on_device, int which, uint64_t at), *on_device = at)
ANSWER(cuGetErrorString(int code, const char** text), *text = "the simulator refused the launch")
ANSWER(cuCtxGetDevice(int* device), *device = 0)
ANSWER(cuStreamIsCapturing(void* stream, int* status), *status = 0)
ANSWER(cuCtxGetLimit(), )
ANSWER(cuCtxSetCurrent(), )
ANSWER(cuCtxSetLimit(), )
ANSWER(cuDevicePrimaryCtxRetain(), )
ANSWER(cuFuncSetAttribute(), )
ANSWER(cuFuncSetCacheConfig(), )
ANSWER(cuInit(), )
ANSWER(cuModuleUnload(), )
ANSWER(cuPointerGetAttributes(), )
