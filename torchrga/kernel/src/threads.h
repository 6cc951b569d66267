// Runs loops on torch's own threads. The OpenMP library that torch has loaded is found at import:
// linking one could bring a second pool, whose idle threads would spin against torch's.
#pragma once
#include <dlfcn.h>

#include "job.h"

namespace {

// GNU's entry points, which LLVM's and Intel's libraries export too.
struct {
  void (*parallel)(void (*body)(void*), void* argument, unsigned threads, unsigned flags);
  int (*rank)();
  int (*team)();
} openmp;

// `library` is the path of a loaded library of torch. Its dependencies are searched.
void find_openmp(const char* library) {
  void* handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD);
  if (!handle) return;
  openmp.rank = reinterpret_cast<int (*)()>(dlsym(handle, "omp_get_thread_num"));
  openmp.team = reinterpret_cast<int (*)()>(dlsym(handle, "omp_get_num_threads"));
  if (openmp.rank && openmp.team)
    openmp.parallel = reinterpret_cast<decltype(openmp.parallel)>(dlsym(handle, "GOMP_parallel"));
}

// Calls work(i) for every i below count. Each thread takes one run of them.
template <class F> void parallel_for(Index count, int threads, F work) {
  if (threads == 1 || count == 1 || !openmp.parallel) {
    for (Index i = 0; i < count; i++)
      work(i);
    return;
  }
  auto share = [&] {
    const Index rank = openmp.rank();
    const Index team = openmp.team();
    for (Index i = count * rank / team; i < count * (rank + 1) / team; i++)
      work(i);
  };
  auto body = [](void* function) { (*static_cast<decltype(share)*>(function))(); };
  openmp.parallel(body, &share, threads, 0);
}

}  // namespace
