#pragma once

#include <algorithm>
#include <array>
#include <limits>
#include <mlsgd/core/types.hpp>
#include <mlsgd/simd/vector.hpp>

namespace mlsgd::detail {

/// The least and the greatest value in each lane; infinite if a value is not finite.
struct Extremes {
  std::array<double, simd::width> lowest{};
  std::array<double, simd::width> highest{};

  Extremes() = default;

  /// Doubles have one lane.
  template <std::floating_point T>
  Extremes(const T* values, Index nodes, int lanes) {
    constexpr Index step = sizeof(simd::Floats) / sizeof(T);
    const bool by_lane = std::same_as<T, float> && lanes > 1;
    const Index count = by_lane ? nodes * lanes : nodes;
    auto low = simd::broadcast(std::numeric_limits<T>::infinity());
    auto high = -low;
    simd::Words poison{};
    const auto see = [&](auto v) {
      low = v < low ? v : low;
      high = v > high ? v : high;
      // NOLINTNEXTLINE(misc-redundant-expression): NaN unless v is finite.
      poison |= simd::as<simd::Words>(v - v);
    };
    Index i = 0;
    for (; i + step <= count; i += step) see(simd::load(values + i));
    for (; i < count; ++i) see(simd::broadcast(values[i]));
    for (int entry = 0; entry < step; ++entry) {
      lowest[entry] = low[entry];
      highest[entry] = simd::as<decltype(low)>(poison)[entry] == 0 ? high[entry] : HUGE_VAL;
    }
    if (by_lane) return;
    lowest.fill(double{*std::min_element(lowest.begin(), lowest.begin() + step)});
    highest.fill(double{*std::max_element(highest.begin(), highest.begin() + step)});
  }

  [[nodiscard]] double magnitude(int lane = 0) const {
    return std::max({0.0, -lowest[lane], highest[lane]});
  }
};

}  // namespace mlsgd::detail
