#pragma once

#include <mlsgd/controls/stacked.hpp>
#include <mlsgd/core/timeline.hpp>

namespace mlsgd {

/// A control for each period, one after the other. Its inner product integrates over time, and so
/// do the cost, the price and a constraint's sum.
template <ControlSpace Z>
class PerPeriod : public detail::Stacked<Z> {
 public:
  PerPeriod(Z controls, const Timeline& time) : PerPeriod(std::vector{std::move(controls)}, time) {}

  /// For bounds that change: one space for each period, alike in all else.
  PerPeriod(std::vector<Z> each, const Timeline& time)
      : detail::Stacked<Z>(std::move(each),
                           time.is_steady() ? std::vector{1.0} : detail::validated(time).periods) {}
};

}  // namespace mlsgd
