// A pack is a SIMD vector as wide as the target's registers. This header defines packs, and the
// arithmetic that their operators lack. With explicit packs, the formulas are vectorised whatever
// the compiler's vectoriser can do.
#pragma once
#include <cstdint>
#include <type_traits>
#include <utility>
#ifdef __SSE2__
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))  // for a lambda
#define NOINLINE __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 36")

// Internal linkage: code built for one instruction set must never be shared with another.
namespace {

#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX2__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif

// A non-temporal store of 16 or 64 aligned bytes. Other threads see it after `end_stream`.
template <class P> INLINE void stream(void* to, P x) {
#if defined(__AVX512F__)
  _mm512_stream_ps(static_cast<float*>(to), (__m512)x);
#elif defined(__SSE2__)
  _mm_stream_ps(static_cast<float*>(to), (__m128)x);
#else
  __builtin_memcpy(to, &x, sizeof x);
#endif
}
INLINE void end_stream() {
#ifdef __SSE2__
  _mm_sfence();
#endif
}

template <class T, int Bytes> struct PackOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T> using Pack = typename PackOf<T, kBytes>::type;
template <class T> constexpr int kLanes = kBytes / sizeof(T);

template <class T> INLINE Pack<T> splat(T x) { return x - Pack<T>{}; }
template <class P> INLINE P larger(P a, P b) { return a > b ? a : b; }

// The same number, which the compiler cannot fuse into the next addition.
template <class P> INLINE P rounded(P x) {
#ifdef __SSE2__
  asm("" : "+v"(x));
#else
  asm("" : "+m"(x));
#endif
  return x;
}

template <class P> INLINE P magnitude(P x) {
  using Bits = decltype(x < x);
  return (P)((Bits)x & ~(Bits)(-P{}));
}

#if defined(__AVX512F__)
INLINE Pack<float> root(Pack<float> x) { return _mm512_maskz_sqrt_ps(-1, x); }
INLINE Pack<double> root(Pack<double> x) { return _mm512_maskz_sqrt_pd(-1, x); }
template <class M> INLINE bool any(M mask) { return _mm512_movepi32_mask((__m512i)mask); }
#elif defined(__AVX2__)
INLINE Pack<float> root(Pack<float> x) { return _mm256_sqrt_ps(x); }
INLINE Pack<double> root(Pack<double> x) { return _mm256_sqrt_pd(x); }
template <class M> INLINE bool any(M mask) { return _mm256_movemask_ps((__m256)mask); }
#else
template <class P> INLINE P root(P x) {
  UNROLL for (unsigned i = 0; i < sizeof x / sizeof x[0]; i++) x[i] =
      sizeof x[0] == 4 ? __builtin_sqrtf(x[i]) : __builtin_sqrt(x[i]);
  return x;
}
template <class M> INLINE bool any(M mask) {
  const auto halves = (typename PackOf<std::int64_t, 16>::type)mask;
  return halves[0] | halves[1];
}
#endif

// The sum of the lanes, computed by adding the two halves repeatedly.
template <class P> INLINE double total(P x) {
  using T = std::decay_t<decltype(x[0])>;
  if constexpr (sizeof x == 2 * sizeof(T)) {
    return double(x[0]) + x[1];
  } else {
    typename PackOf<T, sizeof x / 2>::type half[2];
    __builtin_memcpy(half, &x, sizeof x);
    return total(half[0] + half[1]);
  }
}

// Lane i of the result is lane Picks[i] of the concatenation of a and b.
template <int... Picks, class P> INLINE P shuffle(P a, P b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Picks...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Picks...});
#endif
}

template <class P> struct SineCosine {
  P sine;
  P cosine;
};

template <class P> NOINLINE void by_the_library(const P& x, double limit, SineCosine<P>& both) {
  for (unsigned i = 0; i < sizeof x / sizeof x[0]; i++) {
    if (!(__builtin_fabs(x[i]) > limit)) continue;
    both.sine[i] = __builtin_sin(x[i]);
    both.cosine[i] = __builtin_cos(x[i]);
  }
}

// The coefficient of the power n in the series of the sine, or of the cosine.
INLINE constexpr double taylor(int n) {
  double coefficient = n / 2 % 2 ? -1 : 1;
  UNROLL for (int k = 2; k <= n; k++) coefficient /= k;
  return coefficient;
}

template <class P> INLINE SineCosine<P> sine_cosine(P x) {
  using T = std::decay_t<decltype(x[0])>;
  constexpr bool is_double = sizeof(T) == 8;
  // Cody and Waite's reduction: pi/2 in three parts, the first two so short that their products
  // with the count of quarter turns are exact up to `limit`.
  constexpr T limit = is_double ? 1e6 : 8192;
  constexpr T first = is_double ? 1.57079632673412561417 : 1.5703125;
  constexpr T second = is_double ? 6.07710050630396597660e-11 : 4.837512969970703125e-4;
  constexpr T third = is_double ? 2.02226624879595063154e-21 : 7.54978995489188216e-8;
  // Adding this rounds to an integer, and leaves that integer in the lowest bits.
  constexpr T rounder = is_double ? 0x1.8p52 : 0x1.8p23;
  constexpr T two_over_pi = 0.636619772367581343;
  const P shifted = x * two_over_pi + rounder;
  const P turns = shifted - rounder;
  const P r = x - turns * first - turns * second - turns * third;
  const P square = r * r;

  // On |r| <= pi/4 the first Taylor term left out is below the rounding.
  P s = {};
  P c = {};
  UNROLL for (int n = is_double ? 16 : 10; n > 0; n -= 2) {
    s = s * square + T(taylor(n + 1));
    c = c * square + T(taylor(n));
  }
  s = r + r * square * s;
  c = 1 + square * c;
  auto quadrant = (decltype(x < x))shifted;
  const P sine = (quadrant & 1) != 0 ? c : s;
  const P cosine = (quadrant & 1) != 0 ? s : c;
  const SineCosine<P> both{(quadrant & 2) != 0 ? -sine : sine,
                           ((quadrant + 1) & 2) != 0 ? -cosine : cosine};

  // Large and infinite angles go to the C library. NaN has already passed through the series.
  if (__builtin_expect(!any(magnitude(x) > limit), 1)) return both;
  SineCosine<P> corrected = both;
  by_the_library(P(x), limit, corrected);
  return corrected;
}

}  // namespace
