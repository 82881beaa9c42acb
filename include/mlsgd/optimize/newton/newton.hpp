#pragma once

#include <mlsgd/optimize/averaging.hpp>
#include <mlsgd/optimize/gradient_method.hpp>
#include <mlsgd/optimize/lagrangian/working_set.hpp>
#include <mlsgd/optimize/newton/gradient_norms.hpp>
#include <mlsgd/optimize/newton/last_moves.hpp>
#include <mlsgd/optimize/newton/pilot.hpp>
#include <mlsgd/optimize/newton/preconditioned_search.hpp>
#include <mlsgd/optimize/noiseless.hpp>

namespace mlsgd::detail {

/// The default method: a subsampled Newton method (Byrd, Chin, Neveitt and Nocedal, 2011) on
/// multilevel batches, with Levenberg-Marquardt damping and iterate averaging. docs/method.md has
/// it as pseudocode.
class Newton final : public GradientMethod {
 public:
  /// It refers to `run` and to any `limits`. Where nothing is `random`, a batch is one solve.
  Newton(Run& run, bool random, WorkingSet* limits)
      : GradientMethod(run, limits), random_(random), limits_(limits) {
    constexpr int scratch_vectors = 12;  // Two gradients, their terms, D and the step's algebra.
    run.start([this](Archive& archive) { visit(archive); }, scratch_vectors);
    if (!older_mean_.empty()) adopt_older_mean();
    run.reserve(lanczos_.bytes());
  }

  Next next() override {
    // A pilot, a model and a step take this many samples. Fewer can only look at the first guess.
    constexpr Index least_samples = 8;
    if (!begun_ && ledger_.finite() && ledger_.price({.counts = {least_samples}}) > 1)
      return Fixed({2}).next(run_.progress());
    if (!begun_) begin();
    const bool is_blocked = limits_ != nullptr && limits_->seems_infeasible();
    if (is_blocked && x_.level >= base_) return Stop::infeasible;
    if (x_.level >= base_ && stalled()) return Stop::stalled;
    if (neutral_ && has_found_the_mean_optimum()) turn_averse();
    const int leap = x_.level >= base_ ? dear_level() : is_blocked || is_due_on_mesh() ? base_ : 0;
    leaps_ = leap > x_.level;
    // Its steps will be few, so the model must be ready.
    if (leaps_) hessian_plan_.ask_for_all();
    if (!hessian_plan_.learn(random_)) return Stop::signal;
    if (!random_) return noiseless_.next(run_.progress());
    const int finest = leaps_ ? leap : x_.level + (wants_level() ? 1 : 0);
    std::optional<Batch> batch = plan_.next(finest, is_limited() ? limits_->share_to_measure() : 0);
    if (batch && limits_ != nullptr) limits_->fit(*batch);
    return batch ? Next(*batch) : Next(ledger_.tightest());
  }

  Estimate estimate(const Batch& planned) override {
    Batch batch = planned;
    batch.neutral = neutral_;
    int part = 0;
    return halves_.take(batch, run_.estimator(), random_, [&](const Batch& half) {
      Estimate found = run_.estimator().estimate(x_, half);
      if (limits_ != nullptr && !found.abandoned) limits_->note(found, part++);
      return found;
    });
  }

  /// The mean of the iterates lies among controls at which all solves have succeeded.
  bool retreat() override {
    if (average_.empty()) return false;
    go_to_mean();
    damping_.backoff *= 2;
    return true;
  }

