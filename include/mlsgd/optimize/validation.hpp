#pragma once

#include <mlsgd/estimate/figures/assessor.hpp>
#include <mlsgd/optimize/mesh_trend.hpp>
#include <mlsgd/optimize/sampling.hpp>
#include <mlsgd/optimize/total.hpp>

namespace mlsgd::detail {

/// What is known about the mesh.
struct MeshFindings {
  double error = unknown;  ///< The size of the bias, also where its sign is not known.
  MeshTrend trend{};
  std::string why_no_bias{};
};

/// What a method knows of the control that it hands over.
struct MethodFindings {
  bool random = true;
  /// Only a method with constraints gives the next four.
  const Goal* goal = nullptr;
  std::span<const double> multipliers{}, variances{};  ///< For each row; see SamplePlanner.
  MeshFindings mesh{};
  /// Whether J and its bias are found as without constraints. Otherwise J is read from the tables.
  bool of_lagrangian = false;
  NormalMixture mixture{};  ///< For the tables.
  int coarsest = 0;         ///< The levels below it are unlike the finer ones.

  [[nodiscard]] bool is_tabulated() const { return goal != nullptr && !of_lagrangian; }
};

/// Finds J of the final control, the mesh's bias, and the statistics of constraints, outputs and
/// state, from fresh samples. Nothing that fails here costs the run its control.
class Validation {
 public:
  /// It refers to both.
  Validation(Run& run, Result& result, MethodFindings known)
      : run_(run), result_(result), known_(std::move(known)) {}

  /// Runs one part of it, and turns its failure into a warning.
  void attempt(std::string_view what, Callback<> part) {
    try {
      run_.estimator().guard([&] {
        try {
          part();
        } catch (const Sampling::Abandoned&) {
          result_.stop = Stop::signal;
        }
      });
    } catch (const Error& error) {
      result_.warnings.push_back(fmt::format("{} is missing: {}", what, error.what()));
    } catch (const std::bad_alloc&) {
      result_.warnings.push_back(fmt::format("{} is missing: memory ran out", what));
    }
  }

  /// Unless the steps' own objectives have clearly fallen, tries the first guess and the control on
  /// the same samples. A control that is worse is replaced, or marked as a failure.
  void compare_with_start(bool replace) {
    const std::vector<StepRecord>& rows = run_.history().rows();
    if (rows.empty() || run_.ledger().statistics().levels().empty()) return;
    const auto clear = [](const StepRecord& row, int sign) {
      return row.objective + sign * 2 * row.objective_error;
    };
    if (rows.size() > 2 && clear(rows.back(), 1) < clear(rows.front(), -1)) return;
    constexpr double share = 0.15;
    constexpr double most = 256;
    const double affordable = share / probes_.price(x_.level, false);
    const auto count = static_cast<Index>(random_ ? std::clamp(affordable, 4.0, most) : 1);
    if (run_.ledger().timed() && affordable < 1) return;
    Batch batch{
        .counts = {count}, .coarsest = x_.level, .quantity = Quantity::loss, .keep_losses = count};
    Iterate start{x_.level, run_.first_guess()};
    const std::vector<double> before = objectives_at(start, batch);
    const std::vector<double> after = objectives_at({x_.level, x_.control}, batch);
    ++rounds_;
    if (!is_worse(before, after, replace ? 1 : 3)) return;
    if (replace) x_.control = std::move(start.control);
    run_.settled_variances.clear();
    (replace ? kept_start_ : result_.worse_than_start) = true;
    result_.warnings.emplace_back(
        replace ? "The run found no control better than the first guess, so that is returned."
                : "The objective rose during the run, and the control is worse than the first "
                  "guess. The steps are probably too long.");
  }

