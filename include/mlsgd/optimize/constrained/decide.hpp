#pragma once

#include <mlsgd/estimate/figures/assessor.hpp>
#include <mlsgd/optimize/constrained/rounds.hpp>
#include <mlsgd/optimize/finite_ensemble.hpp>

namespace mlsgd::detail {

/// Judges the design that the Rounds have found, on fresh samples. It refers to all its arguments.
class DesignJudge {
 public:
  DesignJudge(Run& run, Rounds& rounds, Result& result)
      : run_(run),
        goal_(rounds.goal()),
        rounds_(rounds),
        design_(rounds.design),
        sampling_(rounds.sampling()),
        result_(result),
        terms_(run.controls(), goal_.options, design_.level) {}

  void judge() {
    constexpr double share_of_work = 0.19;
    constexpr double share_of_time = 0.6;
    constexpr double for_the_state = 0.1, for_the_other_design = 0.1;
    const Ledger& ledger = run_.ledger();
    const double work =
        std::fmin(result_.stop == Stop::time ? unlimited : share_of_work * ledger.work(),
                  share_of_time * run_.purse().seconds_left() * rounds_.work_per_second);
    sampling_.work = 0;
    sampling_.may_save = false;
    sampling_.deadline = unlimited;

    const Goal certain = goal_.for_certainty();
    Journal journal;
    Round at_means(run_, certain, sampling_, journal, false, Purpose::centre);
    const double each = (1 - for_the_state - for_the_other_design) * work / 2;
    plan_ = rounds_.random
                ? at_means.measure_planner(design_.variances, std::ssize(goal_.all_figures()))
                      .plan(design_.level, each)
                : SamplePlan{design_.level, {1}};
    const FigureTables tables = tabulate(design_.control);
    const Assessor assessor(goal_, terms_, design_.control, tables);
    const Figure objective = assessor.objective();
    result_.objective.value = objective.value;
    result_.objective.standard_error = objective.standard_error;
    result_.constraints = assessor.constraints(design_.is_blocked() ? std::span<const double>()
                                                                    : design_.multipliers);
    result_.outputs = assessor.outputs();
    add_gap_of_members(tables);
    name_conflicts();
    for (Index c = 0; c < std::ssize(result_.constraints) && result_.stop != Stop::infeasible; ++c)
      doubt(c);
    allow_for_members(run_.estimator(), static_cast<double>(plan_.counts[0]), result_);

    if (run_.estimator().shows_state()) find_state(for_the_state * work);
    if (rounds_.random) compare(at_means, for_the_other_design * work);
  }

 private:
  FigureTables tabulate(const Vector& z) {
    return sampling_.tabulate(design_.level, z, Sampling::batch_of(plan_, Purpose::judging, 0),
                              goal_.all_figures());
  }

  /// The members that shaped the control miss each row's true value by its error over so many,
  /// which costs the row's multiplier. The objective's own error bounds what it adds (Mak, Morton
  /// and Wood, 1999).
  void add_gap_of_members(const FigureTables& tables) {
    const double shaping = run_.estimator().services()->population(Purpose::descent);
    for (std::size_t r = 0; shaping < unlimited && r < design_.multipliers.size(); ++r) {
      if (!goal_.rows[r].is_sampled()) continue;
      const Telescoped seen = goal_.rows[r].measured(tables);
      const double error =
          std::hypot(std::sqrt(seen.terms[0].variance / shaping), seen.guessed / 2);
      result_.objective.gap += (r == 0 ? 1 : 2 * std::abs(design_.multipliers[r])) * error;
    }
  }

  void find_state(double work) {
    constexpr double enough = 200, plenty = 1e4;
    int level = design_.level;
    while (rounds_.random && level > 0 && enough * run_.ledger().nodes(level) > work) --level;
    const double count = rounds_.random || goal_.figures.empty()
                             ? std::clamp(work / run_.ledger().nodes(level), 2.0, plenty)
                             : 1;
    Batch batch = Sampling::batch_of({level, {static_cast<Index>(count)}}, Purpose::judging, 1);
    batch.quantity = Quantity::state;
    result_.state = sampling_.take(design_.level, design_.control, batch).state;
  }

