// All that differs between operating systems and processors. None of it changes a result.
#pragma once
#ifdef _WIN32
#define NOMINMAX
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#else
#include <dlfcn.h>
#include <pthread.h>
#include <sys/mman.h>
#endif
#ifdef WITH_X86_LOOPS
#include <cpuid.h>
#endif

#include <cstdint>
#include <cstdio>

namespace {

// The OpenMP library that torch has loaded. Linking one could bring a second pool of threads, which
// would spin against torch's while they are idle.
struct {
  // Runs body(argument) on each thread of a team. It is null if the threads cannot be used.
  void (*parallel)(void (*body)(void*), void* argument, unsigned threads, unsigned flags);
  int (*rank)();
  int (*team_size)();
} openmp;

template <class Function> bool find_symbol(void* library, const char* name, Function& found) {
#ifdef _WIN32
  void* address = reinterpret_cast<void*>(GetProcAddress(static_cast<HMODULE>(library), name));
#else
  void* address = dlsym(library, name);
#endif
  found = reinterpret_cast<Function>(address);
  return address != nullptr;
}

bool find_team_functions(void* library) {
  return library && find_symbol(library, "omp_get_thread_num", openmp.rank) &&
         find_symbol(library, "omp_get_num_threads", openmp.team_size);
}

#ifdef _WIN32
// On Windows, torch ships Intel's library, which lacks GNU's entry points there.
struct SourceLocation {  // ident_t in LLVM's kmp.h
  int reserved = 0;
  int flags = 2;  // KMP_IDENT_KMPC
  int more_reserved[2] = {};
  const char* text = ";unknown;unknown;0;0;;";
} location;

struct {
  int (*thread)(SourceLocation*);
  void (*set_team_size)(SourceLocation*, int thread, int threads);
  void (*fork)(SourceLocation*, int arguments, void (*task)(int*, int*, void*, void*), ...);
} intel;

void parallel_by_intel(void (*body)(void*), void* argument, unsigned threads, unsigned) {
  auto task = [](int*, int*, void* f, void* x) { reinterpret_cast<void (*)(void*)>(f)(x); };
  intel.set_team_size(&location, intel.thread(&location), threads);
  intel.fork(&location, 2, task, reinterpret_cast<void*>(body), argument);
}

void find_openmp(const char*) {
  void* library = GetModuleHandleA("libiomp5md.dll");
  if (find_team_functions(library) &&
      find_symbol(library, "__kmpc_global_thread_num", intel.thread) &&
      find_symbol(library, "__kmpc_push_num_threads", intel.set_team_size) &&
      find_symbol(library, "__kmpc_fork_call", intel.fork))
    openmp.parallel = parallel_by_intel;
}
#else
// `path` names a loaded library of torch, whose dependencies are searched. LLVM's and Intel's
// OpenMP libraries export GNU's entry point too.
void find_openmp(const char* path) {
  void* library = dlopen(path, RTLD_LAZY | RTLD_NOLOAD);
  if (find_team_functions(library)) find_symbol(library, "GOMP_parallel", openmp.parallel);
  // OpenMP's threads do not survive a fork.
  pthread_atfork(nullptr, nullptr, [] { openmp.parallel = nullptr; });
}
#endif

#ifdef WITH_X86_LOOPS
// The widest vector, in bytes, that both the processor and the operating system support.
// __builtin_cpu_supports is not used, since it is always false in a library that Zig has linked.
int widest_vector() {
  auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  constexpr unsigned kAvxRegisters = 0x06;
  constexpr unsigned kAvx512Registers = 0xe6;
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 16;
  unsigned saved;  // the registers that the operating system saves for each thread
  asm volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 16;
  if (!has(saved, kAvxRegisters) || !has(b, bit_AVX2)) return 16;
  const bool avx512 = has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL);
  return avx512 && has(saved, kAvx512Registers) ? 64 : 32;
}
#endif

// The size in bytes of the second or third cache level that one core reaches, where Linux tells it.
// sysconf() is not used, since it gives the sum over all of AMD's groups of cores.
std::int64_t cache_size(int level, std::int64_t otherwise) {
  char path[64];
  std::snprintf(path, sizeof path, "/sys/devices/system/cpu/cpu0/cache/index%d/size", level);
  std::FILE* file = std::fopen(path, "r");
  if (!file) return otherwise;
  long long kibibytes = 0;
  const bool is_known = std::fscanf(file, "%lldK", &kibibytes) == 1 && kibibytes > 0;
  std::fclose(file);
  return is_known ? kibibytes << 10 : otherwise;
}

// Page faults in a large new result cost more than filling it. NumPy gives the same advice.
void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::uintptr_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kHuge = 2 << 20;
  if (bytes < 2 * kHuge) return;
  const std::uintptr_t skip = -reinterpret_cast<std::uintptr_t>(data) % kHuge;
  madvise(static_cast<char*>(data) + skip, (bytes - skip) / kHuge * kHuge, MADV_HUGEPAGE);
#endif
}

}  // namespace
