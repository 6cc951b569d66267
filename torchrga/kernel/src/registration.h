// The sums and the eigenvectors of formulas/registration.py, in doubles. A job has the shape
// (items, points). The sums have a point in each lane, and the eigenvectors have an item in each.
#pragma once
#include "job.h"
#include "simd.h"

namespace {
namespace registration {

using P = Pack<double>;
constexpr int W = kLanes<double>;
constexpr auto kLaneOrder = std::make_integer_sequence<int, W>{};

template <int... L> INLINE P indices(std::integer_sequence<int, L...>) { return P{double(L)...}; }

struct Vector {
  P x, y, z;
};
INLINE Vector operator+(Vector a, Vector b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
INLINE Vector operator-(Vector a, Vector b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
INLINE Vector operator*(P s, Vector a) { return {s * a.x, s * a.y, s * a.z}; }
INLINE P dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

// The sum over the lanes, in every lane.
INLINE Vector summed(Vector a) { return {splat(total(a.x)), splat(total(a.y)), splat(total(a.z))}; }

// Each lane gets the value of the lane before it. The first gets the last of `earlier`.
template <int... L> INLINE P delayed(P earlier, P x, std::integer_sequence<int, L...>) {
  return shuffle<(W - 1 + L)...>(earlier, x);
}
INLINE P delayed(P earlier, P x) { return delayed(earlier, x, kLaneOrder); }

template <class T> INLINE T* item_of(const Array& a, Index b) {
  return static_cast<T*>(a.data) + b * a.stride[0];
}

// Lane i gets from[i * stride]. The lanes after the first `count` repeat the last number.
template <class T, int... L>
INLINE P gathered(const T* from, Index stride, Index count, std::integer_sequence<int, L...>) {
  return P{double(from[(L < count ? L : count - 1) * stride])...};
}

struct Pairs {
  Vector source, target;
  P weight;
};

// Calls f(n, pairs) for the points n to n + W of item b. Lanes past the last point have no weight.
template <class T, class F> INLINE void each_pack(const Job& job, Index b, F f) {
  auto visit = [&](Index n, Index count) INLINED {
    auto vector = [&](const Array& a) INLINED {
      const T* from = item_of<T>(a, b) + n * a.stride[1];
      auto component = [&](int c) INLINED {
        return gathered(from + c * a.step, a.stride[1], count, kLaneOrder);
      };
      return Vector{component(0), component(1), component(2)};
    };
    const Array& weights = job.slot[2];
    const double* from = item_of<double>(weights, b) + n * weights.stride[1];
    const P weight = gathered(from, weights.stride[1], count, kLaneOrder);
    const P kept = count == W ? weight : indices(kLaneOrder) < double(count) ? weight : P{};
    f(n, Pairs{vector(job.slot[0]), vector(job.slot[1]), kept});
  };
  Index n = 0;
  for (; n + W <= job.shape[1]; n += W)
    visit(n, W);
  if (n < job.shape[1]) visit(n, job.shape[1] - n);
}

template <class T> void moments(const Job& job, Index b) {
  Vector from{}, to{};
  each_pack<T>(job, b, [&](Index, Pairs pairs) INLINED {
    from = from + pairs.weight * pairs.source;
    to = to + pairs.weight * pairs.target;
  });
  from = summed(from);
  to = summed(to);
  Vector x{}, y{}, z{};
  P square{};
  each_pack<T>(job, b, [&](Index, Pairs pairs) INLINED {
    const Vector p = pairs.source - from;
    const Vector q = pairs.target - to;
    const Vector weighted = pairs.weight * p;
    x = x + q.x * weighted;
    y = y + q.y * weighted;
    z = z + q.z * weighted;
    square += dot(weighted, p) + dot(pairs.weight * q, q);
  });
  double* out = item_of<double>(job.slot[kOutput], b);
  const Vector parts[] = {from, to, summed(x), summed(y), summed(z)};
  for (const Vector& part : parts) {
    *out++ = part.x[0];
    *out++ = part.y[0];
    *out++ = part.z[0];
  }
  *out = total(square);
}

template <class T> void point_sums(const Job& job, Index b) {
  const Index size = job.shape[1];
  const Index step = job.slot[3].step;
  Vector motion[5];  // both centres, and the rows of the rotation
  for (int i = 0; i < 5; i++) {
    const double* at = item_of<double>(job.slot[3], b) + 3 * i * step;
    motion[i] = {splat(at[0]), splat(at[step]), splat(at[2 * step])};
  }
  const P lanes = indices(kLaneOrder);
  P cost{}, length{}, product{}, product_square{}, pair_cost{}, fast{};
  P last_weight{}, last_error{};
  Vector last{}, quarters[4] = {};
  each_pack<T>(job, b, [&](Index n, Pairs pairs) INLINED {
    const P weight = pairs.weight;
    const Vector p = pairs.source - motion[0];
    const Vector moved{dot(motion[2], p), dot(motion[3], p), dot(motion[4], p)};
    const Vector e = moved - (pairs.target - motion[1]);
    const P error = dot(e, e);
    const P neighbour_weight = delayed(last_weight, weight);
    const Vector neighbour{delayed(last.x, e.x), delayed(last.y, e.y), delayed(last.z, e.z)};
    const P both = weight < neighbour_weight ? weight : neighbour_weight;
    const P term = both * dot(e, neighbour);
    cost += weight * error;
    length += weight * root(error);
    product += term;
    product_square += term * term;
    pair_cost += both * (error + delayed(last_error, error));
    fast += weight * (weight * error);
    for (int k = 0; k < 4; k++) {
      const Index begin = size * k / 4 - n;
      const Index end = size * (k + 1) / 4 - n;
      if (begin >= W || end <= 0) continue;
      const auto is_inside = (lanes >= double(begin)) & (lanes < double(end));
      quarters[k] = quarters[k] + (is_inside ? weight : P{}) * e;
    }
    last = e;
    last_weight = weight;
    last_error = error;
  });
  P slow{};
  for (const Vector& quarter : quarters)
    slow[0] += dot(summed(quarter), summed(quarter))[0];
  double* out = item_of<double>(job.slot[kOutput], b);
  const P sums[] = {cost, length, product, product_square, pair_cost, slow, fast};
  for (const P& sum : sums)
    *out++ = total(sum);
}

constexpr int kPairs[6][2] = {{0, 1}, {2, 3}, {0, 2}, {1, 3}, {0, 3}, {1, 2}};
constexpr int kMostSweeps = 30;  // five are usual
// Relative to the largest entry, and below its rounding error.
constexpr double kNegligible = 1e-17;

// The plane rotation that clears a[p][q] in the `active` lanes, applied to the matrix and to its
// eigenvectors.
template <class M> INLINE void clear(P (&a)[4][4], P (&vectors)[4][4], int p, int q, M active) {
  const P ratio = (a[q][q] - a[p][p]) / (2 * a[p][q]);
  const P secant = root(1 + ratio * ratio);
  const P tangent = active ? 1 / (ratio + (ratio < 0 ? -secant : secant)) : P{};
  const P cosine = 1 / root(1 + tangent * tangent);
  const P sine = tangent * cosine;
  auto rotate = [&](P& x, P& y) INLINED {
    const P rotated = cosine * x - sine * y;
    y = sine * x + cosine * y;
    x = rotated;
  };
  a[p][p] -= tangent * a[p][q];
  a[q][q] += tangent * a[p][q];
  a[p][q] = active ? P{} : a[p][q];
  a[q][p] = a[p][q];
  UNROLL for (int k = 0; k < 4; k++) {
    if (k != p && k != q) {
      rotate(a[p][k], a[q][k]);
      a[k][p] = a[p][k];
      a[k][q] = a[q][k];
    }
    rotate(vectors[p][k], vectors[q][k]);
  }
}

// The eigenvalues and eigenvectors of the symmetric 4 by 4 matrices b to b + W, by Jacobi's method.
inline void eigensystems(const Job& job, Index b) {
  const int count = job.shape[0] - b < W ? job.shape[0] - b : W;
  P a[4][4] = {}, vectors[4][4];
  P size{};
  for (int row = 0; row < 4; row++) {
    for (int column = 0; column < 4; column++) {
      const Index entry = (4 * row + column) * job.slot[0].step;
      for (int lane = 0; lane < count; lane++)
        a[row][column][lane] = item_of<double>(job.slot[0], b + lane)[entry];
      vectors[row][column] = splat<double>(row == column);
      size = larger(magnitude(a[row][column]), size);
    }
  }
  bool rotated = true;
  for (int sweep = 0; rotated && sweep < kMostSweeps; sweep++) {
    rotated = false;
    UNROLL for (const auto& [p, q] : kPairs) {
      const auto active = magnitude(a[p][q]) > kNegligible * size;
      if (!any(active)) continue;
      clear(a, vectors, p, q, active);
      rotated = true;
    }
  }
  for (int lane = 0; lane < count; lane++) {
    double* out = item_of<double>(job.slot[kOutput], b + lane);
    int order[4] = {0, 1, 2, 3};
    for (const auto& [p, q] : kPairs) {  // these pairs are a sorting network too
      const int first = order[p];
      const int second = order[q];
      const bool falls = a[first][first][lane] > a[second][second][lane];
      order[p] = falls ? second : first;
      order[q] = falls ? first : second;
    }
    for (int i = 0; i < 4; i++) {
      out[i] = a[order[i]][order[i]][lane];
      for (int c = 0; c < 4; c++)
        out[4 + 4 * i + c] = vectors[order[i]][c][lane];
    }
  }
}

}  // namespace registration

template <class T> void run_statistic(const Job& job) {
  for (Index b = 0; b < job.shape[0]; b++) {
    if (job.last == kMoments)
      registration::moments<T>(job, b);
    else if (job.last == kPointSums)
      registration::point_sums<T>(job, b);
    else if (b % registration::W == 0)  // one call solves W items
      registration::eigensystems(job, b);
  }
}

}  // namespace
