// Runs loops on torch's own threads.
#pragma once
#include "job.h"
#include "platform.h"

namespace {

// Calls work(i) for every i below count. Each thread takes one consecutive range.
template <class F> void parallel_for(Index count, int threads, F work) {
  if (threads == 1 || count == 1 || !openmp.parallel) {
    for (Index i = 0; i < count; i++)
      work(i);
    return;
  }
  auto share = [&] {
    const Index rank = openmp.rank();
    const Index team = openmp.team_size();
    for (Index i = count * rank / team; i < count * (rank + 1) / team; i++)
      work(i);
  };
  auto body = [](void* function) { (*static_cast<decltype(share)*>(function))(); };
  openmp.parallel(body, &share, threads, 0);
}

}  // namespace
