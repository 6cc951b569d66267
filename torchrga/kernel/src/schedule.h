// Turns one call into jobs, and spreads each job over threads.
// How a job is cut depends on its shape alone, so no result depends on the number of threads.
#pragma once
#include <algorithm>
#include <memory>
#include <optional>
#include <vector>

#include "job.h"
#include "machine.h"
#include "threads.h"

namespace {

constexpr Index kMaxSlices = 64;
constexpr Index kMinShared = 32;  // with this many elements for each motor, a matrix is faster
constexpr Index kGrain = 2048;    // the fewest elements that are worth waking a thread for

// A multiplication takes less time for an element than other jobs, and a model's point less still.
inline Index grain(const Job& job) {
  if (job.model >= 0) return 8 * kGrain;
  return job.kind == Job::kMultiply ? 2 * kGrain : kGrain;
}

inline Index itemsize(const Array& a) { return a.is_64_bit ? sizeof(double) : sizeof(float); }

inline Index count(const Job& job) {
  Index n = 1;
  for (int d = 0; d < job.dims; d++)
    n *= job.shape[d];
  return n;
}

// The elements of a job, or the points of all their models.
inline Index work(const Job& job) {
  return count(job) * (job.model < 0 ? 1 : job.slot[job.model].rows);
}

// The count of distinct numbers in an array. A broadcast dimension, with stride 0, adds none.
inline Index numbers(const Job& job, const Array& a) {
  Index n = a.rows * a.columns;
  for (int d = 0; d < job.dims; d++)
    n *= a.stride[d] ? job.shape[d] : 1;
  return n;
}

// Drops dimensions of size 1, and merges neighbours that are contiguous in every array.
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
      if (a.data) a.stride[0] = 0;
  }
  job.dims = kept;
}

struct Cut {
  int dim;
  Index slices, length;
};

// Chooses the dimension along which the job is sliced. A gradient that is broadcast along it needs
// a partial sum for each slice, and those sums must stay small compared with the data. An outer
// dimension is preferred, since it leaves the rows whole.
inline Cut choose_cut(const Job& job) {
  Cut best{0, 1, job.shape[0]};
  const Index n = work(job);
  for (int d = 0; d < job.dims; d++) {
    Index shared = 1;
    for (const Array& a : job.slot)
      if (a.data && a.summed && a.stride[d] == 0) shared += numbers(job, a);
    Index slices = std::min({n / grain(job), kMaxSlices, job.shape[d], n / (4 * shared)});
    if (slices < 2 * best.slices) continue;
    Index length = (job.shape[d] + slices - 1) / slices;
    if (d == job.dims - 1 && job.model < 0) length = (length + 15) / 16 * 16;  // whole packs
    best = {d, (job.shape[d] + length - 1) / length, length};
  }
  return best;
}

// An array that several elements add into. Each slice sums in doubles of its own, and the total is
// rounded once at the end.
struct Sum {
  std::vector<double> partial;
  void* data;
  bool is_64_bit;
  Index size;
  Index pitch;  // the distance between the slices' sums, or 0 if they do not overlap

  Sum(Array& a, const Job& job, Cut cut) {
    constexpr Index kGap = 16;  // keeps threads off one cache line
    data = a.data;
    is_64_bit = a.is_64_bit;
    size = numbers(job, a);
    pitch = a.stride[cut.dim] ? 0 : size + kGap;
    partial.resize(size + pitch * (cut.slices - 1));
    a.data = partial.data();
    a.is_64_bit = true;
  }

  void end(const Job& job, Cut cut) {
    for (Index s = 1; pitch && s < cut.slices; s++)
      for (Index e = 0; e < size; e++)
        partial[e] += partial[s * pitch + e];
    if (job.divisor != 1)
      for (Index e = 0; e < size; e++)
        partial[e] /= job.divisor;
    if (is_64_bit)
      std::copy_n(partial.data(), size, static_cast<double*>(data));
    else
      std::copy_n(partial.data(), size, static_cast<float*>(data));
  }
};

