// Computes a program's first input as a weighted sum of a table's rows, and backpropagates through
// that sum. This is `gather` of formulas/skinning.py, written by hand since it is bound by memory.
#pragma once
#include "block.h"

namespace {

// One row of a table, in the widest vectors that fit it. Width is 8 or 12.
template <class U, int Width> struct TableRow {
  using Head = typename PackOf<U, 8 * sizeof(U)>::type;
  using Tail = typename PackOf<U, 4 * sizeof(U)>::type;
  Head head = {};
  Tail tail = {};  // stays 0 in a row of 8

  TableRow() = default;
  INLINE explicit TableRow(const U* from) {
    __builtin_memcpy(&head, from, sizeof head);
    if (Width > 8) __builtin_memcpy(&tail, from + 8, sizeof tail);
  }
  INLINE void store(U* to) const {
    __builtin_memcpy(to, &head, sizeof head);
    if (Width > 8) __builtin_memcpy(to + 8, &tail, sizeof tail);
  }
  INLINE void add(U weight, const TableRow& other) {
    head += weight * other.head;
    if (Width > 8) tail += weight * other.tail;
  }
  INLINE U dot(const TableRow& other) const {
    const Head products = head * other.head;
    Tail halves[2];
    __builtin_memcpy(halves, &products, sizeof products);
    const Tail sum = halves[0] + halves[1] + tail * other.tail;
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
  }
  INLINE TableRow<double, Width> widened() const {
    using Wide = TableRow<double, Width>;
    Wide wide;
    wide.head = __builtin_convertvector(head, typename Wide::Head);
    wide.tail = __builtin_convertvector(tail, typename Wide::Tail);
    return wide;
  }
};

template <class T, int Width> class Gather {
  static constexpr int W = kLanes<T>;
  static constexpr int kFull = Block<T>::kFull;
  using Numbers = TableRow<T, Width>;

  const Job& job;
  const Block<T>& block;
  // Where each element of the block has its table, its indices and its weights.
  const T* tables[kFull];
  const Index* indices[kFull];
  const T* weights[kFull];
  T dense[kFull * Width];  // each element's sum, or the sum's gradient
  T totals[kFull] = {};    // each element's total weight, or the total's gradient

  // Calls f(e, each_term) for each element e. each_term(g) calls g(k, row, weight) for each term k.
  // An index outside the table is reported, and the first row is used in its place.
  template <class F> INLINE void each_element(F f) const {
    const Index index_step = job.slot[kIndex].step;
    const Index weight_step = job.slot[kWeights].step;
    const std::uint64_t rows = job.slot[kTable].rows;
    const int size = block.size;
    auto sweep = [&](const int terms) INLINED {
      for (int e = 0; e < size; e++) {
        const Index* index = indices[e];
        const T* weight = weights[e];
        f(e, [&](auto g) INLINED {
          _Pragma("GCC unroll 4") for (int k = 0; k < terms; k++) {
            Index row = index[k * index_step];
            if (__builtin_expect(std::uint64_t(row) >= rows, 0)) {
              job.out_of_range->store(true, std::memory_order_relaxed);
              row = 0;
            }
            g(k, row, weight[k * weight_step]);
          }
        });
      }
    };
    // Most meshes have four joints for each vertex. A loop of known length has no overhead.
    const int terms = job.slot[kIndex].columns;
    terms == 4 ? sweep(4) : sweep(terms);
  }

  NOINLINE void add_to_the_table(const Array& gradient) {
    double* sums[kFull];
    block.locate(gradient, sums);
    each_element([&](int e, auto each_term) INLINED {
      const auto upstream = Numbers(dense + e * Width).widened();
      double* const table = sums[e];
      each_term([&](int, Index row, double weight) INLINED {
        TableRow<double, Width> sum(table + row * Width);
        sum.add(weight, upstream);
        sum.store(table + row * Width);
      });
    });
  }

  // U is double where several elements add into one weight's gradient.
  template <class U> NOINLINE void store_for_the_weights(const Array& gradient) {
    U* addresses[kFull];
    block.locate(gradient, addresses);
    const Index row_step = job.slot[kTable].row_step;
    const bool summed = gradient.summed;
    each_element([&](int e, auto each_term) INLINED {
      const Numbers upstream(dense + e * Width);
      each_term([&](int k, Index row, T) INLINED {
        const T dot = Numbers(tables[e] + row * row_step).dot(upstream) + totals[e];
        addresses[e][k] = summed ? addresses[e][k] + dot : dot;
      });
    });
  }

 public:
  Gather(const Job& job, const Block<T>& block) : job(job), block(block) {}

  // Fills a row for each component of the present block's sums, and then any row of totals.
  NOINLINE void forward(Row<T>* rows) {
    block.locate(job.slot[kTable], tables);
    block.locate(job.slot[kIndex], indices);
    block.locate(job.slot[kWeights], weights);
    const Index row_step = job.slot[kTable].row_step;
    const bool has_totals = job.totals;
    each_element([&](int e, auto each_term) INLINED {
      Numbers sum;
      T total = 0;
      const T* const table = tables[e];
      each_term([&](int, Index row, T weight) INLINED {
        sum.add(weight, Numbers(table + row * row_step));
        total += weight;
      });
      sum.store(dense + e * Width);
      if (has_totals) totals[e] = total;
    });
    if (has_totals) __builtin_memcpy(rows[Width], totals, sizeof totals);
    block.template split<Width>(dense, rows);
  }

  // Follows `forward` on the same block. `rows` holds the gradients of the sums.
  NOINLINE void backward(const Row<T>* rows) {
    for (int p = 0; p < block.packs(); p++) {
      Pack<T> components[Width];
      UNROLL for (int c = 0; c < Width; c++) components[c] = rows[c][p];
      write_packs<Width>(components, dense + p * W * Width, false);
    }
    if (job.totals) __builtin_memcpy(totals, rows[Width], block.size * sizeof(T));
    const Array& of_table = job.slot[kGradient + kTable];
    const Array& of_weights = job.slot[kGradient + kWeights];
    if (of_table.data) add_to_the_table(of_table);
    if (of_weights.data && of_weights.summed)
      store_for_the_weights<double>(of_weights);
    else if (of_weights.data)
      store_for_the_weights<T>(of_weights);
  }
};

// Stands in for a Gather in a job that has none.
template <class T> struct NoGather {
  NoGather(const Job&, const Block<T>&) {}
  void forward(Row<T>*) {}
  void backward(const Row<T>*) {}
};

}  // namespace