  void run(double gap) {
    constexpr int for_the_state = 8;  // Its sums need room beside the workspaces.
    run_.hold_vectors(for_the_state);
    x_.smoothing = 0;
    const AnyEstimator& estimator = run_.estimator();
    const ProblemOptions* const options = estimator.services()->costs();
    if (options != nullptr && (!options->outputs.empty() || options->is_decision()))
      attempt("The outputs' statistics", [&] {
        known_.goal != nullptr ? find_figures(*known_.goal)
                               : find_figures(Goal(*options, estimator.risk()));
      });
    if (estimator.shows_state())
      attempt("The state's statistics", [&] { find_state(state_share); });
    if (known_.is_tabulated()) return;
    attempt("The mesh's bias", [&] { measure_bias(bias_share); });
    attempt("The objective", [&] { find_objective(gap); });
    extrapolate_bias();
  }

  /// All figures of another control, on the same samples. If those were aimed at this control's
  /// tails, a few plain ones serve it better.
  FigureTables tabulate(const Goal& goal, const Vector& z) {
    SamplePlan plan = plan_;
    if (!std::exchange(plan.mixture, {}).empty()) {
      for (Index& count : plan.counts) count = divide_up(count, 4);
    }
    return tabulate(goal, z, plan);
  }

  /// Warns of those that are not met, or not shown to be.
  void doubt_constraints(const Goal& goal) {
    for (Index c = 0; c < std::ssize(result_.constraints); ++c) doubt(goal, c);
  }

  FigureTables tables;  ///< Of the control. Empty if it has no outputs, or they failed.

  /// The work that a share of what is left pays for.
  [[nodiscard]] double work_of(double share) const {
    return share * run_.ledger().nodes(0) / price(0, false);
  }
  [[nodiscard]] Result& result() { return result_; }
  [[nodiscard]] double samples() const {
    return !totals_.empty() ? totals_[first_].samples
                            : static_cast<double>(plan_.counts.empty() ? 0 : plan_.counts[0]);
  }
  [[nodiscard]] bool kept_start() const { return kept_start_; }
  [[nodiscard]] const MeshFindings& mesh() const { return mesh_; }

 private:
  /// Each part's share of what is left in the probes' budget when its turn comes. J itself gets
  /// most.
  static constexpr double outputs_share = 0.15, limits_share = 0.4, tails_share = 0.7;
  static constexpr double state_share = 0.08;
  static constexpr double bias_share = 0.18;
  static constexpr double threshold_share = 0.1;
  static constexpr std::array<double, 2> round_shares = {0.3, 0.98};
  static constexpr Index losses_kept = Index{1} << 15;

  [[nodiscard]] double price(int level, bool paired) const {
    constexpr double without_any_step = 1e-2;
    if (run_.ledger().statistics().levels().empty() && run_.ledger().steps() == 0)
      return without_any_step;
    return probes_.price(level, paired) * cheapness_;
  }

  Estimate sample(const Iterate& x, Batch batch, Index round, bool optional) {
    batch.step = round;
    batch.purpose = Purpose::judging;
    batch.independent = true;
    batch.interrupt = run_.options().interrupt;
    if (optional)
      batch.seconds = probes_.seconds_left() + Spending::grace * run_.ledger().budget().seconds;
    return probes_.estimate(x, std::move(batch));
  }

  /// Each sample's part of the objective, in the present round.
  std::vector<double> objectives_at(const Iterate& x, const Batch& batch) {
    const Estimate seen = sample(x, batch, rounds_, false);
    if (seen.abandoned) return {};
    if (seen.levels.front().losses.empty()) return {seen.objective};
    const AnyRisk& risk = run_.estimator().risk();
    const double threshold = risk.is_mean() ? 0 : fit_threshold(risk, seen.levels, 0);
    std::vector<double> parts;
    for (const LossPair& loss : seen.levels.front().losses)
      parts.push_back(threshold + risk(loss.fine - threshold, 0).value + seen.control_cost);
    return parts;
  }

