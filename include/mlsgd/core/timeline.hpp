#pragma once

#include <algorithm>
#include <cmath>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>
#include <numeric>
#include <vector>

namespace mlsgd {

/// Time from 0 on, in periods within which the control is constant.
struct Timeline {
  static constexpr Index most_periods = 10'000;
  static constexpr Index most_steps = 1'000'000;

  std::vector<double> periods{};  ///< Their durations. Without any, the problem is steady.
  /// Equal steps in each period on level 0. With 0 they follow from the equation and its data. Each
  /// refinement halves them.
  Index steps = 0;
  /// For the states that one solver keeps for its adjoint. The others are computed again, which
  /// changes no result.
  double kept_bytes = 128e6;

  [[nodiscard]] bool is_steady() const { return periods.empty(); }
  /// A steady problem counts as one period.
  [[nodiscard]] Index count() const { return std::max<Index>(std::ssize(periods), 1); }

  /// 0, and then the end of each period.
  [[nodiscard]] std::vector<double> bounds() const {
    std::vector<double> times(periods.size() + 1);
    std::partial_sum(periods.begin(), periods.end(), times.begin() + 1);
    return times;
  }

  /// The periods whose last states a solver shows, one after the other: all of them, unless that
  /// would be too many or too large.
  [[nodiscard]] std::vector<Index> shown(Index nodes) const {
    constexpr Index most_values = Index{1} << 20, least_frames = 4, most_frames = 256;
    std::vector<Index> chosen(
        std::min(std::clamp(most_values / nodes, least_frames, most_frames), count()));
    for (Index k = 0; k < std::ssize(chosen); ++k)
      chosen[k] = (k + 1) * count() / std::ssize(chosen) - 1;
    return chosen;
  }
};

namespace detail {

inline const Timeline& validated(const Timeline& time) {
  require(std::ssize(time.periods) <= Timeline::most_periods,
          "time: {} periods exceed the limit of {}", time.periods.size(), Timeline::most_periods);
  require(time.steps >= 0 && time.steps <= Timeline::most_steps,
          "time: the steps in a period must number at most {}, and not be negative, got {}",
          Timeline::most_steps, time.steps);
  for (const double duration : time.periods)
    require(std::isnormal(duration) && duration > 0,
            "time: each period must be finite and positive, got {}", duration);
  require(time.kept_bytes >= 0, "time: kept_bytes must not be negative, got {}", time.kept_bytes);
  return time;
}

}  // namespace detail

}  // namespace mlsgd
