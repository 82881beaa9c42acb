#pragma once

#include <mlsgd/optimize/constrained/sample_average.hpp>
#include <mlsgd/optimize/mesh_trend.hpp>

namespace mlsgd::detail {

/// A control, and what the round that found it knows of it.
struct Design {
  int level = 0;
  Vector control;  ///< Whole.
  Secants secants{};
  double objective = unknown;
  double sampling_error = 0;  ///< Of the least cost, as are the next two.
  double bias = unknown;
  double gap = unknown;
  std::vector<LevelDifference> changes{};  ///< Of that cost, by each refinement, as last seen.
  std::vector<double> multipliers{};
  /// For each row, by how many of its errors it is missed if it blocks, and else -1.
  std::vector<double> missed{};
  std::vector<double> variances{};  ///< See SamplePlanner.
  double patience = 1;              ///< The next round plans for so many times the usual steps.
  bool converged = false;
  bool full = false;    ///< No more samples fit in memory.
  bool misled = false;  ///< By a telescoping sum, so that a field's steps now use one mesh.
  bool guided = false;  ///< By one, to a better control.

  /// Whether the differences between levels were seen not to fall.
  [[nodiscard]] bool stalls() const { return std::isnan(bias) && !std::isnan(last_change()); }
  [[nodiscard]] double last_change() const {
    return changes.empty() ? unknown : changes.back().mean;
  }
  /// Levels come in rising order.
  void note_change(int of_level, LevelDifference seen, double cost) {
    changes.resize(of_level + 1);
    changes.back() = seen;
    bias = MeshTrend(changes[of_level - 1], seen, cost).rest() * seen.mean;
  }

  [[nodiscard]] bool is_blocked() const { return misses_by(0); }
  [[nodiscard]] bool misses_by(double errors) const {
    return std::any_of(missed.begin(), missed.end(), [&](double by) { return by >= errors; });
  }

  /// All but the control.
  void visit(Archive& archive) {
    archive("secants", secants);
    archive("objective", objective);
    archive("sampling_error", sampling_error);
    archive("bias", bias);
    archive("gap", gap);
    if (!archive.lacks("changes")) archive("changes", changes);
    archive("multipliers", multipliers);
    archive("missed", missed);
    archive("variances", variances);
    archive("patience", patience);
    archive("converged", converged);
    archive("full", full);
    archive("misled", misled);
    archive("guided", guided);
  }
};

/// What a round may take.
struct Allowance {
  double work = 0;           ///< That it plans for.
  double most_work = work;   ///< If the steps need it.
  double until = unlimited;  ///< On the run's clock.
  double work_per_second = unlimited;
  bool is_last = false;  ///< Then no round would follow one that is taken back.
};

/// Improves a design on fresh samples (docs/decisions.md):
///
///     1. optimise on one fixed multilevel batch, with smoothed statistics
///     2. measure each row there on many more samples, which need no derivatives
///     3. shift the rows to what was measured, and optimise again
///
/// The cost hangs on the rows' values to first order, but on their slopes only to second.
class Round {
 public:
  /// It refers to the first four. Unless the problem is `random`, one sample stands for all.
  Round(Run& run, const Goal& goal, Sampling& sampling, Journal& journal, bool random,
        Purpose purpose)
      : run_(run),
        goal_(goal),
        sampling_(sampling),
        journal_(journal),
        method_(goal, run.estimator(), sampling.most_bytes()),
        random_(random),
        purpose_(purpose) {}

  /// The optimiser's own arithmetic, in the work of samples that take as long.
  double arithmetic = 0;

  /// Of a round that is not starved on this level.
  [[nodiscard]] double least_work(int level) const {
    constexpr double share_of_least_batches = 0.3;
    const SamplePlanner designing = design_planner({}, 1);
    const double steps = expected_steps() * step_arithmetic(level);
    if (!random_) return designing.cost(level, false) + steps;
    return steps + (measure_planner({}).least_work(level) +
                    designing.least_work(method_.is_small ? 0 : level)) /
                       share_of_least_batches;
  }

