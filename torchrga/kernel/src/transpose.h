// Transposes between elements in memory, with K numbers each, and one pack for each component.
#pragma once
#include "simd.h"

namespace {

// Shuffles between the 16-byte halves of an AVX2 register are slow, especially on AMD's processors.
// So with AVX2 each half holds separate elements, and only loads and stores cross the halves.
constexpr int kParts = kBytes == 32 ? 2 : 1;

// Shuffles K packs from their order in memory to one pack for each component (Split), or back.
template <class T, int K, bool Split> struct Shuffle {
  using P = Pack<T>;
  static constexpr int W = kLanes<T>;
  static constexpr int V = W / kParts;

  // The source of a lane of pack `out`, as an index into one part of each of the K packs.
  static constexpr int from(int out, int lane) {
    const int position = out * V + lane % V;
    return Split ? lane % V * K + out : position % K * V + position / K;
  }
  // The index that takes a lane from pack `in` if it is there, and else keeps it.
  static constexpr int pick(int out, int in, int lane) {
    const int pack = from(out, lane) / V;
    const int position = lane / V * V + from(out, lane) % V;
    if (pack == in) return W + position;
    return in == 1 && pack == 0 ? position : lane;
  }
  template <int Out, int In, int... L>
  static INLINE P merge(P kept, const P* in, std::integer_sequence<int, L...> lanes) {
    if constexpr (In == K)
      return kept;
    else
      return merge<Out, In + 1>(shuffle<pick(Out, In, L)...>(kept, in[In]), in, lanes);
  }
  template <int Out = 0> static INLINE void run(const P* in, P* out) {
    out[Out] = merge<Out, 1>(in[0], in, std::make_integer_sequence<int, W>{});
    if constexpr (Out + 1 < K) run<Out + 1>(in, out);
  }
};

// In each group of four lanes, a[A] a[B] b[C] b[D]: one instruction on x86.
template <int A, int B, int C, int D, class P> INLINE P mix(P a, P b) {
  if constexpr (sizeof a == 16)
    return shuffle<A, B, C + 4, D + 4>(a, b);
  else
    return shuffle<A, B, C + 8, D + 8, A + 4, B + 4, C + 12, D + 12>(a, b);
}

// Transposes elements of three floats with five or six calls of `mix`, instead of twelve shuffles.
template <bool Split, class P> INLINE void transpose_xyz(const P* in, P* out) {
  if constexpr (Split) {
    const P late_xy = mix<2, 3, 1, 2>(in[1], in[2]);
    const P early_yz = mix<1, 2, 0, 1>(in[0], in[1]);
    out[0] = mix<0, 3, 0, 2>(in[0], late_xy);
    out[1] = mix<0, 2, 1, 3>(early_yz, late_xy);
    out[2] = mix<1, 3, 0, 3>(early_yz, in[2]);
  } else {
    const P xy = mix<0, 2, 0, 2>(in[0], in[1]);
    const P yz = mix<1, 3, 1, 3>(in[1], in[2]);
    const P zx = mix<0, 2, 1, 3>(in[2], in[0]);
    out[0] = mix<0, 2, 0, 2>(xy, zx);
    out[1] = mix<0, 2, 1, 3>(yz, xy);
    out[2] = mix<1, 3, 1, 3>(zx, yz);
  }
}

// An even width K is transposed in two stages, of widths 2 and K / 2, which needs fewer shuffles.
template <class T, int K, bool Split> INLINE void transpose(const Pack<T>* in, Pack<T>* out) {
  constexpr int H = K / 2;
  if constexpr (K == 3 && sizeof(T) == 4 && kBytes <= 32) {
    transpose_xyz<Split>(in, out);
  } else if constexpr (K == 2 || K % 2 == 1) {
    Shuffle<T, K, Split>::run(in, out);
  } else {
    Pack<T> before[2][H], after[2][H];
    UNROLL for (int c = 0; c < H; c++) {
      Pack<T> pair[2] = {in[2 * c], in[2 * c + 1]};
      if (Split) Shuffle<T, 2, true>::run(in + 2 * c, pair);
      before[0][c] = pair[0];
      before[1][c] = pair[1];
    }
    transpose<T, H, Split>(before[0], after[0]);
    transpose<T, H, Split>(before[1], after[1]);
    UNROLL for (int c = 0; c < H; c++) {
      const Pack<T> pair[2] = {after[0][c], after[1][c]};
      out[2 * c] = pair[0];
      out[2 * c + 1] = pair[1];
      if (!Split) Shuffle<T, 2, false>::run(pair, out + 2 * c);
    }
  }
}

template <int K, class T> INLINE void read_packs(const T* from, Pack<T>* packs) {
  Pack<T> raw[K];
  UNROLL for (int c = 0; c < K; c++) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    const float* part = reinterpret_cast<const float*>(from) + 4 * c;
    raw[c] = (Pack<T>)(K == 1 ? _mm256_loadu_ps(part) : _mm256_loadu2_m128(part + 4 * K, part));
#else
    __builtin_memcpy(raw + c, from + c * kLanes<T>, kBytes);
#endif
  }
  transpose<T, K, true>(raw, packs);
}

template <int K, class T> INLINE void write_packs(const Pack<T>* packs, T* to, bool streams) {
  using Part = typename PackOf<T, kBytes / kParts>::type;
  Pack<T> raw[K];
  transpose<T, K, false>(packs, raw);
  Part parts[kParts * K];
  UNROLL for (int c = 0; c < K; c++) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    parts[c] = (Part)_mm256_castps256_ps128((__m256)raw[c]);
    parts[K + c] = (Part)_mm256_extractf128_ps((__m256)raw[c], 1);
#else
    parts[c] = raw[c];
#endif
  }
  constexpr int V = kLanes<T> / kParts;
  if (streams && reinterpret_cast<std::uintptr_t>(to) % sizeof(Part) == 0) {
    UNROLL for (int c = 0; c < kParts * K; c++) stream(to + c * V, parts[c]);
  } else {
    UNROLL for (int c = 0; c < kParts * K; c++)
        __builtin_memcpy(to + c * V, parts + c, sizeof(Part));
  }
}

// Prefetches the K packs that begin `ahead` bytes further on. An invalid address is harmless.
template <int K> INLINE void prefetch(const void* here, int ahead) {
  constexpr int kLine = 64;
  UNROLL for (int byte = 0; byte < K * kBytes; byte += kLine) __builtin_prefetch(
      reinterpret_cast<void*>(reinterpret_cast<std::uintptr_t>(here) + ahead + byte));
}

}  // namespace
