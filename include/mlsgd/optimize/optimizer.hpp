#pragma once

#include <mlsgd/optimize/run.hpp>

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

template <Observer O>
bool lets_go_on(O& observer, const Report& report) {
  if constexpr (std::same_as<std::invoke_result_t<O&, const Report&>, bool>) {
    return observer(report);
  } else {
    observer(report);
    return true;
  }
}

}  // namespace detail

/// The one loop behind every method: projected stochastic descent. The methods differ only in the
/// schedule of batches, the step rule and the direction. It refers to the estimator, and each run
/// starts from copies of the other parts.
template <std::destructible E, std::copy_constructible S, std::copy_constructible R,
          std::copy_constructible D = Steepest>
class Optimizer {
  static constexpr bool well_formed = detail::check_optimizer<E, S, R, D>();

 public:
  Optimizer(E& estimator, S schedule, R rule, D direction = {}, const LoopOptions& loop = {})
      : estimator_(estimator),
        parts_{std::move(schedule), std::move(rule), std::move(direction)},
        loop_(loop) {}

  /// Collective.
  template <Observer... Observers>
  Result run(const RunOptions& options, Observers&&... observers) const {
    if constexpr (well_formed) {
      const AnyEstimator estimator(estimator_);
      return estimator.guard([&] {
        Parts parts = parts_;
        const auto visit_parts = [&](Archive& archive) { parts.visit(archive); };
        const auto observe = [&]([[maybe_unused]] const Report& report, bool& go_on) {
          go_on = (true & ... & detail::lets_go_on(observers, report)) != 0;
        };
        detail::Run state(estimator, options, loop_, visit_parts);
        return state.finish(descend(state, parts, observe));
      });
    } else {
      return {};
    }
  }

 private:
  struct Parts {
    S schedule;
    R rule;
    D direction;

    void visit(Archive& archive) {
      detail::visit_if_stateful(archive, "schedule", schedule);
      detail::visit_if_stateful(archive, "rule", rule);
      detail::visit_if_stateful(archive, "direction", direction);
    }

    void restart() {
      if constexpr (requires { rule.restart(); }) rule.restart();
      if constexpr (requires { direction.restart(); }) direction.restart();
    }

    /// A schedule may measure the run by a horizon of its own.
    [[nodiscard]] Outlook outlook(const Ledger& ledger) const {
      if constexpr (requires { schedule.outlook(ledger); }) return schedule.outlook(ledger);
      return {ledger.progress()};
    }
  };

  Stop descend(detail::Run& state, Parts& parts,
               detail::Callback<const Report&, bool&> observe) const {
    using Verdict = detail::Run::Verdict;
    while (true) {
      if (const std::optional<Stop> stop = state.reason_to_stop()) return *stop;
      const Batch* unfinished = state.unfinished();
      const Next next =
          unfinished != nullptr ? Next(*unfinished) : parts.schedule.next(state.progress());
      if (const Stop* stop = std::get_if<Stop>(&next)) return *stop;
      const Batch batch = state.prepare(std::get<Batch>(next));

      const Estimate estimate = estimate_or_retreat(state, parts, batch);
      if (estimate.abandoned) return state.interrupted() ? Stop::signal : Stop::time;

      double length = 0;
      if (const Verdict verdict = state.review(estimate); verdict == Verdict::descend) {
        const Step step = state.step(batch, estimate, parts.outlook(state.ledger()));
        Vector direction(step.control().size());
        parts.direction(step, Out(direction));
        length = state.length_factor() * parts.rule(step, direction);
        state.descend(step, direction, length);
      } else if (verdict == Verdict::retreat) {
        parts.restart();
      }

      const StepRecord& record = state.record(estimate, length);
      bool go_on = true;
      observe(state.report(record, estimate), go_on);
      if (!state.agreed(go_on)) return Stop::observer;
    }
  }

  /// A failed sample is never dropped: it must succeed at the earlier iterate, or the run ends.
  Estimate estimate_or_retreat(detail::Run& state, Parts& parts, const Batch& batch) const {
    try {
      return estimator_.estimate(state.x, batch);
    } catch (const SampleFailed& failure) {
      if (!state.retreat_after_failure(failure)) throw;
    }
    parts.restart();
    return estimator_.estimate(state.x, batch);
  }

  E& estimator_;
  Parts parts_;
  LoopOptions loop_;
};

}  // namespace mlsgd
