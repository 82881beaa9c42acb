#pragma once

#include <mlsgd/core/compiled.hpp>
#include <mlsgd/optimize/parts.hpp>

#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/optimize/composed.hpp>
#endif

namespace mlsgd {
namespace detail {

/// Each check names the one requirement that a type misses.
template <class E, class S, class R, class D>
constexpr bool check_optimizer() {
  static_assert(GradientEstimator<E>,
                "mlsgd: a GradientEstimator needs `Estimate estimate(const Iterate&, const "
                "Batch&)` and `controls()`");
  static_assert(Schedule<S>, "mlsgd: a Schedule needs `Next next(const Progress&)`");
  static_assert(StepRule<R>,
                "mlsgd: a StepRule needs `double operator()(const Step&, In direction)`");
  static_assert(Direction<D>,
                "mlsgd: a Direction needs `void operator()(const Step&, Out direction)`");
  return GradientEstimator<E> && Schedule<S> && StepRule<R> && Direction<D>;
}

/// Collective.
MLSGD_ENTRY Result run_parts(const AnyEstimator& estimator, const RunOptions& options,
                             AnyParts& parts, const LoopOptions& loop, Observe observe);

#if MLSGD_DEFINES_ENTRIES
MLSGD_ENTRY Result run_parts(const AnyEstimator& estimator, const RunOptions& options,
                             AnyParts& parts, const LoopOptions& loop, Observe observe) {
  require(!estimator.is_decision(),
          "method: only the default one, `minimize`, serves prices, sparsity, constraints and an "
          "output as the objective");
  return estimator.guard([&] {
    Run run(estimator, options);
    Composed method(run, parts, loop);
    return finish(run, method, descend(run, method, observe));
  });
}
#endif

}  // namespace detail

/// Projected stochastic descent, composed of a schedule of batches, a step rule and a direction. It
/// refers to the estimator, and each run starts from copies of the other parts.
template <std::destructible E, std::copy_constructible S, std::copy_constructible R,
          std::copy_constructible D = Steepest>
class Optimizer {
  static constexpr bool well_formed = detail::check_optimizer<E, S, R, D>();

 public:
  Optimizer(E& estimator, S schedule, R rule, D direction = {},
            const detail::LoopOptions& loop = {})
      : estimator_(estimator),
        schedule_(std::move(schedule)),
        rule_(std::move(rule)),
        direction_(std::move(direction)),
        loop_(loop) {}

  /// Collective.
  template <Observer... Observers>
  Result run(const RunOptions& options, Observers&&... observers) const {
    if constexpr (well_formed) {
      detail::TypedParts parts(schedule_, rule_, direction_);
      return detail::run_parts(estimator_, options, parts, loop_, detail::all_of(observers...));
    } else {
      return {};
    }
  }

 private:
  E& estimator_;
  S schedule_;
  R rule_;
  D direction_;
  detail::LoopOptions loop_;
};

}  // namespace mlsgd