  /// By some standard errors and a hundredth or, since a blow-up spreads widely, in every sample.
  static bool is_worse(const std::vector<double>& before, const std::vector<double>& after,
                       double errors) {
    if (before.empty() || before.size() != after.size()) return false;
    Total rise;
    double size = 0;
    bool always = before.size() >= 4;
    for (std::size_t i = 0; i < before.size(); ++i) {
      rise.add({.samples = 1, .objective = {after[i] - before[i]}});
      size += std::abs(before[i]) / static_cast<double>(before.size());
      always = always && after[i] > before[i] + std::abs(before[i]);
    }
    return always || rise.mean > errors * std::sqrt(rise.squared_error()) + size / 100;
  }

  [[nodiscard]] FadingMean settled(int level) const {
    const std::vector<FadingMean>& variances = run_.settled_variances;
    // Those of any level but 0 are of differences.
    return level < std::ssize(variances) && (level == 0 || level > first_) ? variances[level]
                                                                           : FadingMean();
  }

  /// Levels below the mesh leave it few samples, and a few more take no longer.
  [[nodiscard]] Index least_on(int level) const {
    return level == run_.base() && level > 0 ? run_.ledger().grain(level) : 2;
  }

  [[nodiscard]] std::vector<Index> counts(double share) const {
    if (!random_) return std::vector<Index>(x_.level + 1 - first_, 1);
    constexpr double floors_share = 0.4;
    constexpr double highest_floor = 64;
    Allocation levels;
    for (int level = first_; level <= x_.level; ++level) {
      const double each = price(level, level > first_);
      // A variance from a few heavy-tailed samples is mostly too low, so every level has a floor.
      const double floor =
          std::clamp(floors_share * share / (x_.level + 1) / each, 2.0, highest_floor);
      levels.add_level(totals_.empty()
                           ? std::exp2(-2 * level)
                           : std::fmax(totals_[level].variance(), settled(level).value()),
                       each, std::max(static_cast<Index>(floor), least_on(level)));
    }
    return levels.for_price(share);
  }

  FigureTables tabulate(const Goal& goal, const Vector& z, const SamplePlan& plan) {
    return Sampling(run_).tabulate(x_.level, z, Sampling::batch_of(plan, Purpose::judging, -2),
                                   goal.all_figures());
  }

  void find_figures(const Goal& goal) {
    result_.warnings.insert(result_.warnings.end(), goal.warnings.begin(), goal.warnings.end());
    const bool counts =
        known_.is_tabulated() || std::any_of(known_.multipliers.begin(), known_.multipliers.end(),
                                             [](double multiplier) { return multiplier != 0; });
    const double share = !known_.mixture.empty() ? tails_share
                         : counts                ? limits_share
                                                 : outputs_share;
    plan_ = !random_ ? SamplePlan{x_.level, {1}}
                     : Sampling(run_)
                           .table_planner(known_.variances, std::ssize(goal.all_figures()),
                                          counts ? 16 : 4)
                           .plan(x_.level, work_of(share), first_);
    plan_.mixture = known_.mixture;
    const Vector z = run_.controls().gather(x_.level, x_.control);
    tables = tabulate(goal, z, plan_);
    const ControlTerms terms(run_.controls(), goal.options, x_.level);
    const Assessor assessor(goal, terms, z, tables);
    result_.outputs = assessor.outputs();
    const std::vector<double> idle(goal.rows.size());
    result_.constraints = assessor.constraints(counts ? known_.multipliers : idle);
    if (known_.is_tabulated()) {
      const Figure objective = assessor.objective();
      result_.objective.value = objective.value;
      result_.objective.standard_error = objective.standard_error;
    } else {
      doubt_constraints(goal);
    }
  }

