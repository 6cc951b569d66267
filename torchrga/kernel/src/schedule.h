// Turns one call into jobs, and spreads each job over threads.
// How a job is cut depends on its shape alone, so no result depends on the number of threads.
#pragma once
#include <algorithm>
#include <vector>

#include "job.h"
#include "threads.h"

constexpr Index kMaxSlices = 64;
constexpr Index kMinShared = 32;  // elements to a motor from which its matrix pays
// A call that touches more bytes than a cache holds writes past it, which saves reading the result's
// memory first. After a smaller call the result is still there for the next operation.
constexpr Index kCache = 32 << 20;

// The fewest elements that are worth waking a thread for.
inline Index grain(const Job& job) { return job.stage == Job::kMultiply ? 4096 : 2048; }

inline Index count(const Job& job) {
  Index n = 1;
  for (int d = 0; d < job.dims; d++) n *= job.shape[d];
  return n;
}

// How many numbers an array holds: it has stride 0 where it is broadcast.
inline Index numbers(const Job& job, const Array& a) {
  Index n = a.width;
  for (int d = 0; d < job.dims; d++) n *= a.stride[d] ? job.shape[d] : 1;
  return n;
}

// Drops dimensions of size 1, and joins those that every array walks as one.
inline void simplify(Job& job) {
  int kept = 0;
  for (int d = 0; d < job.dims; d++) {
    if (job.shape[d] == 1) continue;
    bool joins = kept > 0;
    for (const Array& a : job.slot)
      if (a.data && joins) joins = a.stride[kept - 1] == a.stride[d] * job.shape[d];
    if (joins) job.shape[kept - 1] *= job.shape[d];
    else job.shape[kept++] = job.shape[d];
    for (Array& a : job.slot)
      if (a.data) a.stride[kept - 1] = a.stride[d];
  }
  if (kept == 0) {
    job.shape[kept++] = 1;
    for (Array& a : job.slot) a.stride[0] = 0;
  }
  job.dims = kept;
}

struct Cut { int dim; Index slices, length; };

// A gradient that is broadcast along the cut needs a sum for each slice, and those must stay
// small beside the data. An outer dimension is preferred, since it leaves the rows whole.
inline Cut choose_cut(const Job& job) {
  Cut best{0, 1, job.shape[0]};
  const Index n = count(job);
  for (int d = 0; d < job.dims; d++) {
    Index shared = 1;
    for (const Array& a : job.slot)
      if (a.data && a.summed && a.stride[d] == 0) shared += numbers(job, a);
    Index slices = std::min({n / grain(job), kMaxSlices, job.shape[d], n / (4 * shared)});
    if (slices < 2 * best.slices) continue;
    Index length = (job.shape[d] + slices - 1) / slices;
    if (d == job.dims - 1) length = (length + 15) / 16 * 16;  // whole packs
    best = {d, (job.shape[d] + length - 1) / length, length};
  }
  return best;
}

inline void run_job(Job job, Loops* loops, int threads) {
  simplify(job);
  // The gradient of a broadcast input is summed in doubles, and rounded once at the end.
  for (int i = kGradient; i < kSlots; i++)
    if (Array& a = job.slot[i]; a.data)
      a.summed = numbers(job, a) < count(job) * a.width || (job.stage == Job::kMultiply && i == kGradient);
  const Cut cut = choose_cut(job);
  struct { std::vector<double> sums; void* data; bool wide; Index size, pitch; } result[kSlots];
  for (int i = 0; i < kSlots; i++) {
    Array& a = job.slot[i];
    if (!a.data || !a.summed) continue;
    auto& r = result[i];
    r.data = a.data, r.wide = a.wide, r.size = numbers(job, a);
    r.pitch = a.stride[cut.dim] ? 0 : r.size + 16;  // the gap keeps threads off one cache line
    r.sums.resize(r.size + r.pitch * (cut.slices - 1));
    a.data = r.sums.data(), a.wide = true;
  }

  auto run_slice = [&](Index s) {
    Job slice = job;
    slice.shape[cut.dim] = std::min(cut.length, job.shape[cut.dim] - s * cut.length);
    for (int i = 0; i < kSlots; i++) {
      Array& a = slice.slot[i];
      if (!a.data) continue;
      Index offset = s * (cut.length * a.stride[cut.dim] + (a.summed ? result[i].pitch : 0));
      a.data = static_cast<char*>(a.data) + offset * (a.wide ? 8 : 4);
    }
    loops(slice);
  };
  if (cut.slices == 1) loops(job);
  else parallel_for(cut.slices, threads, run_slice);

  for (auto& r : result) {
    if (r.sums.empty()) continue;
    for (Index s = 1; r.pitch && s < cut.slices; s++)
      for (Index e = 0; e < r.size; e++) r.sums[e] += r.sums[s * r.pitch + e];
    if (r.wide) std::copy_n(r.sums.data(), r.size, static_cast<double*>(r.data));
    else std::copy_n(r.sums.data(), r.size, static_cast<float*>(r.data));
  }
}

// `motors` is the batch shape of the source's inputs alone, in the job's dimensions.
inline void run_call(const Job& job, const Index* motors, Loops* loops, int threads) {
  Index shared = 1;
  for (int d = job.dims - 1; d >= 0 && motors[d] == 1; d--) shared *= job.shape[d];
  if (job.action > kPlane || shared < kMinShared) return run_job(job, loops, threads);

  Job tabulate = job, multiply = job;
  tabulate.stage = Job::kTabulate, multiply.stage = Job::kMultiply;
  std::copy_n(motors, job.dims, tabulate.shape);
  Array table{nullptr, true, false, job.action == kLine ? 36 : 16, 1, {}};
  Index size = table.width;
  for (int d = job.dims - 1; d >= 0; d--)
    table.stride[d] = motors[d] == 1 ? 0 : size, size *= motors[d];
  std::vector<double> matrices(size);
  table.data = matrices.data();

  tabulate.slot[kElement].data = tabulate.slot[kGradient + kElement].data = nullptr;
  tabulate.slot[kOutput] = table;
  Job first = tabulate;
  first.backward = false;
  for (int i = 0; i < kElement; i++)
    first.slot[kGradient + i].data = multiply.slot[i].data = multiply.slot[kGradient + i].data = nullptr;
  run_job(first, loops, threads);

  // The matrices' gradient is written when they have been read, and so can take their place.
  const bool learns = job.slot[kGradient].data || job.slot[kGradient + 1].data;
  multiply.slot[0] = table;
  const Index bytes = count(job) * job.slot[kElement].width * (job.wide ? 8 : 4);
  multiply.streams = bytes * (job.backward ? 3 : 2) >= kCache;
  if (learns) multiply.slot[kGradient] = table;
  run_job(multiply, loops, threads);
  if (learns) run_job(tabulate, loops, threads);
}