  Design improve(Design design, int level, const Allowance& allowance) {
    const AnyControls whole = run_.controls().whole();
    design.control = whole.transfer(std::move(design.control), design.level, level);
    // Kinks leave a curvature that makes all steps tiny, so a round that confirms starts without.
    const bool confirms = method_.is_small && !random_ && design.converged && design.level == level;
    whole.project(design.level = level, design.control);
    if (!method_.is_small) design.secants.forget_pairs();
    if (design.is_blocked() || confirms) design.secants = {};
    start_ = spent();
    const SamplePlan plan = design_plan(design, allowance);
    if (!must_be_checked(plan)) return improve_on(plan, std::move(design), allowance);

    // Among a field's many directions may be some in which a telescoping sum of few samples falls
    // although the objective rises. Fresh samples show that, and the round is then taken back.
    try {
      Design found = improve_on(plan, design, allowance);
      found.guided = true;
      if (found.objective <= design.objective + 3 * design.sampling_error) return found;
    } catch (const Sqp::Endless&) {
    }
    design.misled = true;
    design.secants = {};
    return design;
  }

 private:
  Design improve_on(SamplePlan plan, Design design, const Allowance& allowance) {
    const int level = design.level;
    const ControlTerms terms(run_.controls().whole(), goal_.options, level);
    const auto batch_of_plan = [&] {
      return Sampling::batch_of(plan, purpose_, 2 * run_.ledger().steps());
    };
    // A run that is resumed with another budget has its tables from the plan of that time.
    if (!method_.affine.empty())
      plan = journal_.affine.fill(
          sampling_, level, design.control, plan,
          Sampling::asking_for(batch_of_plan(), method_.affine, Quantity::slopes));
    const Batch batch = batch_of_plan();
    SampleAverage average(goal_, terms, method_, sampling_, run_.controls(), level, batch, journal_,
                          design.control);
    const Programme programme = programme_of(terms, average);
    Sqp sqp(programme, design.control, design.secants);
    std::vector<double> gains = sqp.values();
    const double share = must_be_checked(plan) ? 1 - without_limits : design_share;
    const double for_measuring = random_ ? (1 - share) * allowance.work : 0;
    const double halfway =
        run_.ledger().seconds() + share * (allowance.until - run_.ledger().seconds());
    design.converged = optimise(sqp, design, allowance.most_work - for_measuring,
                                random_ ? halfway : allowance.until);
    for (std::size_t r = 0; r < gains.size(); ++r) gains[r] -= sqp.values()[r];

    const std::vector<double> errors = measure(sqp, design, allowance);
    design.full = design.full && plan.full;
    const bool settled = design.converged;
    if (!must_be_checked(plan))
      design.converged = optimise(sqp, design, allowance.most_work, allowance.until) && settled;
    design.patience = std::clamp(design.patience * (settled ? 0.8 : 2), 1.0, most_patience);
    // The control of the last round had far fewer samples, so its loss bounds this one's.
    if (!random_ && design.converged) gains.assign(gains.size(), 0);
    conclude(sqp, errors, gains, design);
    return design;
  }

  static constexpr double design_share = 0.5;
  static constexpr double without_limits = 0.1;  ///< The share of measuring, if none is calibrated.
  static constexpr double most_patience = 8;
  /// A chance constraint aims this many standard errors to the safe side.
  static constexpr double safety = 1;
  /// No row is known better than to this share of its size.
  static constexpr double solver_noise = 1e-5;

  [[nodiscard]] bool must_be_checked(const SamplePlan& plan) const {
    return !method_.is_small && plan.counts.size() > 1;
  }
  [[nodiscard]] bool has_limits_to_calibrate() const {
    return std::any_of(goal_.rows.begin() + 1, goal_.rows.end(), std::mem_fn(&Row::is_sampled));
  }
  [[nodiscard]] double spent() const { return sampling_.work + arithmetic; }
  [[nodiscard]] double expected_steps() const { return method_.keeps ? 8 : 20; }
  [[nodiscard]] double step_arithmetic(int level) const {
    constexpr double for_an_entry = 100;
    return (for_an_entry + static_cast<double>(goal_.rows.size())) *
           static_cast<double>(run_.controls().size(level));
  }

  [[nodiscard]] SamplePlanner measure_planner(std::span<const double> variances) const {
    return sampling_.table_planner(variances, std::ssize(goal_.figures), Tabulation::least_samples,
                                   static_cast<double>(goal_.rows.size()));
  }

  [[nodiscard]] SamplePlanner design_planner(std::span<const double> variances,
                                             double patience) const {
    constexpr double most_samples = 1 << 17;
    return {run_.ledger(),
            variances,
            method_.solves_once + patience * expected_steps() * method_.solves_each_time,
            work_for_a_number * (method_.numbers + 4 * expected_steps()),
            8,
            std::min(sampling_.most_bytes() / (8 * method_.numbers), most_samples)};
  }

