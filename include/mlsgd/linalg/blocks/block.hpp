#pragma once

#include <array>
#include <concepts>
#include <limits>
#include <mlsgd/core/types.hpp>
#include <mlsgd/simd/vector.hpp>

namespace mlsgd::detail::blocks {

/// A number of each of several samples in float, or of one sample in double.
template <class V>
concept Number = std::same_as<V, simd::Floats> || std::same_as<V, double>;

template <Number V>
using Real = std::conditional_t<std::same_as<V, double>, double, float>;

template <Number V>
inline constexpr int lanes_of = std::same_as<V, double> ? 1 : simd::width;

/// What a comparison gives. It takes `&&`, `||`, `!` and `?:`.
template <Number V>
using Mask = std::conditional_t<std::same_as<V, double>, bool, simd::Ints>;

using simd::any;
MLSGD_INLINE bool any(bool holds) { return holds; }
MLSGD_INLINE double lane_of(double value, int /*lane*/) { return value; }
MLSGD_INLINE double lane_of(simd::Floats values, int lane) { return values[lane]; }
MLSGD_INLINE bool lane_of(bool holds, int /*lane*/) { return holds; }
MLSGD_INLINE bool lane_of(simd::Ints mask, int lane) { return mask[lane] != 0; }
MLSGD_INLINE void set_lane(double& value, int /*lane*/, double to) { value = to; }
MLSGD_INLINE void set_lane(simd::Floats& values, int lane, double to) {
  values[lane] = static_cast<float>(to);
}

template <Number V>
MLSGD_INLINE V all(double value) {
  return static_cast<Real<V>>(value) - V{};
}
template <Number V>
MLSGD_INLINE Mask<V> everywhere() {
  return V{} == all<V>(0);
}
template <Number V>
MLSGD_INLINE V larger(V a, V b) {
  return a > b ? a : b;
}
template <Number V>
MLSGD_INLINE V smaller(V a, V b) {
  return a < b ? a : b;
}
template <Number V>
MLSGD_INLINE V magnitude(V a) {
  return larger(a, -a);
}
template <Number V>
MLSGD_INLINE Mask<V> is_finite(V a) {
  return magnitude(a) <= std::numeric_limits<Real<V>>::max();
}

/// Adds in two stages, so that a million floats keep four digits.
template <Number V>
class LongSum {
 public:
  MLSGD_INLINE void add(Index i, V term) {
    recent_ += term;
    if (i % stage != 0) return;
    total_ += recent_;
    recent_ = V{};
  }
  [[nodiscard]] V total() const { return total_ + recent_; }

 private:
  static constexpr Index stage = 512;
  V recent_{}, total_{};
};

/// The numbers of one node: C for a vector, and C × C, row by row, for a matrix.
template <Number V, int Rows, int Columns = 1>
struct Block {
  static constexpr int size = Rows * Columns;
  V at[size];

  MLSGD_INLINE V& operator()(int row, int column) { return at[row * Columns + column]; }
  MLSGD_INLINE V operator()(int row, int column) const { return at[row * Columns + column]; }

  template <std::invocable<int> Entry>
  MLSGD_INLINE static Block of(const Entry& entry) {
    Block block;
#pragma GCC unroll 16
    for (int k = 0; k < size; ++k) block.at[k] = entry(k);
    return block;
  }

  MLSGD_INLINE Block operator+(const Block& b) const {
    return of([&](int k) { return at[k] + b.at[k]; });
  }
  MLSGD_INLINE Block operator-(const Block& b) const {
    return of([&](int k) { return at[k] - b.at[k]; });
  }
  MLSGD_INLINE Block operator*(V factor) const {
    return of([&](int k) { return factor * at[k]; });
  }
  MLSGD_INLINE void operator+=(const Block& b) { *this = *this + b; }
  MLSGD_INLINE void operator-=(const Block& b) { *this = *this - b; }

  template <int Others>
  MLSGD_INLINE Block<V, Rows, Others> operator*(const Block<V, Columns, Others>& b) const {
    return Block<V, Rows, Others>::of([&](int k) {
      V sum = (*this)(k / Others, 0) * b(0, k % Others);
#pragma GCC unroll 4
      for (int m = 1; m < Columns; ++m) sum += (*this)(k / Others, m) * b(m, k % Others);
      return sum;
    });
  }

  [[nodiscard]] MLSGD_INLINE Block<V, Columns, Rows> transposed() const {
    return Block<V, Columns, Rows>::of([&](int k) { return (*this)(k % Rows, k / Rows); });
  }

  [[nodiscard]] MLSGD_INLINE V dot(const Block& b) const { return (transposed() * b).at[0]; }
};

/// A bit for each component of a node that is held at its value.
using Held = std::uint8_t;
inline constexpr int most_components = 8;
/// Which unknown each component belongs to, in ascending order.
using Kinds = std::array<std::uint8_t, most_components>;

/// The inverse among the free components, and 0 for the others.
template <Number V, int C>
MLSGD_INLINE Block<V, C, C> free_inverse(Block<V, C, C> a, Held held) {
  if constexpr (C == 1) return {{held != 0 ? V{} : 1 / a.at[0]}};
  const auto is_free = [&](int k) { return ((held >> k / C | held >> k % C) & 1) == 0; };
  const auto unit = [](int k) { return all<V>(k / C == k % C ? 1 : 0); };
  a = a.of([&](int k) { return is_free(k) ? a.at[k] : unit(k); });
  auto inverse = a.of([&](int k) { return is_free(k) ? unit(k) : V{}; });
  for (int k = 0; k < C; ++k) {
    for (int row = k + 1; row < C; ++row) {
      const Mask<V> swaps = magnitude(a(row, k)) > magnitude(a(k, k));
      for (int column = 0; column < C && any(swaps); ++column) {
        for (Block<V, C, C>* side : {&a, &inverse}) {
          const V upper = (*side)(k, column), lower = (*side)(row, column);
          (*side)(k, column) = swaps ? lower : upper;
          (*side)(row, column) = swaps ? upper : lower;
        }
      }
    }
    const V pivot = 1 / a(k, k);
    for (int column = 0; column < C; ++column) a(k, column) *= pivot, inverse(k, column) *= pivot;
    for (int row = 0; row < C; ++row) {
      const V share = a(row, k);
      for (int column = 0; column < C && row != k; ++column) {
        a(row, column) -= share * a(k, column);
        inverse(row, column) -= share * inverse(k, column);
      }
    }
  }
  return inverse;
}

}  // namespace mlsgd::detail::blocks
