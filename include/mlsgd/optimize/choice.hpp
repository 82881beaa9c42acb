#pragma once

#include <mlsgd/optimize/composed.hpp>
#include <mlsgd/optimize/constrained/rounds.hpp>
#include <mlsgd/optimize/newton/newton.hpp>
#include <mlsgd/optimize/quasi_newton.hpp>
#include <mlsgd/optimize/survey.hpp>

// How `minimize` picks its method.

namespace mlsgd::detail {

/// Limits that bind get the sample average method's review, with the design for the mean where its
/// dense algebra stays quick.
inline void review_limits(Run& run, const Lagrangian& limits, Validation& validation, double& gap) {
  constexpr Index most_entries = 20000;
  if (!limits.binds() || validation.tables.levels.empty()) return;
  const Design design{.level = run.x.level,
                      .control = run.controls().gather(run.x.level, run.x.control),
                      .multipliers = limits.multipliers};
  DesignReview review(run, limits.goal, design, validation);
  gap += review.gap_of_members();
  validation.tables = {};
  if (design.control.size() * std::ssize(limits.goal.for_certainty().rows) <= most_entries)
    validation.attempt("The design for the mean", [&] { review.compare(); });
}

/// Minimises a loss with the control's costs, under a goal's constraints if it has any. Returns
/// nothing if those seem to conflict.
inline std::optional<Result> minimize_loss(Run& run, const Goal* goal, bool random,
                                           Observe observe) {
  const auto solve = [&](Method&& method) -> std::optional<Result> {
    const Stop stop = descend(run, method, observe);
    return stop == Stop::infeasible ? std::nullopt : std::optional(finish(run, method, stop));
  };
  if (run.base() == 0) run.metric = sobolev_metric_for(run);
  const bool is_limited = goal != nullptr && goal->rows.size() > 1;
  const auto is_extreme = [&](const Output& output) {
    return output.extreme != 0 &&
           std::any_of(goal->options.constraints.begin(), goal->options.constraints.end(),
                       [&](const Constraint& limit) { return limit.output == output.name; });
  };
  const bool has_many_rows = is_limited && (std::ssize(goal->rows) > WorkingSet::most_rows ||
                                            std::any_of(goal->options.outputs.begin(),
                                                        goal->options.outputs.end(), is_extreme));
  if (!random && run.estimator().sparsity() == 0 &&
      (has_many_rows || run.metric || preconditioner_helps(run) ||
       (is_limited && starts_on_a_sum(run, *goal)))) {
    std::optional<AugmentedLagrangian> limits;
    if (is_limited) limits.emplace(run, *goal);
    QuasiNewton parts(limits ? &*limits : nullptr, run.metric);
    return solve(Composed(run, parts, {}, limits ? &*limits : nullptr));
  }
  if (!random && has_many_rows) return std::nullopt;
  std::optional<WorkingSet> limits;
  if (is_limited) limits.emplace(run, *goal, random);
  if (is_limited && random)
    limits->review = [&](Validation& validation, double& gap) {
      review_limits(run, *limits, validation, gap);
    };
  return solve(Newton(run, random, limits ? &*limits : nullptr));
}

inline Result minimize_by_default(Run& run, Observe observe) {
  const AnyEstimator& estimator = run.estimator();
  estimator.make_room(0);
  const bool random = is_random(run);
  if (!estimator.is_decision()) return minimize_loss(run, nullptr, random, observe).value();

  const Goal goal(*estimator.services()->costs(), estimator.risk());
  const ProblemOptions& options = goal.options;
  if (options.has_loss && options.minimize.empty() && options.maximize.empty() &&
      !SlopeMethod(goal, estimator, 0).is_small &&
      run.stored("rounds.goal").value_or(std::vector<double>()).empty()) {
    if (options.sparsity > 0)  // Its proximal map needs a box, which this checks.
      static_cast<void>(ControlTerms(run.controls(), options, 0).bounds());
    const Goal stated = random ? goal : goal.for_certainty();
    if (std::optional<Result> result = minimize_loss(run, &stated, random, observe))
      return std::move(*result);
  }
  Rounds rounds(run, goal, random);
  return finish(run, rounds, descend(run, rounds, observe));
}

}  // namespace mlsgd::detail
