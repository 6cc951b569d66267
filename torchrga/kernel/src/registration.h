// The steps of formulas/registration.py, each for one item of a batch, in doubles.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <memory>
#include <new>

#include "job.h"

namespace {

struct Vector {
  double x, y, z;
};
Vector operator+(Vector a, Vector b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
Vector operator-(Vector a, Vector b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
Vector operator*(double s, Vector a) { return {s * a.x, s * a.y, s * a.z}; }
bool operator!=(Vector a, Vector b) { return a.x != b.x || a.y != b.y || a.z != b.z; }
double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

void put(double* to, Vector a) {
  to[0] = a.x;
  to[1] = a.y;
  to[2] = a.z;
}

// Element n of item b.
template <class T> struct Rows {
  const Array& a;
  Index b;
  double operator()(Index n, int c = 0) const {
    return static_cast<const T*>(a.data)[b * a.stride[0] + n * a.stride[1] + c * a.step];
  }
  Vector vector(Index n, int c = 0) const {
    return {(*this)(n, c), (*this)(n, c + 1), (*this)(n, c + 2)};
  }
};

template <class T> void moments(const Array* in, Index b, Index size, double* out) {
  const Rows<T> source{in[0], b}, target{in[1], b};
  const Rows<double> weights{in[2], b};
  Vector from{}, to{};
  for (Index n = 0; n < size; n++) {
    from = from + weights(n) * source.vector(n);
    to = to + weights(n) * target.vector(n);
  }
  Vector x{}, y{}, z{};
  double square = 0;
  for (Index n = 0; n < size; n++) {
    const Vector p = source.vector(n) - from;
    const Vector q = target.vector(n) - to;
    const Vector weighted = weights(n) * p;
    x = x + q.x * weighted;
    y = y + q.y * weighted;
    z = z + q.z * weighted;
    square += weights(n) * (dot(p, p) + dot(q, q));
  }
  for (const Vector part : {from, to, x, y, z}) {
    put(out, part);
    out += 3;
  }
  *out = square;
}

template <class T> void point_sums(const Array* in, Index b, Index size, double* out) {
  const Rows<T> source{in[0], b}, target{in[1], b};
  const Rows<double> weights{in[2], b}, motion{in[3], b};
  const Vector from = motion.vector(0);
  const Vector to = motion.vector(0, 3);
  const Vector x = motion.vector(0, 6);
  const Vector y = motion.vector(0, 9);
  const Vector z = motion.vector(0, 12);
  double cost = 0, length = 0, product = 0, product_square = 0, pair_cost = 0, slow = 0, fast = 0;
  double last_weight = 0, last_error = 0;
  Vector last{};
  for (int quarter = 0; quarter < 4; quarter++) {
    Vector total{};
    for (Index n = size * quarter / 4; n < size * (quarter + 1) / 4; n++) {
      const Vector p = source.vector(n) - from;
      const Vector e = Vector{dot(x, p), dot(y, p), dot(z, p)} - (target.vector(n) - to);
      const double weight = weights(n);
      const double error = dot(e, e);
      const double both = std::min(weight, last_weight);
      const double term = both * dot(e, last);
      cost += weight * error;
      length += weight * std::sqrt(error);
      product += term;
      product_square += term * term;
      pair_cost += both * (error + last_error);
      total = total + weight * e;
      fast += weight * (weight * error);
      last = e;
      last_weight = weight;
      last_error = error;
    }
    slow += dot(total, total);
  }
  for (const double sum : {cost, length, product, product_square, pair_cost, slow, fast})
    *out++ = sum;
}

constexpr int kPairs[6][2] = {{0, 1}, {2, 3}, {0, 2}, {1, 3}, {0, 3}, {1, 2}};
constexpr int kMostSweeps = 30;  // five are usual
// Relative to the largest entry, and below its rounding error.
constexpr double kNegligible = 1e-17;

// The plane rotation that clears a[p][q], applied to the matrix and to its eigenvectors.
inline void clear(double (&a)[4][4], double (&vectors)[4][4], int p, int q) {
  const double ratio = (a[q][q] - a[p][p]) / (2 * a[p][q]);
  const double tangent = 1 / (ratio + std::copysign(std::sqrt(1 + ratio * ratio), ratio));
  const double cosine = 1 / std::sqrt(1 + tangent * tangent);
  const double sine = tangent * cosine;
  auto rotate = [&](double& x, double& y) {
    const double rotated = cosine * x - sine * y;
    y = sine * x + cosine * y;
    x = rotated;
  };
  a[p][p] -= tangent * a[p][q];
  a[q][q] += tangent * a[p][q];
  a[p][q] = 0;
  a[q][p] = 0;
#pragma GCC unroll 4
  for (int k = 0; k < 4; k++) {
    if (k != p && k != q) {
      rotate(a[p][k], a[q][k]);
      a[k][p] = a[p][k];
      a[k][q] = a[q][k];
    }
    rotate(vectors[p][k], vectors[q][k]);
  }
}

// The eigenvalues and eigenvectors of a symmetric 4 by 4 matrix, by Jacobi's method.
template <class T> void eigensystem(const Array* in, Index b, Index, double* out) {
  double a[4][4], vectors[4][4];
  double size = 0;
  for (int row = 0; row < 4; row++) {
    for (int column = 0; column < 4; column++) {
      a[row][column] = Rows<T>{in[0], b}(0, 4 * row + column);
      vectors[row][column] = row == column;
      size = std::max(size, std::abs(a[row][column]));
    }
  }
  bool rotated = true;
  for (int sweep = 0; rotated && sweep < kMostSweeps; sweep++) {
    rotated = false;
#pragma GCC unroll 6
    for (const auto& [p, q] : kPairs) {
      if (!(std::abs(a[p][q]) > kNegligible * size)) continue;
      clear(a, vectors, p, q);
      rotated = true;
    }
  }
  int order[4] = {0, 1, 2, 3};
  for (const auto& [p, q] : kPairs)  // these pairs are a sorting network too
    if (a[order[p]][order[p]] > a[order[q]][order[q]]) std::swap(order[p], order[q]);
  for (int i = 0; i < 4; i++) {
    out[i] = a[order[i]][order[i]];
    std::copy_n(vectors[order[i]], 4, out + 4 + 4 * i);
  }
}

// The top bits of the result are a hash of the vector.
inline std::uint64_t hash_of(Vector p) {
  constexpr std::uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;  // 2⁶⁴ / φ mixes the bits well
  const double key = dot(p, {0.5403023, -0.4161468, -0.9899925}) + 0.0;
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
template <class T> void copies(const Array* in, Index b, Index size, double* out) {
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
    hashes[n] = hash_of(source.vector(n)) >> (64 - mark_bits);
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
    const Vector p = source.vector(n);
    const Vector q = target.vector(n);
    Index slot = hash_of(p + kMixer * q) >> (64 - bits);
    auto is_other = [&](Index first) {
      return p != source.vector(first) || q != target.vector(first);
    };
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

constexpr int kMostStatisticInputs = 4;

struct Statistic {
  const char* name;  // of its formula
  int inputs, widths[kMostStatisticInputs];
  int width;  // of the result for an item, or 0 for a number for each element
  void (*run[2])(const Array*, Index, Index, double*);  // on float and on double
};
constexpr Statistic kStatistics[] = {
    {"moments", 3, {3, 3, 1}, 16, {moments<float>, moments<double>}},
    {"point_sums", 4, {3, 3, 1, 15}, 7, {point_sums<float>, point_sums<double>}},
    {"eigensystem", 1, {16}, 20, {eigensystem<float>, eigensystem<double>}},
    {"copies", 3, {3, 3, 1}, 0, {copies<float>, copies<double>}}};

}  // namespace
