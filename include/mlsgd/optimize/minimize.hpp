#pragma once

#include <mlsgd/optimize/lbfgs.hpp>
#include <mlsgd/optimize/methods.hpp>
#include <mlsgd/optimize/momentum.hpp>
#include <mlsgd/optimize/noiseless.hpp>
#include <mlsgd/optimize/planned.hpp>

#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/optimize/coarser_levels.hpp>
#include <mlsgd/optimize/default_budget.hpp>
#endif

namespace mlsgd {
namespace detail {

MLSGD_ENTRY Result run_default(const AnyEstimator& estimator, RunOptions options, Observe observe);

#if MLSGD_DEFINES_ENTRIES
MLSGD_ENTRY Result run_default(const AnyEstimator& estimator, RunOptions options, Observe observe) {
  options.started = options.started.value_or(Clock::now());
  return estimator.guard([&] {
    return on_all_levels(estimator, options, [&](const AnyEstimator& own, const RunOptions& given) {
      if (is_empty(given.budget) && given.judge) return minimize_until_good(own, given, observe);
      Run run(own, given);
      return minimize_by_default(run, observe);
    });
  });
}
#endif

}  // namespace detail

/// The best method that the library has, with nothing to choose but the budget (docs/method.md).
/// Collective.
template <std::destructible E, Observer... Observers>
Result minimize(E& estimator, const RunOptions& run = {}, Observers&&... observers) {
  if constexpr (detail::check_optimizer<E, Fixed, Backtracking, Steepest>()) {
    return detail::run_default(estimator, run, detail::all_of(observers...));
  } else {
    return {};
  }
}

}  // namespace mlsgd
