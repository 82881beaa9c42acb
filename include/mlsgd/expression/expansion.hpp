#pragma once

#include <array>
#include <mlsgd/expression/interval.hpp>
#include <optional>

namespace mlsgd::detail::forms {

/// A value over a box as a parabola along each axis, give or take `slack`. Unlike intervals,
/// such terms cancel, as those of an expanded polynomial do.
struct Expansion {
  double centre = 0;
  std::array<double, 3> slopes{};  ///< For each half side of the box.
  std::array<double, 3> squares{};
  double slack = 0;

  static Expansion within(Bounded bounds) {
    return {(bounds.low + bounds.high) / 2, {}, {}, bounds.width() / 2};
  }

  static Expansion along(int axis, Bounded bounds) {
    Expansion coordinate = within(bounds);
    std::swap(coordinate.slopes[axis], coordinate.slack);
    return coordinate;
  }

  /// Of an operation, if it is a polynomial.
  static std::optional<Expansion> apply(Op op, const Expansion& a, const Expansion& b) {
    constexpr double highest_power = 8;
    if (op == Op::add || op == Op::subtract) return a.plus(op == Op::add ? 1 : -1, b);
    if (op == Op::multiply) return a.times(b);
    if ((op != Op::divide && op != Op::power) || b.reach() != 0) return {};
    if (op == Op::divide) return Expansion().plus(1 / b.centre, a);
    if (b.centre != std::floor(b.centre) || b.centre < 1 || b.centre > highest_power) return {};
    Expansion power = a;
    for (int factors = 1; factors < b.centre; ++factors) power = power.times(a);
    return power;
  }

  /// How far it strays from its centre.
  [[nodiscard]] double reach() const {
    double sum = slack;
    for (int axis = 0; axis < 3; ++axis) sum += std::abs(slopes[axis]) + std::abs(squares[axis]);
    return sum;
  }

  [[nodiscard]] Bounded narrowed(Bounded bounds) const {
    const double low = std::max(least(), bounds.low);
    const double high = std::min(-Expansion().plus(-1, *this).least(), bounds.high);
    return low <= high ? Bounded{low, high, bounds.rough} : bounds;  // Not if it is NaN.
  }

 private:
  [[nodiscard]] double least() const {
    double sum = centre - slack;
    for (int axis = 0; axis < 3; ++axis) {
      const double slope = std::abs(slopes[axis]), square = squares[axis];
      sum += slope < 2 * square ? -slope * slope / (4 * square) : square - slope;
    }
    return sum;
  }

  [[nodiscard]] Expansion plus(double factor, const Expansion& b) const {
    Expansion sum{centre + factor * b.centre, slopes, squares, slack + std::abs(factor) * b.slack};
    for (int axis = 0; axis < 3; ++axis) {
      sum.slopes[axis] += factor * b.slopes[axis];
      sum.squares[axis] += factor * b.squares[axis];
    }
    return sum;
  }

  [[nodiscard]] Expansion times(const Expansion& b) const {
    if (reach() == 0) return Expansion().plus(centre, b);
    Expansion product = Expansion().plus(b.centre, *this).plus(centre, b);
    product.centre = centre * b.centre;
    double left_out = reach() * b.reach();
    for (int axis = 0; axis < 3; ++axis) {
      product.squares[axis] += slopes[axis] * b.slopes[axis];
      left_out -= std::abs(slopes[axis] * b.slopes[axis]);
    }
    product.slack += std::max(left_out, 0.0);
    return product;
  }
};

}  // namespace mlsgd::detail::forms