  /// Of a sample, for the constraint's worst row.
  [[nodiscard]] double worth_in_tail(const Goal& goal, Index c) const {
    std::pair worst{-unlimited, 1.0};
    for (const Row& row : goal.rows) {
      if (row.constraint != c || plan_.mixture.empty()) continue;
      const Telescoped seen = row.measured(tables);
      worst = std::max(worst, {seen.value, seen.worth});
    }
    return worst.second;
  }

  void doubt(const Goal& goal, Index c) {
    constexpr double clearly = 3;
    constexpr double notable = 1e-4;      // Of the limit's size: a solve's own error.
    constexpr double usable_error = 0.2;  // As a share of the risk that is allowed.
    const Constraint& asked = goal.options.constraints[c];
    const ConstraintResult& found = result_.constraints[c];
    const std::string name = goal.name_of(c);
    const double level = asked.probability.value_or(asked.cvar.value_or(0));
    const double held = run_.estimator().services()->population(Purpose::judging);
    const double distinct = std::min(held, static_cast<double>(plan_.counts[0]));
    const bool few = random_ && level > 0 &&
                     (1 - level) * distinct * worth_in_tail(goal, c) < Summary::least_in_tail;
    const bool vague = asked.probability && found.standard_error > usable_error * (1 - level) &&
                       found.value - clearly * found.standard_error < level;
    if (few || vague) {
      result_.warnings.push_back(
          fmt::format("The {} is too small to tell whether {} holds at {:g}: only {} fresh "
                      "samples could be judged.",
                      distinct == held ? "ensemble" : "budget", name, level, distinct));
    }
    const double length = run_.controls().norm(x_.level, x_.control);
    const double size = asked.probability ? 0 : std::abs(found.value);
    if (found.excess.value >
            2 * clearly * found.excess.standard_error + notable * size + 1e-12 * length ||
        (asked.probability && found.value + 2 * clearly * found.standard_error < level)) {
      result_.warnings.push_back(fmt::format(
          "{} is not met: fresh samples miss its limit by {:.3g}. A larger budget may mend that.",
          name, found.excess.value));
    }
  }

  void find_state(double share) {
    constexpr double enough = 200;
    constexpr double plenty = 1e4;
    const int base = run_.base();
    int level = x_.level;
    while (random_ && level > first_ && enough * price(level, false) > share) --level;
    if (run_.ledger().timed() && 2 * price(std::max(level, base), false) > 1) return;
    const auto count = [&](int on) {
      const auto least = static_cast<double>(least_on(on));
      return static_cast<Index>(random_ ? std::clamp(share / price(on, false), least, plenty) : 1);
    };
    const auto state = [&, round = rounds_++](int on, Index samples) {
      const Batch batch{.counts = {samples}, .coarsest = on, .quantity = Quantity::state};
      return sample(x_, batch, round, true).state;
    };
    const int own = std::max(level, base);
    result_.state = state(own, count(own));
    if (level < base && result_.state.samples > 0 && count(level) > result_.state.samples)
      add_coarse_states(state(level, result_.state.samples), state(level, count(level)));
  }

  /// A level below the mesh serves as a control variate: `few` had the mesh's own samples.
  void add_coarse_states(const StateStatistics& few, const StateStatistics& many) {
    if (few.samples == 0 || many.samples == 0) return;
    const auto on_mesh = [&](Vector values) {
      return run_.engine()->state_on_mesh(few.level, std::move(values));
    };
    StateStatistics& state = result_.state;
    const Vector shift = on_mesh(dense::plus(many.mean, -1, few.mean));
    if (shift.size() != state.mean.size()) return;
    dense::add(state.mean, 1, shift);
    const Vector before = on_mesh(few.deviation), after = on_mesh(many.deviation);
    for (Index i = 0; i < before.size(); ++i)
      state.deviation[i] *= before[i] > 0 ? after[i] / before[i] : 1;
    state.samples = many.samples;
  }

