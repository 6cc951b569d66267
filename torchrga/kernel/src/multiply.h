// Applies one matrix to each row of elements. This is written by hand since it is bound by memory:
// the matrix stays in registers, and no element passes through a block.
#pragma once
#include "block.h"

namespace {

// Row j of a K by N matrix is the image of the basis element j. With K = N + 1, the last row is
// that of the origin. `Used` has a bit for each entry that is not always 0.
template <class T, int K, int N, std::uint64_t Used, bool Backward> struct Multiplier {
  using P = Pack<T>;
  P matrix[K * N];
  P outer[K * N] = {};  // backward: the sum of the elements' outer products with their gradients

  INLINE void apply(const P* x, const P* upstream, P* out) {
    // Adding to -0 changes no number, so the compiler leaves the first addition out.
    UNROLL for (int c = 0; c < N; c++) out[c] = splat<T>(-0.0);
    UNROLL for (int e = K * N - 1; e >= 0; e--) {
      const int j = e / N;
      const int i = e % N;
      if (!(Used >> e & 1)) continue;
      if (Backward && j < N) out[j] += matrix[e] * upstream[i];
      if (Backward)
        outer[e] += j < N ? upstream[i] * x[j] : upstream[i];
      else
        out[i] += j < N ? matrix[e] * x[j] : matrix[e];
    }
  }

  // The forward pass over contiguous elements. It is a separate function, so that its loop has no
  // branch and spills few registers.
  template <bool Streams> NOINLINE void sweep(const T* from, T* to, Index count, int ahead) const {
    Multiplier own = *this;
    const T* const end = from + count * N;
    while (from < end) {
      P x[N], out[N];
      prefetch<N>(from, ahead);
      read_packs<N>(from, x);
      own.apply(x, nullptr, out);
      if (!Streams) prefetch<N>(to, ahead);
      write_packs<N>(out, to, Streams);
      from += N * kLanes<T>;
      to += N * kLanes<T>;
    }
  }
};

// Sums accumulate in the lanes for this many packs, and are then added to doubles.
constexpr int kBriefSum = 64;

template <class T, int K, int N, std::uint64_t Used, bool Backward> void multiply(const Job& job) {
  using P = Pack<T>;
  constexpr int W = kLanes<T>;
  const Array& matrices = job.slot[0];
  const Array& elements = job.slot[1];
  const Array& upstream = job.slot[Backward ? kOutput : 2];  // in a forward pass, a term to add
  const bool has_upstream = Backward || upstream.data;
  const Array& sums = job.slot[kGradient];
  const Array& result = job.slot[Backward ? kGradient + 1 : kOutput];
  const bool streams = job.streams;
  const int ahead = job.ahead;

  Block<T> block(job);
  auto is_plain = [&](const Array& a) { return block.is_dense(a) || block.repeats(a); };
  const bool plain = is_plain(elements) && (!has_upstream || is_plain(upstream)) &&
                     (!result.data || block.is_dense(result));
  auto start = [&](const Array& a) {
    return a.data && block.is_dense(a) ? static_cast<T*>(a.data) + block.offset(a) : nullptr;
  };

  Row<T> x_rows[N], upstream_rows[N], out_rows[N];
  P x[N] = {};
  P dy[N] = {};
  P out[N];
  auto load_rows = [&] {
    block.load(elements, x_rows);
    if (has_upstream) block.load(upstream, upstream_rows);
  };
  auto pick = [&](int p) {
    UNROLL for (int c = 0; c < N; c++) x[c] = x_rows[c][p];
    if (has_upstream) UNROLL for (int c = 0; c < N; c++) dy[c] = upstream_rows[c][p];
  };
  auto apply = [&](auto& multiplier) INLINED {
    multiplier.apply(x, dy, out);
    if (!Backward && has_upstream) UNROLL for (int c = 0; c < N; c++) out[c] += dy[c];
  };

  while (!block.done()) {
    Multiplier<T, K, N, Used, Backward> multiplier;
    const double* table = static_cast<const double*>(matrices.data) + block.offset(matrices);
    UNROLL for (int e = 0; e < K * N; e++) multiplier.matrix[e] = splat<T>(table[e]);
    double* sum = sums.data ? static_cast<double*>(sums.data) + block.offset(sums) : nullptr;

    Index rest = block.left_in_row();
    if (Backward && rest > kBriefSum * W) rest = kBriefSum * W;
    if (plain && rest >= W) {
      const T* xs = start(elements);
      const T* dys = start(upstream);
      T* outs = start(result);
      if (!xs || (has_upstream && !dys)) {  // that array is broadcast along the row
        block.take(W);
        load_rows();
        pick(0);
      }
      block.take(rest / W * W);
      const bool lean = !has_upstream && xs;
      if constexpr (!Backward) {
        const bool aligned = reinterpret_cast<std::uintptr_t>(outs) % (kBytes / kParts) == 0;
        if (lean && streams && aligned)
          multiplier.template sweep<true>(xs, outs, block.size, ahead);
        else if (lean)
          multiplier.template sweep<false>(xs, outs, block.size, ahead);
      }
      for (Index at = 0, end = block.size * N; at < end && !lean; at += N * W) {
        if (xs) prefetch<N>(xs + at, ahead);
        if (xs) read_packs<N>(xs + at, x);
        if (dys) prefetch<N>(dys + at, ahead);
        if (dys) read_packs<N>(dys + at, dy);
        apply(multiplier);
        if (outs && !streams) prefetch<N>(outs + at, ahead);
        if (outs) write_packs<N>(out, outs + at, streams);
      }
      rest -= block.size;
      block.next();
    }
    while (rest > 0) {
      block.take(rest < block.kFull ? rest : block.kFull);
      load_rows();
      for (int p = 0; p < block.packs(); p++) {
        pick(p);
        apply(multiplier);
        UNROLL for (int c = 0; c < N; c++) out_rows[c][p] = out[c];
      }
      block.store(result, out_rows);
      rest -= block.size;
      block.next();
    }
    if (Backward && sum) {
      UNROLL for (int e = 0; e < K * N; e++) if (Used >> e & 1) sum[e] +=
          total(multiplier.outer[e]);
    }
  }
  if (streams) end_stream();
}

}  // namespace