  /// The slopes of a few controls may come from coarser meshes than the values. A field uses
  /// several only where its outcome can be held against the last, with no step after that.
  [[nodiscard]] SamplePlan design_plan(const Design& design, const Allowance& allowance) const {
    const double work = design_share * allowance.work;
    constexpr double share_of_least_batch = 0.4;
    if (!random_) return {design.level, {1}};
    const SamplePlanner planner = design_planner(design.variances, design.patience);
    int finest = design.level;
    while (method_.is_small && finest > 0 &&
           planner.least_work(finest) > share_of_least_batch * work)
      --finest;
    const bool one_mesh =
        !method_.is_small &&
        (design.misled || (allowance.is_last && !design.guided) || has_limits_to_calibrate() ||
         std::isnan(design.objective) || design.is_blocked());
    return planner.plan(finest,
                        std::max(work - expected_steps() * step_arithmetic(design.level), work / 2),
                        one_mesh ? finest : 0);
  }

  Programme programme_of(const ControlTerms& terms, SampleAverage& average) const {
    constexpr double before_outputs = 100;  // The nearest control should at least be admissible.
    std::array<Vector, 2> bounds = terms.bounds();
    const auto secants = static_cast<std::size_t>(
        method_.is_small ? std::min<Index>(2 * bounds[0].size() + 8, 60) : 8);
    const auto cuts = static_cast<std::size_t>(
        method_.is_small ? std::min<Index>(3 * bounds[0].size() + 10, 200) : 8);
    const auto evaluate = [this, &average](const Vector& z) {
      if (method_.moving.empty()) return average(z);
      return journal_.answer(sampling_, z, std::ssize(goal_.rows), [&] { return average(z); });
    };
    Programme programme{evaluate,
                        terms.weights,
                        std::move(bounds[0]),
                        std::move(bounds[1]),
                        goal_.options.sparsity,
                        {},
                        {},
                        secants,
                        cuts};
    for (const Row& row : goal_.rows) {
      programme.equations.push_back(row.equation);
      programme.priorities.push_back(row.of_control ? before_outputs : 1);
    }
    return programme;
  }

  /// Returns whether it has converged.
  bool optimise(Sqp& sqp, const Design& design, double most_work, double until) {
    const Index most_steps = method_.is_small ? 200 + 10 * sqp.control().size() : 500;
    constexpr double share_of_error = 1e-3;
    // Steps that need no solve are not cut short, since those that are paid for would be lost.
    const bool free = method_.keeps && method_.moving.empty();
    constexpr double first_share = 1e-3;  // Of the objective, until its error is known.
    const double share = random_ && std::isnan(design.objective) ? first_share : 0;
    int steps = 0;
    double last = spent();
    return sqp.improve(share_of_error * design.sampling_error, share, [&](bool& go_on) {
      if (!free) arithmetic += step_arithmetic(design.level);
      const double each = spent() - std::exchange(last, spent());
      if (run_.ledger().timed()) run_.ledger().read_clock();
      if (run_.purse().interrupted()) throw Sampling::Abandoned();
      const bool affordable = (free || spent() + each - start_ <= most_work) &&
                              (run_.ledger().seconds() < until || journal_.is_replaying());
      go_on = ++steps == 1 || (steps <= most_steps && affordable);
    }) == Sqp::End::converged;
  }

  /// Calibrates the rows, and returns their errors.
  std::vector<double> measure(Sqp& sqp, Design& design, const Allowance& allowance) {
    std::vector<double> errors(goal_.rows.size());
    if (goal_.figures.empty()) return errors;
    const SamplePlanner planner = measure_planner(design.variances);
    const SamplePlan wanted = random_ ? planner.plan(design.level, measuring_work(sqp, allowance))
                                      : SamplePlan{design.level, {1}};
    std::vector<Row> sampled;
    std::copy_if(goal_.rows.begin(), goal_.rows.end(), std::back_inserter(sampled),
                 std::mem_fn(&Row::is_sampled));
    const Batch batch = Sampling::batch_of(wanted, purpose_, 2 * run_.ledger().steps() + 1);
    const SamplePlan& plan = journal_.measured.fill(
        sampling_, design.level, sqp.control(), wanted,
        Sampling::asking_for(batch, goal_.figures, Quantity::figures), sampled);
    design.full = plan.full;
    arithmetic += planner.work_beside * static_cast<double>(plan.counts[0]);

    std::vector<Telescoped> found;
    for (std::size_t r = 0; r < goal_.rows.size(); ++r) {
      const Row& row = goal_.rows[r];
      if (!row.is_sampled()) continue;
      Telescoped seen(journal_.measured.numbers(std::ssize(found)), row.summary, true);
      errors[r] = std::hypot(seen.error(), solver_noise * sqp.size_of(r));
      Vector slopes;
      const double beside = r == 0 ? ControlTerms(run_.controls(), goal_.options, design.level)
                                         .cost(sqp.control(), slopes)
                            : row.summary.kind == Summary::Kind::quantile ? safety * errors[r]
                                                                          : 0;
      sqp.calibrate(r, seen.value + beside);
      for (Telescoped::Term& term : seen.terms) term.fine_weights = term.coarse_weights = Vector();
      found.push_back(std::move(seen));
    }
    if (random_) note_levels(found, sqp, plan, design);
    return errors;
  }