  /// The first round shows the variances, and how long the second may be. More follow
  /// while the sampling error alone keeps the run from its goal.
  void find_objective(double gap) {
    constexpr double most_rounds = 6, in_hand = 1.2, least_growth = 0.5, most_growth = 15;
    const AnyRisk& risk = run_.estimator().risk();
    Batch batch{.coarsest = first_,
                .quantity = Quantity::loss,
                .keep_losses = risk.is_mean() ? 0 : losses_kept};
    if (!risk.is_mean()) {
      // The run's threshold was best with smoothing, and for the iterates before the last.
      batch.counts = counts(threshold_share);
      const Estimate pilot = sample(x_, batch, rounds_++, false);
      if (pilot.abandoned) return;
      x_.threshold = fit_threshold(risk, pilot.levels, 0);
    }
    std::vector<LevelEstimate> kept;
    double cost = 0;
    const double before = probes_.judging_work();
    for (std::size_t round = 0; round < most_rounds; ++round) {
      if (round >= round_shares.size()) {
        const double goal = run_.error_goal * std::abs(mean_loss() + cost);
        if (!(goal > 0 && gap <= goal && squared_error() > goal * goal)) break;
        probes_.allow((probes_.judging_work() - before) *
                      std::clamp(in_hand * squared_error() / (goal * goal) - 1,
                                 risk.is_mean() ? least_growth : 2, most_growth));
      }
      batch.counts = counts(round_shares[std::min(round, round_shares.size() - 1)]);
      const bool optional = !totals_.empty();
      const double expected = probes_.price(batch) * 2 * cheapness_;
      if (optional && !random_) break;
      if (optional && expected > (round < round_shares.size() ? 1 : most_growth)) continue;
      const double left = probes_.seconds_left();
      Estimate seen = sample(x_, batch, rounds_++, optional);
      if (seen.abandoned) break;
      if (result_.stop == Stop::time) cheapness_ *= (1 - probes_.seconds_left() / left) / expected;
      totals_.resize(x_.level + 1);
      for (const LevelEstimate& level : seen.levels) totals_[level.level].add(level);
      cost = seen.control_cost;
      kept = std::move(seen.levels);
    }
    if (!totals_.empty()) conclude(cost, kept);
  }

  [[nodiscard]] double mean_loss() const {
    double sum = 0;
    for (int level = first_; level <= x_.level; ++level) sum += totals_[level].mean;
    return sum;
  }
  [[nodiscard]] double squared_error() const {
    double sum = 0;
    for (int level = first_; level <= x_.level; ++level)
      sum += totals_[level].squared_error(settled(level));
    return sum;
  }

  void conclude(double cost, std::span<const LevelEstimate> kept) {
    Objective& objective = result_.objective;
    objective.value = cost + mean_loss();
    // An estimator of the user's own need not tell the spread of its samples.
    const bool untold = result_.errors.samples > 0 && !run_.estimator().follows_batches() &&
                        kept.front().objective.variance == 0;
    objective.standard_error = untold ? unknown : std::sqrt(squared_error());
    if (squared_error() == 0 && run_.estimator().services()->has_random_input()) {
      objective.standard_error = unknown;
      result_.warnings.push_back(fmt::format(
          "All {:g} fresh samples had the same loss, although the inputs are random. An event that "
          "is rarer than one in so many would not have shown, so no sampling error is given.",
          samples()));
    }
    const AnyRisk& risk = run_.estimator().risk();
    if (risk.is_mean()) return;
    // A threshold from the pilot makes the risk too high. All the samples show by about how much.
    const auto risk_at = [&](double t) { return t + mean_penalty(risk, kept, t, 0).value; };
    const double excess =
        std::max(risk_at(x_.threshold) - risk_at(fit_threshold(risk, kept, 0)), 0.0);
    objective.value -= excess / 2;
    objective.standard_error = std::hypot(objective.standard_error, excess);
    if (std::string doubt = doubt_about_tail(risk, kept.front(), x_.threshold); !doubt.empty()) {
      objective.standard_error = unknown;
      result_.warnings.push_back(std::move(doubt));
    }
  }

