#pragma once

#include <mlsgd/optimize/constrained/design.hpp>
#include <mlsgd/optimize/constrained/sample_average.hpp>
#include <mlsgd/optimize/constrained/tail_shifts.hpp>

namespace mlsgd::detail {

/// What a round may take.
struct Allowance {
  double work = 0;           ///< That it plans for.
  double most_work = work;   ///< If the steps need it.
  double until = unlimited;  ///< On the run's clock.
  double work_per_second = unlimited;
};

/// Improves a design on fresh samples (docs/decisions.md):
///
///     1. find the tails of the rows that bind, to sample them by importance
///     2. solve the sample average approximation on one fixed batch, with smoothed statistics
///     3. measure each row there on many more samples, which need no derivatives
///     4. shift the rows to what was measured, and optimise again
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
    const SamplePlanner designing = design_planner({}, 1);
    const double steps = expected_steps() * step_arithmetic(level);
    if (!random_) return designing.cost(level, false) + steps;
    return steps + (measure_planner({}).least_work(level) +
                    designing.least_work(method_.is_small ? 0 : level)) /
                       tuning::saa::least_batches;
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
    if (random_) design.mixture = aim_at_tails(design, allowance);
    const SamplePlan plan = design_plan(design, allowance);
    Batch batch = batch_of(plan, Use::design, design.mixture, method_.affine, Quantity::slopes);
    if (!method_.affine.empty()) journal_.affine.fill(sampling_, level, design.control, batch);

    const ControlTerms terms(whole, goal_.options, level);
    SampleAverage average(goal_, terms, method_, sampling_, run_.controls(), level, batch,
                          journal_);
    // The first round starts too far away for planes.
    if (method_.has_planes && random_ && !design.values.empty()) average.linearise(design.control);
    const Programme programme = programme_of(terms, average);
    Sqp sqp(programme, design.control, design.secants);
    // The last round's measurement knows the rows here better than this batch does.
    for (std::size_t r = 1; random_ && !design.is_blocked() && r < design.values.size(); ++r)
      sqp.calibrate(r, design.values[r]);
    std::vector<double> gains = sqp.values();
    const double share = random_ ? tuning::saa::design_share : 1;
    const double now = run_.ledger().seconds();
    const bool settled =
        optimise(sqp, average, design, allowance.most_work - (1 - share) * allowance.work,
                 now + share * (allowance.until - now));
    const double share_left = note_batch(batch, design);
    for (std::size_t r = 0; r < gains.size(); ++r)
      gains[r] = (settled ? share_left : 1) * (gains[r] - sqp.values()[r]);

