// Runs a program on each point of one model, and reduces the results without storing them.
#pragma once
#include <limits>

#include "functions.h"

namespace {

// The program's inputs are `shared` numbers that all points have in common, and then the point.
template <class T> class Model {
  static constexpr int W = kLanes<T>;

 public:
  Model(const Job& job, const Functions<T>& program, int shared)
      : program(program), shared(shared), whole(job.slot[job.model]) {
    along.dims = 1;
    points = {nullptr, whole.is_64_bit, false, 1, 3, 0, whole.step, {whole.row_step}};
  }

  // Selects a model, and takes the shared numbers from one lane of `rows`.
  void start(T* model, Row<T>* rows, int lane) {
    points.data = model;
    for (int c = 0; c < shared; c++) {
      const Pack<T> same = splat<T>(lanes_of<T>(rows[c])[lane]);
      for (int p = 0; p < kPacks; p++)
        in[c][p] = same;
    }
  }

  T mean() {
    double sum = 0;
    each_block([&](int size, int packs) INLINED {
      pad(values, size, 0);
      sum += total_of(values, packs);
    });
    return sum / whole.rows;
  }

  // Writes the gradient of `mean` by the shared numbers into one lane of `rows`.
  void differentiate_mean(T upstream, Row<T>* rows, int lane) {
    double sums[kMostShared] = {};
    Row<T> gradients[kMostShared + 3];
    each_block([&](int size, int packs) INLINED {
      for (int p = 0; p < packs; p++)
        values[p] = splat<T>(upstream);
      pad(values, size, 0);
      program.backward(in, tape, &values, gradients, packs);
      for (int c = 0; c < shared; c++)
        sums[c] += total_of(gradients[c], packs);
    });
    for (int c = 0; c < shared; c++)
      lanes_of<T>(rows[c])[lane] = sums[c] / whole.rows;
  }

  // The index of the first point with the largest value. No value is NaN.
  T search() {
    constexpr T kLowest = -std::numeric_limits<T>::infinity();
    T best = kLowest;
    Index found = 0;
    Index done = 0;
    each_block([&](int size, int packs) INLINED {
      done += size;
      pad(values, size, kLowest);
      Pack<T> top = values[0];
      for (int p = 1; p < packs; p++)
        top = larger(top, values[p]);
      if (!any(top > best)) return;
      for (int i = 0; i < W; i++)
        best = larger(best, T(top[i]));
      int at = 0;
      while (!any(values[at / W] == best))
        at += W;
      while (lanes_of<T>(values)[at] != best)
        at++;
      found = done - size + at;
    });
    return found;
  }

 private:
  const Functions<T>& program;
  const int shared;
  const Array& whole;  // all models, each as one element with a row for each point
  Job along;           // only its shape is used, which is the number of points that are left
  Array points;
  Row<T> in[kMostShared + 3], values, tape[kLongestTape];

  template <class F> INLINE void each_block(F reduce) {
    // Whole blocks of contiguous points skip the general loader, which takes as long as the
    // program.
    T* const model = static_cast<T*>(points.data);
    const bool is_dense = whole.step == 1 && whole.row_step == 3;
    Index done = 0;
    for (; is_dense && done + Block<T>::kFull <= whole.rows; done += Block<T>::kFull) {
      UNROLL for (int p = 0; p < kPacks; p++) {
        Pack<T> xyz[3];
        read_packs<3>(model + 3 * (done + p * W), xyz);
        UNROLL for (int c = 0; c < 3; c++) in[shared + c][p] = xyz[c];
      }
      program.forward(in, &values, tape, false, kPacks);
      reduce(Block<T>::kFull, kPacks);
    }
    points.data = model + 3 * done;
    along.shape[0] = whole.rows - done;
    for (Block<T> block(along); !block.done(); block.next()) {
      block.take(block.kFull);
      block.load(points, in + shared);
      program.forward(in, &values, tape, false, block.packs());
      reduce(block.size, block.packs());
    }
  }

  // Fills the lanes after the last point.
  static INLINE void pad(Row<T>& row, int size, T value) {
    for (int lane = size; lane % W; lane++)
      lanes_of<T>(row)[lane] = value;
  }

  static INLINE double total_of(const Row<T>& row, int packs) {
    Pack<T> sum = row[0];
    for (int p = 1; p < packs; p++)
      sum += row[p];
    return total(sum);
  }
};

}  // namespace