  double step(const Batch& batch, const Estimate& estimate) override {
    const Iterate from = x_;
    const bool usable = neutral_ || run_.follow_threshold(estimate);
    ledger_.book_batch(estimate, usable);
    if (!usable) return 0;
    // The means must be of the mesh's own gradient.
    if (leaps_ || (level_ < base_ && x_.level >= base_)) average_.fade(0);
    if (std::exchange(level_, x_.level) != x_.level) forget();
    if (!random_) average_.fade(0);
    const double weight = average_.add(from, estimate, halves_.noise);
    if (limits_ != nullptr)
      limits_->update(halves_.batches[0], weight, estimate.work, !damping_.is_past_burn_in());
    if (hessian_.empty()) return stand_still(batch, estimate, weight);
    idle_steps_ = 0;

    const double length = damping_.length(std::max(weight, 2 * estimate.work / ledger_.work()));
    // As in dual averaging (Nesterov, 2009), the part of the last gradient that the bounds stopped
    // counts again. Otherwise noise would keep entries off the bounds on which they belong.
    Vector slope = estimate.gradient;
    if (carries_forces_) dense::add(slope, 1, bound_forces_);
    Quadratic::Solution found = step_model_.solve(
        x_.level, x_.control, slope, length, damping_.of_step(estimate.work), rows_at(x_.control));
    carries_forces_ = damping_.is_past_burn_in();
    bound_forces_ = carries_forces_ ? std::move(found.bound_forces) : Vector();
    const double share =
        line_search_.allowed_share(from, estimate, halves_, step_model_, found, weight);
    if (line_search_.is_above_noise()) hessian_plan_.note_long_step();
    measure(batch, estimate, weight, controls_.norm(x_.level, found.move) / length);
    move(share, found.move);
    if (is_limited()) update_multipliers();
    if (line_search_.is_above_noise() && share == 1 && !is_limited() &&
        (neutral_ || run_.estimator().risk().is_mean()))
      preconditioned_search_.try_after(found, halves_, step_model_, damping_, hessian_plan_);

    if (!line_search_.is_above_noise()) plan_.grow();
    if (review_due(estimate)) review(estimate);
    average_.add_noise_cost(weight, noise_cost_ / estimate.work);
    run_.note_spread(estimate, damping_.is_past_burn_in() && !damping_.has_signal() && !neutral_);
    advance();
    return share * length;
  }

  void settle(Result& result) override {
    step_from_means(result);
    if (limits_ == nullptr || average_.empty() || hessian_.empty() || result.stop == Stop::signal)
      return;
    const double share = limits_->share_to_measure();
    const double work = ledger_.finite()
                            ? 0.85 * ledger_.sample_work(0, false) / ledger_.price(0, false)
                            : unlimited;
    run_.probes().survives([&] {
      limits_->restore(average_model_, damping_.of_average(), average_.control(),
                       random_ ? std::min(work, share / (1 - share) * ledger_.work()) : work);
    });
  }

  /// The mean of the iterates, and one Newton step for the mean of their gradients.
  void step_from_means(Result& result) {
    if (average_.empty() || (!random_ && result.stop != Stop::tolerance)) return;
    result.gradient_norm = std::hypot(result.errors.steps, result.errors.samples);
    if (damping_.is_past_burn_in() && !damping_.has_signal() && average_.hangs_on_one_batch()) {
      result.warnings.emplace_back(
          "Rare samples with large losses dominate this problem, and the run saw few of them. The "
          "control and its errors are less sure than they seem, and a larger budget would help.");
    }
    const bool at_mean =
        (result.stop == Stop::tolerance && average_model_.sparsity == 0) || hessian_.empty();
    const bool signalled = result.stop == Stop::signal;
    // Early on the mean lags behind, and only a quadratic's last step would make up for that.
    if (!at_mean && !damping_.is_past_burn_in() && (lanczos_.nonlinear() || signalled)) return;
    go_to_mean();
    if (at_mean || signalled) return;
    const Quadratic::Solution last = step_from_mean();
    const Batch check = plan_.check(x_.level, neutral_);
    const Vector whole = dense::plus(x_.control, 1, last.move);
    move(allowed_share(run_.probes(), x_, check, last), last.move);
    for (Index i = 0; average_model_.sparsity > 0 && i < whole.size(); ++i)
      x_.control[i] = whole[i] == 0 ? 0 : x_.control[i];
    if (x_.level == 0 || are_parameters(controls_) || damping_.has_signal()) return;
    // The sharp features that a limit calls for are no noise.
    if (run_.metric || (limits_ != nullptr && limits_->binds())) return;
    run_.probes().survives(
        [&] { smooth(run_.probes(), x_, check, hessian_, average_.noise_cost()); });
  }

