#pragma once

#include <mlsgd/core/requirements.hpp>
// Its messages come before any of Eigen's.
#include <Eigen/Core>
#include <algorithm>
#include <array>
#include <cstddef>

#if !EIGEN_VERSION_AT_LEAST(3, 4, 0)
#error "mlsgd needs Eigen 3.4 or newer"
#endif

namespace mlsgd {

/// For sizes and positions. It is signed, as in Eigen.
using Index = std::ptrdiff_t;

/// Controls and gradients are flat vectors; only a ControlSpace knows what the entries mean.
using Vector = Eigen::VectorXd;
/// A view of a Vector, or of a part of one, to read.
using In = const Eigen::Ref<const Vector>&;
/// The same to write.
using Out = Eigen::Ref<Vector>;

template <int Dim>
concept Dimension = Dim >= 1 && Dim <= 3;

template <int Dim>
using Point = std::array<double, Dim>;

/// The half-open interval [begin, end).
struct Range {
  Index begin = 0;
  Index end = 0;

  [[nodiscard]] Index size() const { return std::max<Index>(end - begin, 0); }
  [[nodiscard]] bool empty() const { return end <= begin; }
  [[nodiscard]] bool contains(Index i) const { return begin <= i && i < end; }
  [[nodiscard]] Range overlap(Range other) const {
    return {std::max(begin, other.begin), std::min(end, other.end)};
  }
  bool operator==(const Range&) const = default;
};

/// No hierarchy has more refinements than this.
inline constexpr int max_level = 24;

namespace detail {

constexpr Index divide_up(Index value, Index step) { return (value + step - 1) / step; }
constexpr Index round_up(Index value, Index step) { return divide_up(value, step) * step; }

}  // namespace detail
/// No bound, limit or budget.
inline constexpr double unlimited = std::numeric_limits<double>::infinity();

}  // namespace mlsgd
