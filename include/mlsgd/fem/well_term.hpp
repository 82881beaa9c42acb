#pragma once

#include <algorithm>
#include <cmath>
#include <mlsgd/core/types.hpp>
#include <mlsgd/simd/vector.hpp>
#include <span>
#include <vector>

namespace mlsgd::detail {

/// What a reading of the state lacks, for a unit rate of one well since some time.
struct WellTerm {
  static constexpr double log_step = 0.35;

  Index well = 0;
  double steady = 0;
  double log_start = 0;
  std::vector<float> early{};  ///< What adds to that, at even steps of the time's logarithm.

  /// Of `early`.
  [[nodiscard]] double rest_at(double log_time) const {
    const double place = std::max((log_time - log_start) / log_step, 0.0);
    if (!(place + 1 < static_cast<double>(early.size()))) return 0;
    const auto below = static_cast<std::size_t>(place);
    return early[below] + (place - static_cast<double>(below)) * (early[below + 1] - early[below]);
  }
};

/// After a change of rate, a term must hold from this time on: a period's first step on a fine
/// level, in a sample that is slower than most. Infinite without periods.
inline double earliest_reading(std::span<const double> periods) {
  constexpr double share = 1e-5;
  return periods.empty() ? HUGE_VAL : share * *std::min_element(periods.begin(), periods.end());
}

/// Superposes a term over the periods so far: each rate is switched on at its period's start, and
/// off at its end.
class WellHistory {
 public:
  /// It refers to the periods' starts until the next call.
  void move_to(std::span<const double> starts, Index period, double time) {
    starts_ = starts, period_ = period, time_ = time, log_ages_.clear();
  }

  /// Calls `visit(periods back, what a unit rate then adds)`. A sample's pace speeds its time up.
  template <std::invocable<Index, const PerLane&> Visit>
  void for_each_period(const WellTerm& term, const PerLane& log_paces, int lanes,
                       const Visit& visit) {
    if (term.early.empty()) return visit(0, in_all_lanes(term.steady));
    PerLane at_end = in_all_lanes(-term.steady), shares{};
    for (Index back = 0; back <= period_ && (back == 0 || at_end != PerLane{}); ++back) {
      if (back == std::ssize(log_ages_))
        log_ages_.push_back(std::log(time_ - starts_[period_ - back]));
      PerLane at_start{};
      for (int lane = 0; lane < lanes; ++lane) {
        at_start[lane] = term.rest_at(log_ages_[back] + log_paces[lane]);
        shares[lane] = at_start[lane] - at_end[lane];
      }
      visit(back, shares);
      at_end = at_start;
    }
  }

 private:
  std::span<const double> starts_;
  Index period_ = 0;
  double time_ = 0;
  std::vector<double> log_ages_;
};

}  // namespace mlsgd::detail