  Gap gap() override {
    if (average_.empty() || (neutral_ && random_)) return gap_from_fresh_samples(run_);
    // The control has been moved onto the rows that bind, at a cost that the limits count.
    std::vector<LinearRow> rows = rows_at(average_.control());
    for (LinearRow& row : rows) row.value = row.multiplier != 0 ? 0 : std::min(row.value, 0.0);
    const Gap gap = gap_of(average_, lanczos_, hessian_, run_, rows);
    return gap.short_of_finest(run_, x_.level >= base_ + 2 ? plan_.largest_bias() : unlimited);
  }

  [[nodiscard]] int first_useful_level() const override { return plan_.first_alike(); }
  [[nodiscard]] bool guarded() const override { return true; }

 private:
  void begin() {
    run_.move_to(x_.level);
    begun_ = true;
    damping_.start_burn_in(ledger_.steps() > 0 || ledger_.timed() ? horizon_.done() : 0);
    // Far from the optimum the losses change faster than a threshold can follow.
    neutral_ = !run_.estimator().risk().is_mean() && run_.estimator().follows_batches() &&
               (ledger_.steps() == 0 || !random_);
    if (!random_) return;
    const LevelEstimate seen = pilot(run_, horizon_, plan_, neutral_);
    hessian_plan_.calibrate(seen);
    plan_.start_on(seen.level, hessian_plan_.samples_needed());
    run_.move_to(hessian_plan_.planned_subsample().level);
    if (ledger_.steps() > 0 || are_parameters(controls_) || run_.first_level() == 0) return;
    // A field that is given as the start would lose its detail on a coarser level.
    while (x_.level < run_.first_level() &&
           (x_.level < base_ || plan_.can_reach(run_.progress(), x_.level + 1)))
      run_.move_to(x_.level + 1);
    x_.control = run_.first_guess();
  }

  [[nodiscard]] bool stalled() {
    constexpr double hopeless_backoff = 1e9;
    constexpr int patience = 6;
    return damping_.backoff > hopeless_backoff ||
           (random_ && (idle_steps_ >= patience || !horizon_.extend(run_.stationarity.errors)));
  }

  [[nodiscard]] bool has_found_the_mean_optimum() const {
    constexpr Index least_steps = 4;
    constexpr double latest = 0.4;
    return random_ && !average_.empty() &&
           ((!damping_.has_signal() && damping_.steps() >= least_steps) ||
            horizon_.done() > latest || hessian_.empty());
  }

  /// From the optimum of the mean, a new burn-in leads to that of the risk.
  void turn_averse() {
    neutral_ = carries_forces_ = false;
    go_to_mean();
    if (!hessian_.empty()) move(1, step_from_mean().move);
    average_.fade(0);
    damping_.start_burn_in(horizon_.done());
    hessian_plan_.calibrate(pilot(run_, horizon_, plan_, false));
    hessian_plan_.check_again();
  }

  /// The levels below it serve the burn-in, unless steps are few or they show nothing.
  [[nodiscard]] bool is_due_on_mesh() const {
    constexpr double few_steps = 8;
    return (damping_.is_past_burn_in() && !neutral_) ||
           tuning::burn_in * damping_.burn_in_done() > tuning::last_new_level ||
           ledger_.steps_left() <= few_steps || damping_.backoff > few_steps ||
           (hessian_.empty() && ledger_.steps() > 0);
  }

  /// One that was asked for, but would leave few steps. Those are enough for a few numbers.
  [[nodiscard]] int dear_level() const {
    const Progress progress = run_.progress();
    int level = x_.level;
    if (!random_ || neutral_ || !are_parameters(controls_) || !damping_.is_past_burn_in() ||
        level >= run_.asked_level() || plan_.can_reach(progress, level + 1))
      return level;
    while (level < run_.asked_level() && ledger_.progress() <= tuning::last_new_level &&
           plan_.can_reach(progress, level + 1, tuning::leeway_for_few_controls))
      ++level;
    return level;
  }

  [[nodiscard]] bool wants_level() const {
    // A finer mesh may feel a control that this one does not.
    if (hessian_.empty())
      return x_.level < run_.options().refinements.value_or(base_ + levels_searched) &&
             plan_.can_reach(run_.progress(), x_.level + 1);
    // The first steps go far, and the coarsest levels serve them best.
    return (x_.level == 0 || damping_.burn_in_done() > 0.5) &&
           plan_.wants_level(run_.progress(),
                             average_.noise_cost() * average_.weight() / horizon_.work());
  }

