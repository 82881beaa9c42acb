#pragma once

#include <array>
#include <cmath>
#include <concepts>
#include <mlsgd/core/types.hpp>
#include <mlsgd/simd/vector.hpp>

// The library's own arithmetic on whole vectors. Each kind of Eigen expression is compiled anew, at
// a tenth of a second for every program that includes it, so there are only these few.
namespace mlsgd::detail::dense {

/// Refers to the entries of a Vector, an In or an Out.
template <class T>
struct Entries {
  Entries(T* first, Index count) : data(first), size(count) {}

  template <class V>
  requires requires(V& vector) {
    { vector.data() } -> std::convertible_to<T*>;
  }
  // NOLINTNEXTLINE(bugprone-forwarding-reference-overload)
  Entries(V&& vector) : data(vector.data()), size(vector.size()) {}

  T* data;
  Index size;
};

using Read = Entries<const double>;
using Write = Entries<double>;

/// out = a x + b y, where out may be x or y.
[[gnu::noinline]] inline void combine(Write out, double a, Read x, double b, Read y) {
  using Source = Eigen::Map<const Vector>;
  Eigen::Map<Vector>(out.data, out.size) = a * Source(x.data, x.size) + b * Source(y.data, y.size);
}

/// out = x y, entry by entry.
[[gnu::noinline]] inline void multiply(Write out, Read x, Read y) {
  using Source = Eigen::Map<const Vector>;
  Eigen::Map<Vector>(out.data, out.size) =
      Source(x.data, x.size).cwiseProduct(Source(y.data, y.size));
}

inline void copy(Write out, Read x) { std::copy_n(x.data, x.size, out.data); }

/// out = a x. Halving is exact, and unlike a factor of zero it makes no NaN of an infinity.
inline void scale(Write out, double a, Read x) { combine(out, a / 2, x, a / 2, x); }

/// x += b y
inline void add(Write x, double b, Read y) { combine(x, 1, {x.data, x.size}, b, y); }

[[gnu::noinline]] inline Vector copy_of(Read x) {
  Vector out(x.size);
  copy(out, x);
  return out;
}

/// a x
[[gnu::noinline]] inline Vector scaled(double a, Read x) {
  Vector out(x.size);
  scale(out, a, x);
  return out;
}

/// x + b y
[[gnu::noinline]] inline Vector plus(Read x, double b, Read y) {
  Vector out(x.size);
  combine(out, 1, x, b, y);
  return out;
}

[[gnu::noinline]] inline Vector product(Read x, Read y) {
  Vector out(x.size);
  multiply(out, x, y);
  return out;
}

[[gnu::noinline]] inline Vector quotient(const Vector& x, const Vector& y) {
  return x.cwiseQuotient(y);
}

/// The plain sum of products. Its order does not depend on where the entries lie.
[[gnu::noinline]] inline double dot(Read x, Read y) {
  constexpr Index step = simd::width / 2;
  std::array<simd::Doubles, 4> sums{};
  Index i = 0;
  for (; i + 4 * step <= x.size; i += 4 * step) {
#pragma GCC unroll 4
    for (Index k = 0; k < 4; ++k)
      sums[k] += simd::load(x.data + i + k * step) * simd::load(y.data + i + k * step);
  }
  double sum = simd::sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
  for (; i < x.size; ++i) sum += x.data[i] * y.data[i];
  return sum;
}

[[gnu::noinline]] inline Vector filled(Index size, double value) {
  Vector out(size);
  std::fill_n(out.data(), size, value);
  return out;
}

[[gnu::noinline]] inline double largest_magnitude(const Vector& x) {
  return x.lpNorm<Eigen::Infinity>();
}

inline bool all_finite(Read x) {
  for (Index i = 0; i < x.size; ++i) {
    if (!std::isfinite(x.data[i])) return false;
  }
  return true;
}

}  // namespace mlsgd::detail::dense
