#pragma once

#include <mlsgd/optimize/constrained/outputs.hpp>
#include <mlsgd/optimize/finite_ensemble.hpp>
#include <mlsgd/optimize/judge.hpp>
#include <mlsgd/optimize/run.hpp>
#include <mlsgd/optimize/summary.hpp>
#include <mlsgd/optimize/verdict.hpp>
#include <mlsgd/parallel/machine.hpp>

namespace mlsgd::detail {

/// What the loop asks of a method. It works on a Run.
class Method {
 public:
  virtual ~Method() = default;

  virtual Next next() = 0;
  virtual Estimate estimate(const Batch& batch) = 0;
  /// Goes back to an earlier iterate after a sample has failed, if it can.
  virtual bool retreat() = 0;
  /// Books the estimate and moves the iterate. Returns the step's length.
  virtual double step(const Batch& batch, const Estimate& estimate) = 0;
  /// Puts the control to return into the run's iterate.
  virtual void settle(Result& result) = 0;
  virtual Gap gap() = 0;
  /// Whether it would rather return the first guess than a control that is worse.
  [[nodiscard]] virtual bool guarded() const = 0;
};

/// A failed sample is never dropped: it must succeed at an earlier iterate, or the run ends.
inline Estimate estimate_or_retreat(Run& run, Method& method, const Batch& batch) {
  try {
    try {
      return method.estimate(batch);
    } catch (const SampleFailed& failure) {
      if (!method.retreat()) throw;
      run.note_retreat(failure);
    }
    return method.estimate(batch);
  } catch (const SampleFailed&) {
    if (run.ledger().steps() > 0) run.try_to_save();  // To go on with other solver settings.
    throw;
  } catch (const MemoryRanOut&) {
    if (run.ledger().steps() > 0) run.try_to_save();  // To go on with more memory.
    throw;
  }
}

/// The one loop behind every method.
inline Stop descend(Run& run, Method& method, Observe observe) {
  const Team team = run.estimator().team();
  while (true) {
    if (const std::optional<Stop> stop = run.reason_to_stop()) return *stop;
    const Next next = run.unfinished() != nullptr ? Next(*run.unfinished()) : method.next();
    if (const Stop* stop = std::get_if<Stop>(&next)) return *stop;
    const Batch batch = run.prepare(std::get<Batch>(next));

    const Estimate estimate = estimate_or_retreat(run, method, batch);
    if (estimate.abandoned) return run.purse().interrupted() ? Stop::signal : Stop::time;
    const StepRecord& record = run.record(estimate, method.step(batch, estimate));

    bool go_on = true;
    observe({record, run.x, estimate, run.controls(), team, run.ledger().progress()}, go_on);
    if (team.any(!go_on)) return Stop::observer;
  }
}

/// Saves the run, settles on a control, and judges it.
inline Result finish(Run& run, Method& method, Stop stop) {
  Ledger& ledger = run.ledger();
  require(stop != Stop::work || ledger.steps() > 0,
          "budget: the work of {:g} does not pay for one step", ledger.budget().work);
  run.save();
  Result result{.stop = stop, .steps = ledger.steps(), .errors = run.standing.errors};
  result.gradient_norm = run.standing.gradient_norm;
  if (stop == Stop::tolerance) run.standing.warn_of_bias(run.progress(), result);
  method.settle(result);
  // A mean, or a prolonged mean, can lie outside bounds that are curved.
  run.controls().project(run.x.level, run.x.control);

  Gap gap;
  Judge judge(run, result);
  const bool judged = run.options().judge && stop != Stop::signal;
  run.purse().start_judging(stop);
  if (judged) {
    judge.attempt("The comparison with the first guess",
                  [&] { judge.compare_with_start(method.guarded()); });
    judge.attempt("The gap",
                  [&] { gap = judge.kept_start() ? gap_from_fresh_samples(run) : method.gap(); });
  }
  run.close();
  if (judged) {
    judge.attempt("The outputs' statistics", [&] { result.outputs = summarise_outputs(run); });
    judge.run();
  }
  if (run.purse().interrupted()) result.stop = Stop::signal;
  give_verdict(run, gap, judge.mesh(), result);
  if (judged) allow_for_members(run.estimator(), judge.samples(), result);
  run.estimator().release();

  const int level = run.x.level;
  result.control = {
      level, whole_of(run.controls(), std::move(run.x.control), level, ledger.facts(level).memory)};
  result.threshold = run.x.threshold;
  result.levels = summarize_levels(ledger, level);
  result.rates = fit_rates(ledger, run.history().rows());
  result.judging_work = run.purse().judging_work();
  run.close_books(result);
  return result;
}

}  // namespace mlsgd::detail