  /// Without a model there is no way to go: the subsample's gradient was zero.
  double stand_still(const Batch& batch, const Estimate& estimate, double weight) {
    measure(batch, estimate, weight, 0);
    idle_steps_ += wants_level() ? 0 : 1;
    // A limit may lead to where there is one.
    for (const LinearRow& row : rows_at(x_.control)) {
      const double squared = controls_.dot(x_.level, *row.gradient, *row.gradient);
      if (squared > 0 && (row.value > 0 || row.equation))
        return move(-row.value / squared, *row.gradient), 0;
    }
    return 0;
  }

  void move(double share, const Vector& way) {
    x_.control = moved(controls_, x_.level, std::move(x_.control), share, way);
    require<ComputationFailed>(!controls_.team().any(!dense::all_finite(x_.control)),
                               "step {} is not finite", ledger_.steps() + 1);
  }

  void go_to_mean() {
    x_.control = average_.control();
    x_.threshold = average_.threshold();
    controls_.project(x_.level, x_.control);
  }

  Quadratic::Solution step_from_mean() {
    // Rare samples count twice: they were met at one iterate, not at the mean of all.
    const double bend = damping_.backoff * std::pow(1 + line_search_.extra_curvature(), 2);
    return average_model_.solve(x_.level, x_.control, average_.gradient(), 1 / bend,
                                damping_.of_average() * bend, rows_at(x_.control));
  }

  [[nodiscard]] bool is_limited() const { return limits_ != nullptr && !limits_->empty(); }
  [[nodiscard]] std::vector<LinearRow> rows_at(const Vector& z) const {
    return is_limited() ? limits_->linearised(z, average_.control()) : std::vector<LinearRow>();
  }

  /// The multipliers are those of the means, which have far less noise than a step's.
  void update_multipliers() {
    Vector mean = average_.control();
    controls_.project(x_.level, mean);
    limits_->calibrate(mean, horizon_.done(), horizon_.work());
    average_.shift_gradient(limits_->adopt(average_model_.solve(
        x_.level, mean, average_.gradient(), 1, damping_.of_average(), rows_at(mean))));
  }

  /// The gradient's norms, for a step that would go the distance `reach`.
  void measure(const Batch& batch, const Estimate& estimate, double weight, double reach) {
    GradientErrors& errors = run_.stationarity.errors;
    measure_gradient(run_, Step(run_.estimator(), ledger_, x_, batch, estimate, {}), average_,
                     halves_.noise, {weight, reach});
    // A tolerance that the mean meets says nothing of the risk.
    if (neutral_ && random_) errors.steps = std::max(errors.steps, ledger_.first_gradient_norm());
  }

  /// With a large control a review takes as long as many samples, and a steady run needs few.
  bool review_due(const Estimate& estimate) {
    constexpr double work_for_an_entry = 1000;
    constexpr double longest_period = 4;
    const double entries = static_cast<double>(controls_.size(x_.level));
    const bool steady = ledger_.timed() && damping_.is_past_burn_in() && !damping_.has_signal() &&
                        !line_search_.was_unusual();
    ++unreviewed_;
    if (steady &&
        unreviewed_ < std::min(work_for_an_entry * entries / estimate.work, longest_period))
      return false;
    unreviewed_ = 0;
    return true;
  }

  /// Reads from the averages how little damping is needed, whether the Hessian needs more
  /// directions, and what noise costs.
  void review(const Estimate& estimate) {
    const double damping = damping_.of_average();
    const double tail = hessian_.tail();
    const AveragedStep averaged = average_.read(average_model_, controls_, x_.level, damping);
    const Vector noise = average_model_.on_free_entries(halves_.noise);
    damping_.set_pseudo_time(
        averaged, average_model_.size_of(dense::plus(x_.control, -1, run_.first_guess())),
        estimate.work * average_model_.dot(noise, hessian_.over_scaling(noise, x_.level)));
    // A quarter of what is to gain lies in directions whose curvature is not known.
    const bool in_tail = 4 * tail * averaged.true_size() > averaged.fall;
    if (in_tail || damping_.held_by_tail()) hessian_plan_.ask(averaged.move, in_tail);

    const auto noise_cost = [&](const Vector& error, int level) {
      const Vector fine = controls_.transfer(error, level, x_.level);
      const Vector u = average_model_.response(fine);
      return std::max(average_model_.dot(fine, u) -
                          (damping - tuning::typical_in_tail * tail) * average_model_.size_of(u),
                      0.0);
    };
    noise_cost_ =
        estimate.work * plan_.observe(estimate, halves_, damping_.is_past_burn_in(), noise_cost);
  }