  [[nodiscard]] double measuring_work(const Sqp& sqp, const Allowance& allowance) const {
    constexpr double share_of_time = 0.85;
    const double kept_back = method_.moving.empty() && !sqp.blocked() ? 0 : 0.15 * allowance.work;
    const double work =
        std::max(allowance.work - (spent() - start_) - kept_back, allowance.work / 4);
    const double by_the_clock =
        share_of_time * (allowance.until - run_.ledger().seconds()) * allowance.work_per_second;
    return std::fmin(has_limits_to_calibrate() ? work : without_limits * allowance.work,
                     by_the_clock);
  }

  /// Each row counts as much as it costs or, where none does, alike.
  void note_levels(std::span<const Telescoped> found, const Sqp& sqp, const SamplePlan& plan,
                   Design& design) const {
    std::vector<double> by_cost(plan.counts.size()), alike = by_cost;
    std::vector<double> changes = by_cost;
    for (std::size_t r = 0, k = 0; r < goal_.rows.size(); ++r) {
      if (!goal_.rows[r].is_sampled()) continue;
      const std::vector<Telescoped::Term>& terms = found[k++].terms;
      const double price = r == 0 ? 1 : sqp.multipliers()[r];
      for (std::size_t l = 0; l < terms.size() && terms[0].variance > 0; ++l) {
        by_cost[l] += price * price * terms[l].variance;
        alike[l] += terms[l].variance / terms[0].variance;
      }
      for (std::size_t l = 1; l < terms.size(); ++l) changes[l] += price * terms[l].value;
    }
    if (plan.counts.size() == 1) return;
    for (std::size_t l = 1; l < changes.size(); ++l)
      design.note_change(plan.coarsest + static_cast<int>(l),
                         {changes[l], std::sqrt(by_cost[l] / static_cast<double>(plan.counts[l]))},
                         sqp.values()[0]);
    const std::vector<double>& variances = by_cost[0] > 0 ? by_cost : alike;
    design.variances.resize(plan.finest() + 1, 1);
    for (std::size_t l = 1; l < variances.size() && variances[0] > 0; ++l)
      design.variances[plan.coarsest + l] = variances[l] / variances[0];
  }

  void conclude(const Sqp& sqp, std::span<const double> errors, std::span<const double> gains,
                Design& design) const {
    design.control = sqp.control();
    design.objective = sqp.values()[0];
    design.multipliers = sqp.multipliers();
    design.missed.assign(errors.size(), -1);
    double gain = gains[0];
    design.gap = 0;
    // The rows share their samples, so their errors are added as if they went together.
    design.sampling_error = errors[0];
    for (std::size_t r = 1; r < errors.size(); ++r) {
      const double margin =
          goal_.rows[r].summary.kind == Summary::Kind::quantile ? safety * errors[r] : 0;
      const double miss =
          goal_.rows[r].equation ? std::abs(sqp.values()[r]) : sqp.values()[r] - margin;
      if (sqp.blocks(r))
        design.missed[r] = std::max(miss, 0.0) / std::max({errors[r] + std::abs(gains[r]) / 2,
                                                           solver_noise * sqp.size_of(r), 1e-300});
      if (sqp.blocked()) continue;
      design.sampling_error += std::abs(design.multipliers[r]) * errors[r];
      design.gap += std::abs(design.multipliers[r]) * (margin + 2 * errors[r]);
      gain += design.multipliers[r] * gains[r];
    }
    design.gap += std::abs(gain);
  }

  Run& run_;
  const Goal& goal_;
  Sampling& sampling_;
  Journal& journal_;
  SlopeMethod method_;
  bool random_;
  Purpose purpose_;
  double start_ = 0;
};

}  // namespace mlsgd::detail
