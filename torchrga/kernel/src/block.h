// Iterates over a job one block of elements at a time. It transposes elements with any strides into
// rows of packs, one row for each component, and back.
#pragma once
#include "job.h"
#include "simd.h"
#include "transpose.h"

namespace {

// One component of every element of a block.
constexpr int kPacks = kRowBytes / kBytes;
template <class T> using Row = Pack<T>[kPacks];
template <class T> using Masks = decltype(Pack<T>{} < Pack<T>{})[kPacks];

template <class T> INLINE T* lanes_of(Row<T>& row) { return reinterpret_cast<T*>(row); }

// Calls f with the width as a compile-time constant, if shuffles are faster than scalar moves for
// that width. Returns whether it did.
template <class F> INLINE bool with_width(int width, F f) {
  switch (width) {
    case 1:
      f(std::integral_constant<int, 1>{});
      return true;
    case 3:
      f(std::integral_constant<int, 3>{});
      return true;
    case 4:
      f(std::integral_constant<int, 4>{});
      return true;
    case 6:
      f(std::integral_constant<int, 6>{});
      return true;
    case 8:
      f(std::integral_constant<int, 8>{});
      return true;
    case 9:
      f(std::integral_constant<int, 9>{});
      return true;
    case 12:
      f(std::integral_constant<int, 12>{});
      return true;
    case 16:
      f(std::integral_constant<int, 16>{});
      return true;
    default:
      return false;
  }
}

template <class T> class Block {
  using P = Pack<T>;
  static constexpr int W = kLanes<T>;

 public:
  static constexpr int kFull = kPacks * W;
  Index size = 0;  // elements

  explicit Block(const Job& job) : job(job), last(job.dims - 1) {
    for (int d = 0; d <= last; d++)
      left *= job.shape[d];
  }
  bool done() const { return left == 0; }
  int packs() const { return (size + W - 1) / W; }
  Index left_in_row() const { return job.shape[last] - index[last]; }
  bool starts_row() const { return index[last] == 0; }

  // A block may continue into the following rows, so that short rows also fill the lanes.
  void take(Index most) { size = left < most ? left : most; }

  void next() {
    left -= size;
    index[last] += size;
    for (int d = last; d > 0 && index[d] >= job.shape[d]; d--) {
      index[d - 1] += index[d] / job.shape[d];
      index[d] %= job.shape[d];
    }
  }

  Index offset(const Array& a) const {
    Index sum = 0;
    for (int d = 0; d <= last; d++)
      sum += index[d] * a.stride[d];
    return sum;
  }

  bool repeats(const Array& a) const { return a.stride[last] == 0; }

  // Whether one element's numbers are contiguous, and have the block's type.
  bool is_compact(const Array& a) const {
    const bool in_order = a.step == 1 && (a.rows == 1 || a.row_step == a.columns);
    return in_order && a.is_64_bit == (sizeof(T) == 8) && !a.summed;
  }

  // Whether a whole row's numbers are contiguous, and have the block's type.
  bool is_dense(const Array& a) const {
    return is_compact(a) && a.stride[last] == a.rows * a.columns;
  }

  // Fills a row for each component. Lanes past the last element are 0.
  NOINLINE void load(const Array& a, Row<T>* rows) const {
    if (is_scattered(a) && load_scattered(a, rows)) return;
    if (size % W)
      for (int c = 0; c < a.rows * a.columns; c++)
        rows[c][size / W] = P{};
    each_run(a, [&](auto* from, int first, int count) {
      const int whole = first % W ? 0 : count / W;
      const int moved = whole ? W * load_packs(a, from, rows, first / W, whole) : 0;
      each_number(a, from, rows, first, moved, count, [](auto& there, T& here) { here = there; });
    });
  }

  NOINLINE void store(const Array& a, Row<T>* rows) const {
    if (!a.data) return;
    each_run(a, [&](auto* to, int first, int count) {
      if (a.summed) {
        each_number(a, to, rows, first, 0, count, [](auto& there, T& here) { there += here; });
        return;
      }
      const int whole = first % W ? 0 : count / W;
      const int moved = whole ? W * store_packs(a, to, rows, first / W, whole) : 0;
      each_number(a, to, rows, first, moved, count, [](auto& there, T& here) { there = here; });
    });
  }

  // Finds the first number of each element of the block.
  template <class U> NOINLINE void locate(const Array& a, U** elements) const {
    const Index stride = a.stride[last];
    each_run(a, static_cast<U*>(a.data), [&](U* from, int first, int count) {
      _Pragma("GCC unroll 8") for (int e = 0; e < count; e++) elements[first + e] =
          from + e * stride;
    });
  }

  // Fills rows from contiguous elements of K numbers. `dense` must have room for a full block.
  template <int K> INLINE void split(T* dense, Row<T>* rows) const {
    if (size % W) __builtin_memset(dense + size * K, 0, (W - size % W) * K * sizeof(T));
    for (int p = 0; p < packs(); p++) {
      P components[K];
      read_packs<K>(dense + p * W * K, components);
      UNROLL for (int c = 0; c < K; c++) rows[c][p] = components[c];
    }
  }

 private:
  const Job& job;
  const int last;
  Index left = 1;
  Index index[kMaxDims] = {};

  // Whether the elements are equally far apart, from one row into the next too.
  bool is_even(const Array& a) const {
    bool even = true;
    for (int d = 0; d < last; d++)
      even &= a.stride[d] == a.stride[d + 1] * job.shape[d + 1];
    return even;
  }

  // Whether the block's elements are compact, but do not form one dense or repeated run.
  bool is_scattered(const Array& a) const {
    if (size < W || !is_compact(a)) return false;
    return !(is_dense(a) || repeats(a)) || (size > left_in_row() && !is_even(a));
  }

  // Copies whole elements into a contiguous buffer, and then transposes them by shuffles. The short
  // rows of a Jacobian, with an input repeated along each, would otherwise be moved number by
  // number.
  NOINLINE bool load_scattered(const Array& a, Row<T>* rows) const {
    const T* elements[kFull];
    locate(a, elements);
    return with_width(a.rows * a.columns, [&](auto width) {
      constexpr int K = width;
      T dense[kFull * K];
      for (int e = 0; e < size; e++)
        __builtin_memcpy(dense + e * K, elements[e], K * sizeof(T));
      split<K>(dense, rows);
    });
  }

  // Calls f(first number, first lane, elements) for each evenly spaced run of the block.
  template <class F> INLINE void each_run(const Array& a, F f) const {
    a.is_64_bit ? each_run(a, static_cast<double*>(a.data), f)
                : each_run(a, static_cast<float*>(a.data), f);
  }

  template <class U, class F> INLINE void each_run(const Array& a, U* data, F f) const {
    const bool even = is_even(a);
    Index at[kMaxDims];
    for (int d = 0; d <= last; d++)
      at[d] = index[d];
    Index position = offset(a);
    for (int lane = 0; lane < size;) {
      const Index in_row = job.shape[last] - at[last];
      const int count = even || size - lane < in_row ? size - lane : in_row;
      f(data + position, lane, count);
      lane += count;
      position -= at[last] * a.stride[last];
      at[last] = 0;
      for (int d = last - 1; d >= 0; d--) {
        position += a.stride[d];
        if (++at[d] < job.shape[d]) break;
        position -= at[d] * a.stride[d];
        at[d] = 0;
      }
    }
  }

  // Moves one number at a time, which works for any layout.
  template <class U, class F> INLINE void each_number(const Array& a, U* data, Row<T>* rows,
                                                      int first, int from, int count, F f) const {
    const Index step = a.step;
    const int columns = a.columns;
    for (int e = from; e < count; e++) {
      Row<T>* row = rows;
      for (int r = 0; r < a.rows; r++) {
        U* number = data + e * a.stride[last] + r * a.row_step;
        for (int c = 0; c < columns; c++)
          f(number[c * step], lanes_of<T>(*row++)[first + e]);
      }
    }
  }

  // load_packs and store_packs return how many packs they have moved, which is all or none.
  template <class U>
  INLINE int load_packs(const Array& a, const U* from, Row<T>* rows, int first, int count) const {
    if (repeats(a)) {
      for (int r = 0; r < a.rows; r++)
        for (int c = 0; c < a.columns; c++) {
          const P same = splat<T>(from[r * a.row_step + c * a.step]);
          for (int p = first; p < first + count; p++)
            rows[r * a.columns + c][p] = same;
        }
      return count;
    }
    if constexpr (std::is_same_v<T, U>) {
      const int ahead = job.ahead;
      auto split = [&](auto width) {
        constexpr int K = width;
        for (int p = first; p < first + count; p++, from += K * W) {
          P packs[K];
          prefetch<K>(from, ahead);
          read_packs<K>(from, packs);
          UNROLL for (int c = 0; c < K; c++) rows[c][p] = packs[c];
        }
      };
      if (is_dense(a) && with_width(a.rows * a.columns, split)) return count;
    }
    return 0;
  }

  template <class U>
  INLINE int store_packs(const Array& a, U* to, Row<T>* rows, int first, int count) const {
    if constexpr (std::is_same_v<T, U>) {
      const int ahead = job.ahead;
      auto merge = [&](auto width) {
        constexpr int K = width;
        for (int p = first; p < first + count; p++, to += K * W) {
          P packs[K];
          UNROLL for (int c = 0; c < K; c++) packs[c] = rows[c][p];
          prefetch<K>(to, ahead);
          write_packs<K>(packs, to, false);
        }
      };
      if (is_dense(a) && with_width(a.rows * a.columns, merge)) return count;
    }
    return 0;
  }
};

}  // namespace