  void forget() {
    average_.fade(tuning::memory_of_averages);
    dense::scale(bound_forces_, tuning::memory_of_averages, bound_forces_);
  }

  /// The Hessian is checked after the first long steps, after the burn-in, and once more.
  void advance() {
    constexpr Index first_steps = 3;
    if (!damping_.is_past_burn_in() || damping_.has_signal()) forget();
    const bool ends_burn_in = damping_.advance() && random_;
    if (ends_burn_in && !are_parameters(controls_)) hessian_.rescale({});
    const bool now_late = horizon_.done() > tuning::last_check && !std::exchange(was_late_, true);
    if (!(ends_burn_in || now_late || damping_.steps() == first_steps)) return;
    is_limited() && limits_->outgrew_hessian() ? hessian_plan_.outdate()
                                               : hessian_plan_.check_again();
  }

  void visit(Archive& archive) {
    // Format 1 held the state of a method without curvature.
    if (archive.lacks("newton.begun") &&
        !(archive.lacks("rule.damping") && archive.lacks("schedule.idle_steps"))) {
      if (!archive.lacks("average.weight")) archive("average", older_mean_);
      return archive.ignore_the_rest();
    }
    archive("newton.begun", begun_);
    archive("newton.neutral", neutral_);
    archive("newton.owes", carries_forces_);
    archive("newton.was_late", was_late_);
    archive("newton.level", level_);
    archive("newton.idle_steps", idle_steps_);
    archive("newton.unreviewed", unreviewed_);
    archive("newton.harm", noise_cost_);
    archive.control("newton.push", bound_forces_);
    archive("settled_variance", run_.settled_variances);
    archive("horizon", growth_);
    archive("plan", plan_);
    archive("noiseless", noiseless_);
    archive("learner", hessian_plan_);
    archive("pace", damping_);
    archive("guard", line_search_);
    archive("shortcut", preconditioned_search_);
    archive("evidence", average_);
    if (limits_ != nullptr) archive("limits", *limits_);
  }

  /// Goes on from the control that the older method would have returned.
  void adopt_older_mean() {
    older_mean_.pull_back({x_.level, run_.first_guess()}, controls_, ledger_);
    older_mean_.move_into(x_);
    controls_.project(x_.level, x_.control);
  }

  bool random_;
  WorkingSet* limits_;
  int base_ = run_.base();
  Iterate& x_ = run_.x;
  Ledger& ledger_ = run_.ledger();
  const AnyControls& controls_ = run_.controls();
  Horizon::Growth growth_;
  Horizon horizon_{ledger_, growth_};
  BatchPlan plan_{ledger_, horizon_};
  Noiseless noiseless_;
  HessianPlan hessian_plan_{run_, horizon_, plan_};
  Hessian& hessian_ = hessian_plan_.hessian;
  Lanczos& lanczos_ = hessian_plan_.lanczos;
  Damping damping_{horizon_, hessian_};
  LineSearch line_search_{run_.probes(), damping_};
  PreconditionedSearch preconditioned_search_{run_};
  /// For the steps, and for the means. Each keeps its own factorisation.
  Quadratic step_model_{controls_, hessian_, run_.estimator().sparsity()};
  Quadratic average_model_{controls_, hessian_, run_.estimator().sparsity()};
  IterateAverage average_;
  SplitBatch halves_;
  Averaging older_mean_;
  Vector bound_forces_;
  bool begun_ = false;
  bool neutral_ = false;  ///< Whether the mean still stands in for the risk.
  bool carries_forces_ = false;
  bool was_late_ = false;
  bool leaps_ = false;  ///< Whether this step goes to a level on which few will follow.
  int level_ = 0;
  int idle_steps_ = 0;
  int unreviewed_ = 0;
  double noise_cost_ = 0;  ///< What the last reviewed batch's noise costs, times its work.
};

}  // namespace mlsgd::detail
