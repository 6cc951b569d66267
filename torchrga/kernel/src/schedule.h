// Turns one call into jobs, and spreads each job over threads.
// How a job is cut depends on its shape alone, so no result depends on the number of threads.
#pragma once
#include <algorithm>
#include <memory>
#include <vector>

#include "job.h"
#include "machine.h"
#include "threads.h"

namespace {

constexpr Index kMaxSlices = 64;
constexpr Index kMinShared = 32;  // elements to a motor from which its matrix pays
constexpr Index kGrain = 2048;    // the fewest elements that are worth waking a thread for

inline Index grain(const Job& job) { return job.kind == Job::kMultiply ? 2 * kGrain : kGrain; }

inline Index itemsize(const Array& a) { return a.wide ? sizeof(double) : sizeof(float); }

inline Index count(const Job& job) {
  Index n = 1;
  for (int d = 0; d < job.dims; d++)
    n *= job.shape[d];
  return n;
}

// How many numbers an array holds: it has stride 0 where it is broadcast.
inline Index numbers(const Job& job, const Array& a) {
  Index n = a.rows * a.columns;
  for (int d = 0; d < job.dims; d++)
    n *= a.stride[d] ? job.shape[d] : 1;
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
    if (joins)
      job.shape[kept - 1] *= job.shape[d];
    else
      job.shape[kept++] = job.shape[d];
    for (Array& a : job.slot)
      if (a.data) a.stride[kept - 1] = a.stride[d];
  }
  if (kept == 0) {
    job.shape[kept++] = 1;
    for (Array& a : job.slot)
      a.stride[0] = 0;
  }
  job.dims = kept;
}

struct Cut {
  int dim;
  Index slices, length;
};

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

// An array that several elements add into. Each slice sums in doubles of its own, and the total is
// rounded once at the end.
struct Sum {
  std::vector<double> partial;
  void* data = nullptr;
  bool wide = false;
  Index size = 0;
  Index pitch = 0;  // between the slices' sums; 0 if they add into different places

  void begin(Array& a, const Job& job, Cut cut) {
    constexpr Index kGap = 16;  // keeps threads off one cache line
    data = a.data;
    wide = a.wide;
    size = numbers(job, a);
    pitch = a.stride[cut.dim] ? 0 : size + kGap;
    partial.resize(size + pitch * (cut.slices - 1));
    a.data = partial.data();
    a.wide = true;
  }

  void end(const Job& job, Cut cut) {
    for (Index s = 1; pitch && s < cut.slices; s++)
      for (Index e = 0; e < size; e++)
        partial[e] += partial[s * pitch + e];
    if (job.divisor != 1)
      for (Index e = 0; e < size; e++)
        partial[e] /= job.divisor;
    if (wide)
      std::copy_n(partial.data(), size, static_cast<double*>(data));
    else
      std::copy_n(partial.data(), size, static_cast<float*>(data));
  }
};

inline void run_job(Job job, Loops* loops, int threads) {
  simplify(job);
  for (int i = kGradient; i < kSlots; i++) {
    Array& a = job.slot[i];
    if (!a.data) continue;
    const bool is_broadcast = numbers(job, a) < count(job) * a.rows * a.columns;
    a.summed = is_broadcast || (job.kind == Job::kMultiply && i == kGradient);
  }
  Index bytes = 0;
  for (const Array& a : job.slot)
    if (a.data) bytes += numbers(job, a) * itemsize(a);
  tune(job, bytes);
  const Cut cut = choose_cut(job);
  Sum sums[kSlots];
  for (int i = 0; i < kSlots; i++)
    if (job.slot[i].data && job.slot[i].summed) sums[i].begin(job.slot[i], job, cut);

  auto run_slice = [&](Index s) {
    Job slice = job;
    slice.shape[cut.dim] = std::min(cut.length, job.shape[cut.dim] - s * cut.length);
    for (int i = 0; i < kSlots; i++) {
      Array& a = slice.slot[i];
      if (!a.data) continue;
      const Index offset = s * (cut.length * a.stride[cut.dim] + sums[i].pitch);
      a.data = static_cast<char*>(a.data) + offset * itemsize(a);
    }
    loops(slice);
  };
  if (cut.slices == 1)
    loops(job);
  else
    parallel_for(cut.slices, threads, run_slice);
  for (Sum& sum : sums)
    sum.end(job, cut);
}

// `motors` is the batch shape of an action's motors, in the job's dimensions.
inline bool is_shared(const Job& job, const Index* motors) {
  Index shared = 1;
  for (int d = job.dims - 1; d >= 0 && motors[d] == 1; d--)
    shared *= job.shape[d];
  return shared >= kMinShared;
}

// Turns the motors into matrices, in doubles, and applies those to the input `element`.
inline void run_shared(const Job& job, const Index* motors, int element, Loops* loops,
                       int threads) {
  Job tabulate = job;
  tabulate.last = kSignatures[job.last].matrix;
  tabulate.wide = true;
  std::copy_n(motors, job.dims, tabulate.shape);
  const Shape shape = kSignatures[tabulate.last].outputs.at[0];
  Array table{nullptr, true, false, shape.rows, shape.columns, shape.columns, 1, {}};
  Index size = shape.rows * shape.columns;
  for (int d = job.dims - 1; d >= 0; d--) {
    table.stride[d] = motors[d] == 1 ? 0 : size;
    size *= motors[d];
  }
  std::vector<double> matrices(size);
  table.data = matrices.data();
  tabulate.slot[element].data = nullptr;
  tabulate.slot[kGradient + element].data = nullptr;
  tabulate.slot[kOutput] = table;

  Job multiply = job;
  multiply.kind = Job::kMultiply;
  for (Array& a : multiply.slot)
    a.data = nullptr;
  multiply.slot[0] = table;
  multiply.slot[1] = job.slot[element];
  multiply.slot[kOutput] = job.slot[kOutput];
  multiply.slot[kGradient + 1] = job.slot[kGradient + element];

  Job forward = tabulate;
  forward.backward = false;
  bool learns = false;
  for (int i = kGradient; i < kSlots; i++) {
    learns |= forward.slot[i].data != nullptr;
    forward.slot[i].data = nullptr;
  }
  // The matrices' gradient is written when they have been read, and so can take their place.
  if (learns) multiply.slot[kGradient] = table;
  run_job(forward, loops, threads);
  run_job(multiply, loops, threads);
  if (learns) run_job(tabulate, loops, threads);
}

// The job's last dimension is that of the joints.
inline void run_tree(Job job, const std::vector<Link>& links, Loops* loops) {
  struct alignas(kCacheLine) Scratch {
    char bytes[kTreeBytes];
  };
  const int along = --job.dims;
  const std::unique_ptr<Scratch[]> scratch(new Scratch[job.shape[along]]);
  const Tree tree{links.data(),
                  Index(links.size()),
                  job.shape[along],
                  job.slot[0].stride[along],
                  job.slot[kOutput].stride[along],
                  scratch.get()};
  job.tree = &tree;
  simplify(job);
  loops(job);
}

}  // namespace