  /// From J of the same control on the next finer mesh.
  void measure_bias(double share) {
    constexpr double least_samples = 4;
    constexpr double most_samples = 4096;
    const int finer = x_.level + 1;
    const RunOptions& options = run_.options();
    const Ledger& ledger = run_.ledger();
    mesh_.why_no_bias = "it needs one mesh more than was allowed";
    // A problem that only ever had one level may have no other.
    const bool allowed =
        finer <= options.refinements.value_or(x_.level > run_.base() ? max_level : 0);
    if (!(options.judge_finer || allowed) || finer > max_level ||
        !run_.estimator().follows_batches())
      return;
    mesh_.why_no_bias = "a finer mesh does not fit in memory";
    if (!run_.estimator().facts(finer).fits()) return;
    mesh_.why_no_bias = "the budget paid for too few samples on a finer mesh";
    const double count = std::min(share / price(finer, true), most_samples);
    const double seconds = ledger.setup_seconds(finer) + ledger.sample_time(finer, true);
    if ((random_ && count < least_samples) || seconds > share * probes_.seconds_left()) return;
    const Batch batch{.counts = {1, random_ ? static_cast<Index>(count) : 1},
                      .coarsest = x_.level,
                      .quantity = Quantity::loss};
    const Estimate seen = sample(x_, batch, rounds_++, true);
    if (seen.abandoned) return;
    next_.add(seen.levels.back());
  }

  /// The sum of the differences that are still to come, if they go on falling as the last two did.
  void extrapolate_bias() {
    const auto difference = [](const Total& total) {
      return LevelDifference{total.mean, std::sqrt(total.squared_error())};
    };
    const bool is_measured = next_.samples > 0;
    // Coarsening blurs a field, so that its differences of J are not the mesh's doing alone.
    const bool is_sharp = are_parameters(run_.controls());
    const int first = std::max(first_, run_.base());
    if (!is_measured && (!is_sharp || std::ssize(totals_) < first + 3)) return;
    const Total& last = is_measured ? next_ : totals_.back();
    const Index below = std::ssize(totals_) - (is_measured ? 1 : 2);
    MeshTrend& trend =
        mesh_.trend = {below > first ? difference(totals_[below]) : LevelDifference(),
                       difference(last), result_.objective.value};
    if (!is_sharp) trend.decay = std::min(trend.decay, MeshTrend::usual_decay);
    if (trend.stalls) mesh_.error = std::abs(last.mean);
    mesh_.why_no_bias = "the meshes' differences do not fall steadily yet";
    if (trend.stalls || !(is_measured || trend.is_seen)) return;
    const double factor = trend.rest() + (is_measured ? 1 : 0);
    const double bias = factor * last.mean, error = factor * difference(last).error;
    const double significant = 2 + 16 / last.samples;  // Few samples know their error poorly.
    mesh_.error = std::hypot(bias, error);
    mesh_.why_no_bias = fmt::format("the samples show only that it is below about {:.2g}",
                                    std::abs(bias) + 2 * error);
    if (std::abs(bias) >= significant * error) result_.objective.bias = bias;
  }

  Run& run_;
  Result& result_;
  MethodFindings known_;
  ProbeBudget& probes_ = run_.probes();
  Iterate& x_ = run_.x;
  std::vector<Total> totals_;
  bool random_ = known_.random;
  int first_ = known_.coarsest;
  SamplePlan plan_;  ///< Of the tables.
  bool kept_start_ = false;
  Index rounds_ = 0;
  /// A sample without its adjoint, over one with it. Drawing it takes the same time.
  double cheapness_ = run_.ledger().timed() ? 0.7 : 0.5;
  Total next_;  ///< The difference to the next finer mesh.
  MeshFindings mesh_ = known_.mesh;
};

}  // namespace mlsgd::detail