    const std::vector<double> errors = measure(sqp, terms, design, allowance);
    design.full = design.full && plan.full;
    design.converged =
        optimise(sqp, average, design, allowance.most_work, allowance.until) && settled;
    design.patience =
        std::clamp(design.patience * (settled ? 0.8 : 2), 1.0, tuning::saa::most_patience);
    if (!random_ && design.converged) gains.assign(gains.size(), 0);
    conclude(sqp, errors, gains, design);
    return design;
  }

 private:
  /// A round's batches are independent.
  enum class Use : std::uint8_t { pilot, design, measure, count };

  [[nodiscard]] Batch batch_of(SamplePlan plan, Use use, NormalMixture mixture,
                               std::vector<Index> figures, Quantity quantity) const {
    const Index step =
        static_cast<Index>(Use::count) * run_.ledger().steps() + static_cast<Index>(use);
    plan.mixture = std::move(mixture);
    return Sampling::asking_for(Sampling::batch_of(plan, purpose_, step), std::move(figures),
                                quantity);
  }

  /// The gain over the last round's control is that one's optimality gap. Returns the share of it
  /// that remains with this larger batch.
  double note_batch(const Batch& batch, Design& design) const {
    const double before = std::exchange(design.batch_nodes, 0);
    for (int level = batch.coarsest; const Index count : batch.counts)
      design.batch_nodes += static_cast<double>(count) * run_.ledger().nodes(level++);
    if (!random_ || before == 0) return 1;
    return std::pow(std::min(before / design.batch_nodes, 1.0), tuning::saa::gap_rate);
  }

  /// The law of this round's samples. An ensemble has no tail beyond its members.
  NormalMixture aim_at_tails(const Design& design, const Allowance& allowance) {
    const SamplePlanner planner = measure_planner(design.variances);
    const SamplePlan plan = planner.plan(design.level, allowance.work);
    const double count =
        std::min({tuning::saa::pilot_share * allowance.work / planner.cost(plan.coarsest, false),
                  tuning::saa::most_pilot,
                  sampling_.most_bytes() / 16 /
                      static_cast<double>(goal_.figures.size() + NormalMixture::size)});
    if (!binds_a_tail(design) || count < tuning::saa::least_pilot ||
        run_.estimator().services()->population(purpose_) < unlimited)
      return {};
    Batch batch = batch_of({plan.coarsest, {static_cast<Index>(count)}}, Use::pilot, {},
                           goal_.figures, Quantity::figures);
    batch.keep_normals = true;
    journal_.pilot.fill(sampling_, design.level, design.control, batch);
    return TailShifts(journal_.pilot.tables).mixture(goal_.rows, design.multipliers);
  }

  [[nodiscard]] bool binds_a_tail(const Design& design) const {
    for (std::size_t r = 1; r < design.multipliers.size(); ++r) {
      if (design.multipliers[r] != 0 && goal_.rows[r].summary.is_ranked()) return true;
    }
    return false;
  }
  [[nodiscard]] bool has_limits_to_calibrate() const {
    return std::any_of(goal_.rows.begin() + 1, goal_.rows.end(), std::mem_fn(&Row::is_sampled));
  }
  [[nodiscard]] double spent() const { return sampling_.work + arithmetic; }
  [[nodiscard]] double expected_steps() const {
    return method_.keeps ? tuning::saa::expected_steps : tuning::saa::expected_field_steps;
  }
  [[nodiscard]] double step_arithmetic(int level) const {
    constexpr double for_an_entry = 100;
    return (for_an_entry + static_cast<double>(goal_.rows.size())) *
           static_cast<double>(run_.controls().size(level));
  }

  [[nodiscard]] SamplePlanner measure_planner(std::span<const double> variances) const {
    constexpr Index least_samples = 16;
    return sampling_.table_planner(variances, std::ssize(goal_.figures), least_samples,
                                   static_cast<double>(goal_.rows.size()));
  }

  [[nodiscard]] SamplePlanner design_planner(std::span<const double> variances,
                                             double patience) const {
    constexpr double most_samples = 1 << 17;
    const double in_planes =
        method_.has_planes
            ? tuning::saa::most_planes *
                  static_cast<double>(std::ssize(method_.moving) * run_.controls().size(0))
            : 0;
    return {run_.ledger(),
            variances,
            method_.solves_once + patience * expected_steps() * method_.solves_each_time,
            work_for_a_number * (method_.numbers + 4 * expected_steps()),
            8,
            std::min(sampling_.most_bytes() / (8 * (method_.numbers + in_planes)), most_samples)};
  }

  /// The slopes may come from coarser meshes than the values; for a field, only if a tail needs the
  /// samples. A field uses one mesh, since among its many directions are some in which a
  /// telescoping sum of few samples falls although the objective rises.
  [[nodiscard]] SamplePlan design_plan(const Design& design, const Allowance& allowance) const {
    const double work = tuning::saa::design_share * allowance.work;
    if (!random_) return {design.level, {1}};
    std::vector<double> variances = design.variances;
    for (double& variance : variances) variance *= tuning::saa::slope_variance;
    const SamplePlanner planner = design_planner(variances, design.patience);
    const auto is_starved = [&](int level) {
      return method_.is_small ? planner.least_work(level) > tuning::saa::finest_share * work
                              : (binds_a_tail(design) || level <= run_.base()) &&
                                    tuning::saa::field_samples * planner.cost(level, false) > work;
    };
    int finest = design.level;
    while (finest > 0 && is_starved(finest)) --finest;
    return planner.plan(finest,
                        std::max(work - expected_steps() * step_arithmetic(design.level), work / 2),
                        method_.is_small ? 0 : finest);
  }

  Programme programme_of(const ControlTerms& terms, SampleAverage& average) const {
    constexpr double before_outputs = 100;  // The nearest control should at least be admissible.
    std::array<Vector, 2> bounds = terms.bounds();
    const auto secants = static_cast<std::size_t>(
        method_.is_small ? std::min<Index>(2 * bounds[0].size() + 8, 60) : 8);
    const auto cuts = static_cast<std::size_t>(
        method_.is_small ? std::min<Index>(3 * bounds[0].size() + 10, 200) : 8);
    const auto evaluate = [this, &average](const Vector& z) {
      if (method_.moving.empty() || average.planes() > 0) return average(z);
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

  /// Returns whether it has converged. Planes are added while they change the rows. Those that cut
  /// the rows off, or lead where no solve succeeds, are given up for a solve at every step.
  bool optimise(Sqp& sqp, SampleAverage& average, const Design& design, double most_work,
                double until) {
    const double tolerance = tuning::saa::plane_tolerance * design.sampling_error;
    while (average.planes() > 0) {
      const Vector start = sqp.control();
      const double before = spent();
      double rise = unknown;
      try {
        descend(sqp, design, true, most_work, until);
        average.linearise(sqp.control());
        rise = sqp.refresh();
      } catch (const SampleFailed&) {
      } catch (const Sqp::Endless&) {
      }
      if (std::abs(rise) <= tolerance) break;
      if (!(rise > 0) || average.planes() >= tuning::saa::most_planes) {
        average.forget_planes();
        sqp.restart(start);
      } else if (2 * spent() - before - start_ > most_work || run_.ledger().seconds() >= until) {
        descend(sqp, design, true, most_work, until);
        return false;
      }
    }
    const bool free = average.planes() > 0 || (method_.keeps && method_.moving.empty());
    return descend(sqp, design, free, most_work, until);
  }

  /// Steps that are `free` of solves are not cut short by work, or those paid for would be lost.
  bool descend(Sqp& sqp, const Design& design, bool free, double most_work, double until) {
    const Index most_steps = method_.is_small ? 200 + 10 * sqp.control().size() : 500;
    // Until the objective's error is known, its value stands for that.
    const double share =
        random_ && std::isnan(design.objective) ? tuning::saa::first_step_tolerance : 0;
    int steps = 0;
    double last = spent(), now = run_.ledger().seconds();
    return sqp.improve(
               tuning::saa::step_tolerance * design.sampling_error, share, [&](bool& go_on) {
                 if (!free) arithmetic += step_arithmetic(design.level);
                 const double each = spent() - std::exchange(last, spent());
                 if (run_.ledger().timed()) run_.ledger().read_clock();
                 if (run_.probes().interrupted()) throw Sampling::Abandoned();
                 const double before = std::exchange(now, run_.ledger().seconds());
                 const bool affordable = (free || spent() + each - start_ <= most_work) &&
                                         (2 * now - before < until || journal_.is_replaying());
                 go_on = ++steps == 1 || (steps <= most_steps && affordable);
               }) == Sqp::End::converged;
  }

  [[nodiscard]] double margin(std::size_t row, double error) const {
    return goal_.rows[row].summary.kind == Summary::Kind::quantile ? tuning::saa::safety * error
                                                                   : 0;
  }

  /// Calibrates the rows, and returns their errors.
  std::vector<double> measure(Sqp& sqp, const ControlTerms& terms, Design& design,
                              const Allowance& allowance) {
    std::vector<double> errors(goal_.rows.size());
    if (goal_.figures.empty()) return errors;
    const SamplePlanner planner = measure_planner(design.variances);
    const SamplePlan plan = random_ ? planner.plan(design.level, measuring_work(sqp, allowance))
                                    : SamplePlan{design.level, {1}};
    std::vector<Row> sampled;
    std::copy_if(goal_.rows.begin(), goal_.rows.end(), std::back_inserter(sampled),
                 std::mem_fn(&Row::is_sampled));
    Batch batch = batch_of(plan, Use::measure, design.mixture, goal_.figures, Quantity::figures);
    journal_.measured.fill(sampling_, design.level, sqp.control(), batch, sampled);
    design.full = plan.full;
    arithmetic += planner.work_beside * static_cast<double>(batch.counts[0]);

    std::vector<Telescoped> found;
    for (std::size_t r = 0; r < goal_.rows.size(); ++r) {
      const Row& row = goal_.rows[r];
      if (!row.is_sampled()) continue;
      Telescoped seen = Row{{{std::ssize(found)}}, row.summary}.measured(journal_.measured.tables);
      errors[r] = std::hypot(seen.error(), tuning::saa::solver_noise * sqp.size_of(r));
      Vector slopes;
      sqp.calibrate(
          r, seen.value + (r == 0 ? terms.cost(sqp.control(), slopes) : margin(r, errors[r])));
      for (Telescoped::Term& term : seen.terms) term.fine_weights = term.coarse_weights = Vector();
      found.push_back(std::move(seen));
    }
    if (batch.counts.size() > 1) note_levels(found, sqp, batch, design);
    return errors;
  }

  [[nodiscard]] double measuring_work(const Sqp& sqp, const Allowance& allowance) const {
    const double kept_back =
        method_.moving.empty() && !sqp.blocked() ? 0 : tuning::saa::resolve_share * allowance.work;
    const double work =
        std::max(allowance.work - (spent() - start_) - kept_back, allowance.work / 4);
    const double by_the_clock = tuning::saa::share_of_time *
                                (allowance.until - run_.ledger().seconds()) *
                                allowance.work_per_second;
    return std::fmin(
        has_limits_to_calibrate() ? work : tuning::saa::objective_share * allowance.work,
        by_the_clock);
  }

  /// Each row counts as much as it costs or, where none does, alike.
  void note_levels(std::span<const Telescoped> found, const Sqp& sqp, const Batch& batch,
                   Design& design) const {
    std::vector<double> by_cost(batch.counts.size()), alike = by_cost;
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
    // Only a refinement tells of the bias.
    for (std::size_t l = std::max(run_.base() - batch.coarsest, 0) + 1; l < changes.size(); ++l)
      design.note_change(batch.coarsest + static_cast<int>(l),
                         {changes[l], std::sqrt(by_cost[l] / static_cast<double>(batch.counts[l]))},
                         sqp.values()[0]);
    const std::vector<double>& variances = by_cost[0] > 0 ? by_cost : alike;
    design.variances.resize(batch.finest() + 1, 1);
    for (std::size_t l = 1; l < variances.size() && variances[0] > 0; ++l)
      design.variances[batch.coarsest + l] = variances[l] / variances[0];
  }

  void conclude(const Sqp& sqp, std::span<const double> errors, std::span<const double> gains,
                Design& design) const {
    design.control = sqp.control();
    design.objective = sqp.values()[0];
    design.values = sqp.values();
    design.multipliers = sqp.multipliers();
    design.missed.assign(errors.size(), -1);
    double gain = gains[0];
    design.gap = 0;
    // The rows share their samples, so their errors are added as if they went together.
    design.sampling_error = errors[0];
    for (std::size_t r = 1; r < errors.size(); ++r) {
      const double miss = goal_.rows[r].equation ? std::abs(sqp.values()[r])
                                                 : sqp.values()[r] - margin(r, errors[r]);
      if (sqp.blocks(r))
        design.missed[r] =
            std::max(miss, 0.0) / std::max({errors[r] + std::abs(gains[r]) / 2,
                                            tuning::saa::solver_noise * sqp.size_of(r), 1e-300});
      if (sqp.blocked()) continue;
      design.sampling_error += std::abs(design.multipliers[r]) * errors[r];
      design.gap += std::abs(design.multipliers[r]) * (margin(r, errors[r]) + 2 * errors[r]);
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