  /// There is no comparison where the other design cannot be found.
  void compare(Round& at_means, double work) {
    const double seconds = run_.purse().seconds_left();
    work = std::max(work, 2 * at_means.least_work(design_.level));
    const Allowance allowance{work, work, run_.ledger().seconds() + seconds / 2};
    try {
      const Design other =
          at_means.improve({design_.level, design_.control}, design_.level, allowance);
      if (!other.converged || other.is_blocked()) return;
      const FigureTables tables = tabulate(other.control);
      const Assessor assessor(goal_, terms_, other.control, tables);
      result_.comparison = {
          {design_.level, other.control}, assessor.objective(), assessor.constraints()};
    } catch (const Error& error) {
      result_.warnings.push_back(
          fmt::format("There is no design for the mean to compare with: {}", error.what()));
    }
  }

  void name_conflicts() {
    if (!design_.is_blocked()) return;
    for (std::size_t r = 1; r < goal_.rows.size(); ++r) {
      ConstraintResult& constraint = result_.constraints[goal_.rows[r].constraint];
      constraint.active = constraint.conflicts = constraint.conflicts || design_.missed[r] >= 0;
    }
    constexpr double clearly = 3, rounding = 1e-6;
    std::string names, misses;
    for (Index c = 0; c < std::ssize(result_.constraints); ++c) {
      const ConstraintResult& constraint = result_.constraints[c];
      if (!constraint.conflicts) continue;
      names += (names.empty() ? "" : " together with ") + goal_.name_of(c);
      const bool fails = constraint.excess.value > clearly * constraint.excess.standard_error;
      if (fails && rounds_.random && result_.stop != Stop::observer)
        result_.stop = Stop::infeasible;
      const bool is_sum = goal_.options.constraints[c].output.empty();
      if (constraint.excess.value > (is_sum ? rounding * std::abs(constraint.value) : 0))
        misses += fmt::format("{}constraints[{}] by {:.3g}", misses.empty() ? "" : " and ", c,
                              constraint.excess.value);
    }
    if (result_.stop != Stop::infeasible) {
      result_.warnings.push_back(
          fmt::format("It is at the edge of what the bounds allow to meet {}, and the budget is "
                      "too small to tell on which side.",
                      names));
      return;
    }
    result_.advice =
        fmt::format("No control within the bounds meets {}. The nearest misses the limit of {}.",
                    names, misses.empty() ? "one of them by a little" : misses);
  }

  void doubt(Index c) {
    constexpr double clearly = 3;
    constexpr double notable = 1e-4;      // Of the limit's size: a solve's own error.
    constexpr double usable_error = 0.2;  // As a share of the risk that is allowed.
    const Constraint& asked = goal_.options.constraints[c];
    const ConstraintResult& found = result_.constraints[c];
    const std::string name = goal_.name_of(c);
    const double level = asked.probability.value_or(asked.cvar.value_or(0));
    const double held = run_.estimator().services()->population(Purpose::judging);
    const double distinct = std::min(held, static_cast<double>(plan_.counts[0]));
    const bool few = rounds_.random && level > 0 &&
                     Summary{Summary::Kind::tail, level}.in_tail(distinct) < Summary::least_in_tail;
    const bool vague = asked.probability && found.standard_error > usable_error * (1 - level) &&
                       found.value - clearly * found.standard_error < level;
    if (few || vague) {
      result_.warnings.push_back(
          fmt::format("The {} is too small to tell whether {} holds at {:g}: only {} fresh "
                      "samples could be judged.",
                      distinct == held ? "ensemble" : "budget", name, level, distinct));
    }
    const double size = asked.probability ? 0 : std::abs(found.value);
    if (found.excess.value >
            2 * clearly * found.excess.standard_error + notable * size +
                1e-12 * run_.controls().whole().norm(design_.level, design_.control) ||
        (asked.probability && found.value + 2 * clearly * found.standard_error < level)) {
      result_.warnings.push_back(fmt::format(
          "{} is not met: fresh samples miss its limit by {:.3g}. A larger budget may mend that.",
          name, found.excess.value));
    }
  }