inline void run_job(const Job& given, Loops* loops, int threads) {
  Job job(given, kSlots);
  simplify(job);
  for (int i = kGradient; i < kSlots; i++) {
    Array& a = job.slot[i];
    if (!a.data) continue;
    const bool is_broadcast = numbers(job, a) < count(job) * a.rows * a.columns;
    // A matrix and a table get their gradients term by term, even from a single element.
    const bool adds_terms = job.kind == Job::kMultiply || job.kind == Job::kGather;
    a.summed = is_broadcast || (adds_terms && i == kGradient);
  }
  Index bytes = 0;
  for (const Array& a : job.slot)
    if (a.data) bytes += numbers(job, a) * itemsize(a);
  tune(job, bytes);
  const Cut cut = choose_cut(job);
  std::vector<Sum> sums;
  Index pitch[kSlots] = {};
  for (int i = kOutput; i < kSlots; i++)
    if (job.slot[i].data && job.slot[i].summed)
      pitch[i] = sums.emplace_back(job.slot[i], job, cut).pitch;

  auto run_slice = [&](Index s) {
    Job slice(job, kSlots);
    slice.shape[cut.dim] = std::min(cut.length, job.shape[cut.dim] - s * cut.length);
    for (int i = 0; i < kSlots; i++) {
      Array& a = slice.slot[i];
      if (!a.data) continue;
      const Index offset = s * (cut.length * a.stride[cut.dim] + pitch[i]);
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

// One matrix for each motor of an action, in doubles. A backward job overwrites the matrices with
// their gradients.
struct Matrices {
  std::vector<double> numbers;
  Array array;

  Matrices(Shape shape, const Index* motors, int dims)
      : array{nullptr, true, false, shape.rows, shape.columns, shape.columns, 1, {}} {
    Index size = shape.rows * shape.columns;
    for (int d = dims - 1; d >= 0; d--) {
      array.stride[d] = motors[d] == 1 ? 0 : size;
      size *= motors[d];
    }
    numbers.resize(size);
    array.data = numbers.data();
  }

  // An affine matrix has one more row than columns. That row is the translation.
  void clear_translations() {
    const std::size_t linear = array.columns * array.columns;
    const std::size_t whole = array.rows * array.columns;
    for (std::size_t at = 0; at < numbers.size(); at += whole)
      std::fill_n(numbers.data() + at + linear, whole - linear, 0.0);
  }
};

// Turns the motors into matrices M, and applies those to the input `element`: y = x M. For a
// tangent program the result is dy = x dM + dx M, with no translation in the second term.
inline void run_shared(const Job& job, const Index* motors, int element, Loops* loops,
                       int threads) {
  const bool is_tangent = kSignatures[job.last].is_tangent;
  const Array& result = job.slot[kOutput + is_tangent];
  bool needs_gradient = false;
  for (int i = 0; i < element; i++)
    needs_gradient |= job.slot[kGradient + i].data != nullptr;

  Job tabulate(job, element);
  tabulate.last = kSignatures[job.last].matrix;
  tabulate.is_64_bit = true;
  tabulate.backward = false;
  std::copy_n(motors, job.dims, tabulate.shape);
  const Shape shape = kSignatures[tabulate.last].outputs.at[0];
  Matrices matrices(shape, motors, job.dims);
  std::optional<Matrices> tangents;
  tabulate.slot[kOutput] = matrices.array;
  if (is_tangent) tabulate.slot[kOutput + 1] = tangents.emplace(shape, motors, job.dims).array;
  run_job(tabulate, loops, threads);

  auto multiply = [&](const Matrices& by, int input, bool adds) {
    if (job.backward && !needs_gradient && !job.slot[kGradient + input].data) return;
    Job product(job, 0);
    product.kind = Job::kMultiply;
    product.slot[0] = by.array;
    product.slot[1] = job.slot[input];
    if (adds && !job.backward) product.slot[2] = result;
    product.slot[kOutput] = result;
    if (needs_gradient) product.slot[kGradient] = by.array;
    product.slot[kGradient + 1] = job.slot[kGradient + input];
    run_job(product, loops, threads);
  };
  multiply(is_tangent ? *tangents : matrices, element, false);
  if (is_tangent && job.slot[element + 1].data) {
    matrices.clear_translations();
    multiply(matrices, element + 1, true);
    matrices.clear_translations();  // a backward job has stored the matrices' gradients there
  } else if (is_tangent) {
    tabulate.slot[kOutput].data = nullptr;  // without dx, the gradient of M is zero
  }

  if (!needs_gradient) return;
  tabulate.backward = true;
  std::copy_n(job.slot + kGradient, element, tabulate.slot + kGradient);
  run_job(tabulate, loops, threads);
}

// The job's last dimension is that of the joints.
inline void run_tree(const Job& given, const std::vector<Link>& links, Loops* loops) {
  Job job(given, kSlots);
  const int along = --job.dims;
  const Index joints = job.shape[along];
  const Index size = itemsize(job.slot[0]);
  const Index lanes = std::min(count(job), kRowBytes / size);
  const std::unique_ptr<char[]> scratch(new char[joints * 2 * kMotor * lanes * size]);
  const Tree tree{links.data(),  joints, job.slot[0].stride[along], job.slot[kOutput].stride[along],
                  scratch.get(), lanes};
  job.tree = &tree;
  simplify(job);
  loops(job);
}

}  // namespace
