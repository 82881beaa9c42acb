#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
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

  /// Of `early`, which must have two entries. It has no branch, so that lanes take it together.
  [[nodiscard]] double rest_at(double log_time) const {
    const auto last = static_cast<double>(early.size() - 1);
    const double place = std::max((log_time - log_start) * (1 / log_step), 0.0);
    const auto below = static_cast<int>(std::min(last - 1, place));
    const double found = early[below] + (place - below) * (early[below + 1] - early[below]);
    return place < last ? found : 0;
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
  /// It refers to the periods' starts until the next call. Only the `acting` periods count.
  void move_to(std::span<const double> starts, Index period, double time,
               Range acting = {0, std::numeric_limits<Index>::max()}) {
    starts_ = starts, period_ = period, time_ = time, log_ages_.clear();
    backs_ = {std::max<Index>(period - (acting.end - 1), 0), period + 1 - acting.begin};
  }

  /// Calls `visit(periods back, what a unit rate then adds)`. A sample's pace speeds its time up.
  template <std::invocable<Index, const PerLane&> Visit>
  void for_each_period(const WellTerm& term, const PerLane& log_paces, int lanes,
                       const Visit& visit) {
    if (backs_.empty()) return;
    if (term.early.size() < 2)
      return backs_.begin == 0 ? visit(0, in_all_lanes(term.steady)) : void();
    const Index youngest = std::max<Index>(backs_.begin - 1, 0);
    const auto rests = [&](Index back) {
      if (back - youngest == std::ssize(log_ages_))
        log_ages_.push_back(std::log(time_ - starts_[period_ - back]));
      PerLane found{};
      for (int lane = 0; lane < lanes; ++lane)
        found[lane] = term.rest_at(log_ages_[back - youngest] + log_paces[lane]);
      return found;
    };
    PerLane at_end = backs_.begin == 0 ? in_all_lanes(-term.steady) : rests(youngest), shares{};
    for (Index back = backs_.begin; back < backs_.end && (back == 0 || at_end != PerLane{});
         ++back) {
      const PerLane at_start = rests(back);
      for (int lane = 0; lane < lanes; ++lane) shares[lane] = at_start[lane] - at_end[lane];
      visit(back, shares);
      at_end = at_start;
    }
  }

 private:
  std::span<const double> starts_;
  Index period_ = 0;
  Range backs_;
  double time_ = 0;
  std::vector<double> log_ages_;
};

}  // namespace mlsgd::detail