  Run& run_;
  const Goal& goal_;
  Rounds& rounds_;
  const Design& design_;
  Sampling& sampling_;
  Result& result_;
  ControlTerms terms_;
  SamplePlan plan_;
};

inline void advise(const Run& run, const Design& design, bool random, Result& result) {
  const std::optional<int>& refinements = run.options().refinements;
  const bool by_mesh =
      !random || std::abs(design.stalls() ? design.change : design.bias) > design.gap;
  result.limit = !design.converged ? Limit::steps : by_mesh ? Limit::mesh : Limit::samples;
  if (refinements && design.level < *refinements && result.stop != Stop::signal) {
    result.warnings.push_back(
        fmt::format("The budget reached level {} and not level {}, so the limits hold on a coarser "
                    "mesh than was asked for.",
                    design.level, *refinements));
  }
  if (result.stop == Stop::infeasible || result.steps == 0) return;
  result.objective.gap = design.is_blocked() ? unknown : design.gap;
  result.objective.bias = design.is_blocked() ? unknown : design.bias;
  result.advice =
      !design.converged
          ? "The steps had not settled, so a larger budget would find a better control."
      : by_mesh && design.stalls() ? "The mesh limits the answer."
      : result.stop == Stop::tolerance
          ? "The control is as good as this mesh and the tolerance allow."
      : by_mesh
          ? "The mesh limits the answer: more refinements, and the budget for them, would help."
      : design.full ? "The samples limit the answer, and no more of them fit in memory."
                    : "The samples limit the answer: four times the budget would halve its errors.";
  if (std::isnan(design.bias))
    result.advice += fmt::format(
        " {}", design.stalls() ? MeshTrend::of_a_stall
                               : "The mesh's bias is not given, since that takes two meshes.");
}

/// `minimize` for a problem with prices or constraints.
inline Result decide(Run& run, Observe observe) {
  constexpr double clear_miss = 2;
  const Goal goal(*run.estimator().services()->costs(), run.estimator().risk());
  Ledger& ledger = run.ledger();
  Rounds rounds(run, goal);
  Result result{.stop = rounds.descend(observe), .steps = ledger.steps()};
  require(result.stop != Stop::work || ledger.steps() > 0,
          "budget: the work of {:g} does not pay for one step", ledger.budget().work);
  run.save();
  const Design& design = rounds.design;
  const bool ended_early = result.stop == Stop::signal || result.stop == Stop::observer;
  if (!ended_early && design.misses_by(clear_miss)) result.stop = Stop::infeasible;
  if (result.stop == Stop::infeasible)
    result.advice = "No control within the bounds meets the constraints.";
  result.levels = rounds.sampling().levels;
  result.levels.resize(design.level + 1);
  for (int level = 0; level <= design.level; ++level)
    result.levels[level].nodes = ledger.nodes(level);
  result.warnings = run.estimator().services()->warnings(design.level);
  result.warnings.insert(result.warnings.end(), goal.warnings.begin(), goal.warnings.end());
  advise(run, design, rounds.random, result);

  if (run.options().judge && result.stop != Stop::signal) {
    try {
      DesignJudge(run, rounds, result).judge();
    } catch (const Sampling::Abandoned&) {
      result.stop = Stop::signal;
    }
    result.judging_work = rounds.sampling().work;
  }
  run.own_up(result.warnings);
  run.estimator().release();
  result.control = {design.level, design.control};
  run.close_books(result);
  for (StepRecord& record : result.history) record.gradient_norm = record.gradient_error = unknown;
  return result;
}

}  // namespace mlsgd::detail
