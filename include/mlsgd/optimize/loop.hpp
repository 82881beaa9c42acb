#pragma once

#include <mlsgd/optimize/finite_ensemble.hpp>
#include <mlsgd/optimize/verdict.hpp>

namespace mlsgd::detail {

/// What the loop asks of a method. It works on a Run.
class Method {
 public:
  struct Iteration {
    Estimate estimate;
    double length;  ///< Of the step.
  };

  virtual ~Method() = default;

  [[nodiscard]] virtual bool meets_tolerance() const = 0;
  /// Moves the iterate and books what that took, or says why it does not.
  virtual std::variant<Stop, Iteration> iterate() = 0;

  // These follow the last iteration, in this order.

  /// Puts the control to return into the run's iterate.
  virtual MethodFindings hand_over(Result& result) = 0;
  virtual Gap find_gap(Validation& validation) = 0;
  /// Once the control has been validated.
  virtual void follow_up(Validation& /*validation*/, Gap& /*gap*/) {}
  /// It may reword the advice.
  virtual void conclude(Result& result) = 0;
};

/// Observers know the user's levels. They see an iterate below the mesh as it lies on the mesh.
inline bool tell(Run& run, Observe observe, const StepRecord& record, Estimate& estimate) {
  const Team team = run.estimator().team();
  const int base = run.base(), level = std::max(run.x.level, base);
  bool go_on = true;
  if (base == 0) {
    observe({record, run.x, estimate, run.controls(), team, run.ledger().progress()}, go_on);
  } else {
    const Iterate x{level - base, run.controls().transfer(run.x.control, run.x.level, level),
                    run.x.threshold, run.x.smoothing};
    estimate.gradient = run.controls().transfer(std::move(estimate.gradient), run.x.level, level);
    for (LevelEstimate& seen : estimate.levels) seen.level -= base;
    observe({record, x, estimate, run.engine()->users_controls(), team, run.ledger().progress()},
            go_on);
  }
  return !team.any(!go_on);
}

/// Counts a result's levels from the user's mesh.
inline void count_from_mesh(const Run& run, Result& result) {
  const int base = run.base();
  for (int level = 0; level < base; ++level)
    result.levels[level].nodes = run.engine()->nodes(level);
  result.control.level -= base;
  result.state.level = std::max(result.state.level - base, 0);
  if (result.comparison) result.comparison->control.level -= base;
  const auto mesh = result.levels.begin() + base;
  result.coarser_levels.assign(std::make_reverse_iterator(mesh), result.levels.rend());
  result.levels.erase(result.levels.begin(), mesh);
}

/// The one loop behind every method.
inline Stop descend(Run& run, Method& method, Observe observe) {
  const Ledger& ledger = run.ledger();
  while (true) {
    if (run.probes().interrupted()) return Stop::signal;
    if (method.meets_tolerance()) return Stop::tolerance;
    if (ledger.steps_left() <= 0) return Stop::steps;
    if (ledger.steps() > 0 && ledger.seconds_left() <= 0) return Stop::time;
    std::variant<Stop, Method::Iteration> next;
    try {
      next = method.iterate();
    } catch (const ComputationFailed&) {
      if (ledger.steps() > 0) run.try_to_save();  // To go on with other settings, or more memory.
      throw;
    }
    if (const Stop* stop = std::get_if<Stop>(&next)) return *stop;
    auto& [estimate, length] = std::get<Method::Iteration>(next);
    if (!tell(run, observe, run.record(estimate, length), estimate)) return Stop::observer;
  }
}

/// Saves the run, settles on a control, and validates it.
inline Result finish(Run& run, Method& method, Stop stop) {
  Ledger& ledger = run.ledger();
  require<TooLittleWork>(stop != Stop::work || ledger.steps() > 0,
                         "budget: the work of {:g} does not pay for one step",
                         ledger.budget().work);
  run.save();
  Result result{.stop = stop, .steps = ledger.steps()};
  run.missed_mesh = run.x.level < run.base();
  MethodFindings known = method.hand_over(result);
  if (run.missed_mesh && stop != Stop::signal && ledger.steps() > 0) {
    result.warnings.emplace_back(
        "The run ended before any step on the mesh itself, so the control was found on a coarser "
        "model of it.");
  } else if (known.goal != nullptr && run.options().refinements > run.x.level &&
             stop != Stop::signal) {
    result.warnings.push_back(
        fmt::format("The budget reached level {} and not level {}, so the limits hold on a coarser "
                    "mesh than was asked for.",
                    run.x.level - run.base(), run.asked_level() - run.base()));
  }
  Validation validation(run, result, std::move(known));

  Gap gap;
  const bool validates = run.options().judge && stop != Stop::signal;
  run.probes().start_validating(stop);
  if (validates && !run.missed_mesh) gap = method.find_gap(validation);
  run.close();
  if (validates) validation.run(gap.total()), method.follow_up(validation, gap);
  if (run.probes().interrupted()) result.stop = Stop::signal;
  give_verdict(run, gap, validation.mesh(), result, [&] { method.conclude(result); });
  if (validates) allow_for_members(run.estimator(), validation.samples(), result);
  run.estimator().release();

  const int level = run.x.level;
  result.control = {
      level, whole_of(run.controls(), std::move(run.x.control), level, ledger.facts(level).memory)};
  result.threshold = run.x.threshold;
  result.judging_work = run.probes().judging_work();
  count_from_mesh(run, result);
  run.close_books(result);
  return result;
}

}  // namespace mlsgd::detail
