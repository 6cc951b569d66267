// Counts the exact copies among pairs of points, as `copies` in formulas/registration.py does.
#pragma once
#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <new>

#include "job.h"

namespace {

struct Xyz {
  double x, y, z;
};
bool operator!=(Xyz a, Xyz b) { return a.x != b.x || a.y != b.y || a.z != b.z; }

// Element n of item b.
template <class T> struct Rows {
  const Array& a;
  Index b;
  double operator()(Index n, int c = 0) const {
    return static_cast<const T*>(a.data)[b * a.stride[0] + n * a.stride[1] + c * a.step];
  }
  Xyz xyz(Index n) const { return {(*this)(n, 0), (*this)(n, 1), (*this)(n, 2)}; }
};

// The top bits of the result are a hash of the vector.
inline std::uint64_t hash_of(Xyz p) {
  constexpr std::uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;  // 2⁶⁴ / φ mixes the bits well
  const double key = 0.5403023 * p.x - 0.4161468 * p.y - 0.9899925 * p.z + 0.0;
  std::uint64_t bits;
  std::memcpy(&bits, &key, sizeof bits);
  return (bits ^ bits >> 32) * kGoldenRatio;
}

inline int bits_for(Index count) {
  int bits = 6;
  while ((Index(1) << bits) < count)
    bits++;
  return bits;
}

// Most data have no copies. So a first pass marks, in a set of bits, the sources' hashes that occur
// twice. Only the pairs with such a hash enter a hash table, which uses linear probing.
template <class T> void copies_in(const Array* in, Index b, Index size, double* out) {
  const Rows<T> source{in[0], b}, target{in[1], b};
  const Rows<double> counted{in[2], b};
  constexpr double kMixer = 0.7539023;  // no simple ratio, so that pairs on a grid do not collide
  struct Marks {
    std::uint32_t once, twice;
  };
  const int mark_bits = std::min(bits_for(32 * size), 31);
  std::unique_ptr<Marks[]> marks(new (std::nothrow) Marks[Index(1) << (mark_bits - 5)]());
  std::unique_ptr<std::uint32_t[]> hashes(new (std::nothrow) std::uint32_t[size]);
  Index repeats = 0;
  for (Index n = 0; n < size; n++) {
    out[n] = counted(n);
    if (!out[n] || !marks || !hashes) continue;
    hashes[n] = hash_of(source.xyz(n)) >> (64 - mark_bits);
    Marks& word = marks[hashes[n] / 32];
    const std::uint32_t bit = 1u << hashes[n] % 32;
    repeats += (word.once & bit) != 0;
    word.twice |= word.once & bit;
    word.once |= bit;
  }
  if (!repeats) return;

  const int bits = bits_for(8 * repeats);  // the table gets at most 2 * repeats entries
  const Index last = (Index(1) << bits) - 1;
  std::unique_ptr<Index[]> firsts(new (std::nothrow) Index[last + 1]());  // each index plus 1
  for (Index n = 0; firsts && n < size; n++) {
    if (!out[n] || !(marks[hashes[n] / 32].twice >> hashes[n] % 32 & 1)) continue;
    const Xyz p = source.xyz(n);
    const Xyz q = target.xyz(n);
    Index slot =
        hash_of({p.x + kMixer * q.x, p.y + kMixer * q.y, p.z + kMixer * q.z}) >> (64 - bits);
    auto is_other = [&](Index first) { return p != source.xyz(first) || q != target.xyz(first); };
    while (firsts[slot] && is_other(firsts[slot] - 1))
      slot = (slot + 1) & last;
    if (firsts[slot]) {
      out[firsts[slot] - 1] += out[n];
      out[n] = 0;
    } else {
      firsts[slot] = n + 1;
    }
  }
}

inline void run_copies(const Job& job) {
  const Array& result = job.slot[kOutput];
  for (Index b = 0; b < job.shape[0]; b++) {
    double* out = static_cast<double*>(result.data) + b * result.stride[0];
    (job.is_64_bit ? copies_in<double> : copies_in<float>)(job.slot, b, job.shape[1], out);
  }
}

}  // namespace
