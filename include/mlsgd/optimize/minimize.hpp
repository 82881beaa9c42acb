#pragma once

#include <mlsgd/optimize/lbfgs.hpp>
#include <mlsgd/optimize/methods.hpp>
#include <mlsgd/optimize/noiseless.hpp>
#include <mlsgd/optimize/pace.hpp>
#include <mlsgd/optimize/planned.hpp>

namespace mlsgd {

/// The best method that the library has, with nothing to choose but the budget (docs/method.md).
/// Collective.
template <std::destructible E, Observer... Observers>
Result minimize(E& estimator, RunOptions run = {}, Observers&&... observers) {
  if constexpr (GradientEstimator<E>) {
    run.started = run.started.value_or(Clock::now());
    detail::settled(run.budget);
    const AnyEstimator any(estimator);
    if (!any.guard([&] { return detail::looks_random(any, run); })) {
      return Optimizer(estimator, Noiseless(), Backtracking(), Lbfgs<detail::NoiselessMetric>())
          .run(run, observers...);
    }
  }
  const LoopOptions loop{.average_from = Planned::warm_up, .back_off = true};
  return Optimizer(estimator, Planned(), detail::PacedStep(), detail::PacedBall(), loop)
      .run(run, observers...);
}

}  // namespace mlsgd
