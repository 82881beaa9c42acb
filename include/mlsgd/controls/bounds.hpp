#pragma once

#include <algorithm>
#include <limits>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>
#include <mlsgd/simd/vector.hpp>
#include <string>
#include <vector>

namespace mlsgd {

namespace detail {

/// Throws InvalidInput unless a number lies between the bounds. `place()` says where they hold.
template <std::invocable Place>
void check_bounds(double lower, double upper, const Place& place) {
  if (lower <= upper && lower < unlimited && upper > -unlimited) return;
  const std::string where = place();
  require(!std::isnan(lower), "control: the lower bound is NaN{}", where);
  require(!std::isnan(upper), "control: the upper bound is NaN{}", where);
  require(lower <= upper, "control: the lower bound {} is above the upper bound {}{}", lower, upper,
          where);
  fail("control: the lower and the upper bound are both {}{}", lower, where);
}

/// Bounds for the entries of a vector. Each side is one number for all, or one for each entry.
struct EntryBounds {
  std::vector<double> lower;
  std::vector<double> upper;

  /// NaN stays NaN, so that a failure is not hidden.
  void clamp(Out z) const {
    const auto clamped = [](auto value, auto low, auto high) {
      const auto raised = value < low ? low : value;
      return raised > high ? high : raised;
    };
    const auto several = [](const std::vector<double>& side, Index i) {
      return side.size() == 1 ? simd::broadcast(side[0]) : simd::load(&side[i]);
    };
    const auto one = [](const std::vector<double>& side, Index i) {
      return side[side.size() == 1 ? 0 : i];
    };
    constexpr Index step = simd::width / 2;
    Index i = 0;
    for (; i + step <= z.size(); i += step) {
      simd::store(&z[i], clamped(simd::load(&z[i]), several(lower, i), several(upper, i)));
    }
    for (; i < z.size(); ++i) z[i] = clamped(z[i], one(lower, i), one(upper, i));
  }
};

}  // namespace detail
}  // namespace mlsgd
