#pragma once

#include <mlsgd/optimize/lagrangian/lagrangian.hpp>
#include <mlsgd/optimize/loop.hpp>
#include <mlsgd/optimize/summary.hpp>

namespace mlsgd::detail {

/// A method whose iteration is one multilevel estimate of the gradient, and a step.
class GradientMethod : public Method {
 public:
  /// It refers to the run, and to the Lagrangian if there are constraints.
  GradientMethod(Run& run, Lagrangian* lagrangian) : run_(run), lagrangian_(lagrangian) {}

  [[nodiscard]] bool meets_tolerance() const final {
    return run_.stationarity.meets_tolerance(run_.progress()) &&
           (lagrangian_ == nullptr || lagrangian_->is_settled);
  }

  std::variant<Stop, Iteration> iterate() final {
    const Next planned = run_.unfinished() != nullptr ? Next(*run_.unfinished()) : next();
    if (const Stop* stop = std::get_if<Stop>(&planned)) return *stop;
    const Batch batch = run_.prepare(std::get<Batch>(planned));
    Estimate found = estimate_or_retreat(batch);
    if (found.abandoned) return run_.probes().interrupted() ? Stop::signal : Stop::time;
    const double sparsity = run_.estimator().sparsity();
    const double unsmooth =
        sparsity > 0 ? sum_of_magnitudes(run_.controls(), run_.x.level, run_.x.control) : 0;
    const double length = step(batch, found);
    found.objective += sparsity * unsmooth;
    return Iteration{std::move(found), length};
  }

  MethodFindings hand_over(Result& result) final {
    result.errors = run_.stationarity.errors;
    result.gradient_norm = run_.stationarity.gradient_norm;
    if (result.stop == Stop::tolerance) run_.stationarity.warn_of_bias(run_.progress(), result);
    settle(result);
    run_.move_to(std::max(run_.x.level, run_.base()));
    // A mean, or a prolonged mean, can lie outside bounds that are curved.
    run_.controls().project(run_.x.level, run_.x.control);
    if (lagrangian_ != nullptr && result.stop != Stop::signal) lagrangian_->settle();
    run_.ledger().solves_per_sample = 2;
    result.levels = summarize_levels(run_.ledger(), run_.x.level);
    result.rates = fit_rates(run_.ledger(), run_.history().rows());

    const Statistics& statistics = run_.ledger().statistics();
    // An estimator need not tell its variances, but a method that met noise has measured it.
    bool random = std::isnan(statistics.variance(run_.x.level)) || result.errors.samples > 0;
    for (const LevelStatistics& level : statistics.levels())
      random = random || level.variance.value() > 0 || level.objective_variance.value() > 0;
    random = random || run_.base() > 0 || run_.estimator().services()->has_random_input();
    MethodFindings known{.random = random,
                         .coarsest = std::min(first_useful_level(), run_.x.level)};
    if (lagrangian_ == nullptr) return known;
    known.goal = &lagrangian_->goal, known.multipliers = lagrangian_->multipliers;
    known.of_lagrangian = true;
    return known;
  }

  Gap find_gap(Validation& validation) final {
    Gap found;
    // A limit that binds may well rule out the first guess.
    if (lagrangian_ == nullptr || !lagrangian_->binds())
      validation.attempt("The comparison with the first guess",
                         [&] { validation.compare_with_start(guarded()); });
    validation.attempt(
        "The gap", [&] { found = validation.kept_start() ? gap_from_fresh_samples(run_) : gap(); });
    if (lagrangian_ == nullptr) return found;
    found.noise += lagrangian_->gap;
    return found.descent + found.noise > lagrangian_->most_gap
               ? Gap{lagrangian_->most_gap}.short_of_finest(run_, unlimited)
               : found;
  }

  void follow_up(Validation& validation, Gap& gap) final {
    if (lagrangian_ != nullptr && lagrangian_->review) lagrangian_->review(validation, gap.noise);
  }

  void conclude(Result& result) final {
    tell_stall_from_convergence(result);
    if (result.stop == Stop::stalled && result.limit == Limit::steps &&
        !std::isnan(result.objective.value))
      result.advice = advice_on_gap(result.objective.gap) + "More budget would not help.";
    if (result.worse_than_start)
      result.advice =
          "The length of the steps limits this answer, so more budget would buy little.";
  }

 protected:
  Run& run_;

 private:
  Lagrangian* lagrangian_;

  virtual Next next() = 0;
  virtual Estimate estimate(const Batch& batch) = 0;
  /// Goes back to an earlier iterate after a sample has failed, if it can.
  virtual bool retreat() = 0;
  /// Books the estimate and moves the iterate. Returns the step's length.
  virtual double step(const Batch& batch, const Estimate& estimate) = 0;
  /// Puts the control to return into the run's iterate.
  virtual void settle(Result& result) = 0;
  virtual Gap gap() = 0;
  [[nodiscard]] virtual int first_useful_level() const { return 0; }
  /// Whether it would rather return the first guess than a control that is worse.
  [[nodiscard]] virtual bool guarded() const = 0;

  /// A failed sample is never dropped: it must succeed at an earlier iterate, or the run ends.
  Estimate estimate_or_retreat(const Batch& batch) {
    try {
      return estimate(batch);
    } catch (const SampleFailed& failure) {
      if (!retreat()) throw;
      run_.note_retreat(failure);
    }
    return estimate(batch);
  }

  /// A schedule without noise ends when nothing improves. That is convergence only if it shows.
  void tell_stall_from_convergence(Result& result) const {
    constexpr double small_gap = 1e-2;
    constexpr double rounding = 1e-8;  // Of the whole fall, where the optimum is about zero.
    constexpr double small_gradient = 1e-4;
    const Ledger& ledger = run_.ledger();
    if (result.stop == Stop::tolerance && !meets_tolerance()) {
      const Objective& objective = result.objective;
      const bool converged =
          std::isnan(objective.gap)
              ? !(result.gradient_norm > small_gradient * ledger.first_gradient_norm())
              : objective.gap <=
                    small_gap * std::abs(objective.value) +
                        rounding * std::abs(ledger.first_objective() - objective.value);
      if (ledger.budget().tolerance > 0 || !converged) result.stop = Stop::stalled;
    }
    if (result.stop == Stop::stalled) {
      result.warnings.emplace_back(
          "The run stalled: its steps no longer made progress, and no tolerance was met. The "
          "control may have no effect, the solver's accuracy may be used up, or its gradient may "
          "be wrong, which `diagnose` would show.");
    }
  }
};

}  // namespace mlsgd::detail
