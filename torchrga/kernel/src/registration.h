// The steps of formulas/registration.py, each for one item of a batch, in doubles.
#pragma once
#include <algorithm>
#include <cmath>
#include <tuple>

#include "job.h"

namespace {

struct Vector {
  double x, y, z;
};
Vector operator+(Vector a, Vector b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
Vector operator-(Vector a, Vector b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
Vector operator*(double s, Vector a) { return {s * a.x, s * a.y, s * a.z}; }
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
  Vector from{}, to{}, x{}, y{}, z{};
  double square = 0, count = 0;
  for (Index n = 0; n < size; n++)
    from = from + weights(n) * source.vector(n), to = to + weights(n) * target.vector(n);
  for (Index n = 0; n < size; n++) {
    const Vector p = source.vector(n) - from, q = target.vector(n) - to, weighted = weights(n) * p;
    x = x + q.x * weighted, y = y + q.y * weighted, z = z + q.z * weighted;
    square += dot(weighted, p), count += weights(n) != 0;
  }
  put(out, from), put(out + 3, to), put(out + 6, x), put(out + 9, y), put(out + 12, z);
  out[15] = square, out[16] = count;
}

template <class T> void misfits(const Array* in, Index b, Index size, double* out) {
  const Rows<T> source{in[0], b}, target{in[1], b};
  const Rows<double> motion{in[2], b};
  const Vector from = motion.vector(0), to = motion.vector(0, 3);
  const Vector x = motion.vector(0, 6), y = motion.vector(0, 9), z = motion.vector(0, 12);
  for (Index n = 0; n < size; n++) {
    const Vector p = source.vector(n) - from;
    const Vector e = Vector{dot(x, p), dot(y, p), dot(z, p)} - (target.vector(n) - to);
    out[n] = dot(e, e);
  }
}

// Jacobi's method: plane rotations that each clear one entry beside the diagonal.
template <class T> void eigensystem(const Array* in, Index b, Index, double* out) {
  double a[4][4], v[4][4], size = 0;
  for (int e = 0; e < 16; e++) {
    a[e / 4][e % 4] = Rows<T>{in[0], b}(0, e), v[e / 4][e % 4] = e % 5 == 0;
    size = std::max(size, std::abs(a[e / 4][e % 4]));
  }
  constexpr int kPairs[6][2] = {{0, 1}, {2, 3}, {0, 2}, {1, 3}, {0, 3}, {1, 2}};
  for (int sweep = 0, turned = 1; turned && sweep < 30; sweep++) {  // five sweeps are usual
    turned = 0;
#pragma GCC unroll 6
    for (const auto& [p, q] : kPairs) {
      if (!(std::abs(a[p][q]) > 1e-17 * size)) continue;
      const double ratio = (a[q][q] - a[p][p]) / (2 * a[p][q]);
      const double tangent = 1 / (ratio + std::copysign(std::sqrt(1 + ratio * ratio), ratio));
      const double c = 1 / std::sqrt(1 + tangent * tangent), s = tangent * c;
      auto turn = [&](double& x, double& y) {
        std::tie(x, y) = std::pair(c * x - s * y, s * x + c * y);
      };
      a[p][p] -= tangent * a[p][q], a[q][q] += tangent * a[p][q], a[p][q] = a[q][p] = 0;
#pragma GCC unroll 4
      for (int k = 0; k < 4; k++) {
        if (k != p && k != q) turn(a[p][k], a[q][k]), a[k][p] = a[p][k], a[k][q] = a[q][k];
        turn(v[p][k], v[q][k]);
      }
      turned = 1;
    }
  }
  int order[4] = {0, 1, 2, 3};
  for (const auto& [p, q] : kPairs)  // these pairs are a sorting network too
    if (a[order[p]][order[p]] > a[order[q]][order[q]]) std::swap(order[p], order[q]);
  for (int i = 0; i < 4; i++)
    out[i] = a[order[i]][order[i]], std::copy_n(v[order[i]], 4, out + 4 + 4 * i);
}

struct Statistic {
  int inputs, widths[3];
  int width;  // of the result for an item, or 0 for a number for each element
  void (*run[2])(const Array*, Index, Index, double*);  // on float and on double
};
// The order matches dispatch.py.
constexpr Statistic kStatistics[] = {{3, {3, 3, 1}, 17, {moments<float>, moments<double>}},
                                     {3, {3, 3, 15}, 0, {misfits<float>, misfits<double>}},
                                     {1, {16}, 20, {eigensystem<float>, eigensystem<double>}}};

}  // namespace
