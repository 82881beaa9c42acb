#pragma once

#include <mlsgd/estimate/whole_control.hpp>
#include <mlsgd/optimize/accuracy.hpp>
#include <mlsgd/optimize/judge.hpp>
#include <mlsgd/optimize/safeguard.hpp>
#include <mlsgd/optimize/stored.hpp>
#include <mlsgd/optimize/summary.hpp>
#include <mlsgd/optimize/threshold_tracker.hpp>

namespace mlsgd {

/// What the loop does beside descending.
struct LoopOptions {
  /// Return the mean of the iterates after this share of the run, rather than the last iterate.
  std::optional<double> average_from{};
  /// Take back a step that blows up, and go on with shorter ones. Take back part of the mean of the
  /// iterates too, if rare samples show that it went too far.
  bool back_off = false;
};

namespace detail {

/// The state of one run, and the bookkeeping that the optimiser's loop leaves to it.
class Run {
 public:
  /// It refers to `options` and `visit_parts`.
  Run(AnyEstimator estimator, const RunOptions& options, const LoopOptions& loop,
      Callback<Archive&> visit_parts)
      : estimator_(std::move(estimator)),
        options_(options),
        loop_(loop),
        visit_parts_(visit_parts),
        team_(estimator_.team()),
        ledger_(estimator_, options),
        accuracy_(loop.average_from) {
    require(options.refinements.value_or(0) >= 0 && options.refinements.value_or(0) <= max_level,
            "refinements must lie between 0 and {}, got {}", max_level,
            options.refinements.value_or(0));
    require(loop.average_from.value_or(0) >= 0 && loop.average_from.value_or(0) < 1,
            "average_from must lie in [0, 1), got {}", loop.average_from.value_or(0));
    int vectors = scratch_vectors;
    for_each_control([&](Vector& /*control*/) { ++vectors; });
    estimator_.reserve(vectors);
    estimator_.make_room(0);
    if (options.checkpoints && options.checkpoints->load(stored_state())) {
      ledger_.resume();
      require(x.level <= options.refinements.value_or(max_level),
              "the checkpoint is on level {}, beyond the finest level allowed", x.level);
      estimator_.make_room(x.level);
      placed_ = true;
    }
    ledger_.read_clock();
    saved_at_ = ledger_.seconds();
  }

  Iterate x;

  [[nodiscard]] const Ledger& ledger() const { return ledger_; }
  [[nodiscard]] double length_factor() const { return safeguard_.length_factor(); }

  [[nodiscard]] Progress progress() const {
    return {ledger_,
            options_.refinements,
            x.level,
            history_.empty() ? nullptr : &history_.back(),
            accuracy_.plain_gradient_norm(),
            accuracy_.errors()};
  }

  /// Why the run must end before the schedule is asked, if it must.
  [[nodiscard]] std::optional<Stop> reason_to_stop() const {
    if (interrupted()) return Stop::signal;
    if (accuracy_.meets_tolerance(progress())) return Stop::tolerance;
    if (ledger_.steps_left() <= 0) return Stop::steps;
    if (ledger_.steps() > 0 && ledger_.seconds_left() <= 0) return Stop::time;
    return std::nullopt;
  }

  [[nodiscard]] bool interrupted() const {
    return options_.interrupt != nullptr && team_.any(*options_.interrupt);
  }

  /// The batch that was planned when an earlier run was cut off, if it still fits. Planning it
  /// again could give another.
  [[nodiscard]] const Batch* unfinished() const {
    const bool fits =
        !planned_.counts.empty() && !(ledger_.finite() && ledger_.price(planned_) > 1);
    return fits ? &planned_ : nullptr;
  }

  /// Completes a schedule's batch, and moves all that is stored to its finest level.
  [[nodiscard]] Batch prepare(Batch batch) {
    planned_ = batch;
    batch.seed = options_.seed;
    batch.step = ledger_.steps();
    batch.keep_losses = estimator_.risk().is_mean() ? 0 : ThresholdTracker::losses_needed;
    batch.timed = ledger_.timed();
    batch.interrupt = options_.interrupt;
    move_to(batch.finest());
    ledger_.read_clock();
    batch.seconds = ledger_.deadline();
    return batch;
  }

  /// Whether to go back to the last good iterate, after a sample has failed at this one.
  bool retreat_after_failure(const SampleFailed& failure) {
    if (!loop_.back_off || !safeguard_.can_retreat()) return false;
    ++failures_;
    last_failure_ = failure.what();
    safeguard_.retreat(x);
    return true;
  }

  enum class Verdict : std::uint8_t { descend, wait, retreat };

  /// Books an estimate, and says whether its gradient may be followed.
  Verdict review(const Estimate& estimate) {
    require<ComputationFailed>(estimate.gradient.size() == x.control.size(),
                               "the estimator's gradient has {} entries where the control has {}",
                               estimate.gradient.size(), x.control.size());
    const Verdict verdict = verdict_on(estimate);
    ledger_.book_batch(estimate, verdict == Verdict::descend);
    return verdict;
  }

  [[nodiscard]] Step step(const Batch& batch, const Estimate& estimate, const Outlook& outlook) {
    return {estimator_, ledger_, x, batch, estimate, outlook};
  }

  /// z ← π(z + length × direction)
  void descend(const Step& step, const Vector& direction, double length) {
    const double reach = std::abs(length) * step.norm(direction);
    require<ComputationFailed>(std::isfinite(reach), "step {} is not finite: its length is {}",
                               step.number() + 1, length);
    accuracy_.measure(step, x, reach);
    ledger_.note_start(step.estimate().objective, accuracy_.gradient_norm());
    dense::add(x.control, length, direction);
    estimator_.controls().project(x.level, x.control);
  }

  /// Ends the step, and saves the state if that is due.
  [[nodiscard]] const StepRecord& record(const Estimate& estimate, double length) {
    ledger_.end_step();
    planned_.counts.clear();
    history_.push_back({ledger_.steps(), ledger_.seconds(), ledger_.work(), estimate.objective,
                        std::sqrt(estimate.objective_error()),
                        std::isnan(accuracy_.gradient_norm())
                            ? estimator_.controls().norm(x.level, estimate.gradient)
                            : accuracy_.gradient_norm(),
                        std::sqrt(estimate.sampling_error()), length, x.level});
    if (options_.checkpoints && ledger_.seconds() - saved_at_ >= options_.checkpoints->interval())
      save();
    return history_.back();
  }

  /// Whether the observers on all ranks want to go on.
  [[nodiscard]] bool agreed(bool go_on) const { return !team_.any(!go_on); }

  [[nodiscard]] Report report(const StepRecord& step_record, const Estimate& estimate) const {
    return {step_record, x, estimate, estimator_.controls(), team_, ledger_.progress()};
  }

  Result finish(Stop stop) {
    require(stop != Stop::work || ledger_.steps() > 0,
            "budget: the work of {:g} does not pay for one step", ledger_.budget().work);
    move_to(x.level);
    ledger_.read_clock();
    if (options_.checkpoints) save();
    Result result{.stop = stop, .steps = ledger_.steps(), .errors = accuracy_.errors()};
    result.gradient_norm = accuracy_.returned_gradient_norm();
    result.limit = largest_error(result.errors);
    result.advice = advice(result.limit, progress());
    add_warnings(result);
    if (accuracy_.averaged()) take_average(result);
    // A mean, or a prolonged mean, can lie outside bounds that are curved.
    estimator_.controls().project(x.level, x.control);
    for_each_control([&](Vector& control) {
      if (&control != &x.control) control = Vector();
    });
    if (options_.judge && stop != Stop::signal)
      Judge(estimator_, ledger_, options_, x, result).run();
    if (interrupted()) result.stop = Stop::signal;
    estimator_.release();

    result.control = {x.level, whole_of(estimator_.controls(), std::move(x.control), x.level,
                                        ledger_.facts(x.level).memory)};
    result.threshold = x.threshold;
    result.levels = summarize_levels(ledger_, x.level);
    result.rates = fit_rates(ledger_, history_);
    result.history = std::move(history_);
    result.work = ledger_.work();
    result.sample_seconds = ledger_.sample_seconds();
    result.peak_memory_bytes = team_.sum(peak_memory());
    ledger_.read_clock();
    result.seconds = ledger_.seconds();
    return result;
  }

 private:
  /// The gradient, the direction and two temporaries.
  static constexpr int scratch_vectors = 4;

  Verdict verdict_on(const Estimate& estimate) {
    if (!estimator_.risk().is_mean() && !tracker_.update(estimator_.risk(), estimate, x))
      return Verdict::wait;
    if (!loop_.back_off) return Verdict::descend;
    if (safeguard_.can_retreat() && safeguard_.blew_up(estimate, x.level)) {
      safeguard_.retreat(x);
      return Verdict::retreat;
    }
    safeguard_.accept(estimate, x);
    return Verdict::descend;
  }

  void move_to(int level) {
    const AnyControls& controls = estimator_.controls();
    if (placed_ && level <= x.level) return;
    estimator_.make_room(level);
    if (!placed_) {
      x.control = first_guess(controls, options_, level);
    } else {
      for_each_control([&](Vector& control) {
        if (team_.any(control.size() > 0))
          control = controls.transfer(std::move(control), x.level, level);
      });
    }
    x.level = level;
    placed_ = true;
    controls.project(level, x.control);
  }

  void take_average(Result& result) {
    const AnyControls& controls = estimator_.controls();
    if (loop_.back_off && result.stop != Stop::tolerance) {
      const double share = accuracy_.average().pull_back(
          {x.level, first_guess(controls, options_, x.level)}, controls, ledger_);
      if (share > 0.2) {
        result.warnings.push_back(fmt::format(
            "Rare samples with large losses dominate this problem, and the run saw few of them. "
            "To allow for them, the control was taken {:.0f}% of the way back to the first guess. "
            "A larger budget would give a better one.",
            100 * share));
      }
    }
    accuracy_.average().move_into(x);
  }

  void add_warnings(Result& result) const {
    if (result.stop == Stop::tolerance) accuracy_.warn_of_bias(progress(), result);
    if (failures_ > 0) {
      result.warnings.push_back(fmt::format(
          "{} step(s) led to a control at which a solve failed. Each was taken back, and its "
          "samples solved at the control before. {}",
          failures_, last_failure_));
    }
    if (result.steps == 0 && result.stop == Stop::time)
      result.warnings.emplace_back("The time ran out before the first step.");
    if (!accuracy_.averaged() && objective_rose(history_)) {
      result.warnings.emplace_back(
          "The objective rose during the run. The steps are probably too long.");
      result.advice =
          "The length of the steps limits this answer, so more budget would buy little.";
    }
  }

  void for_each_control(Callback<Vector&> action) {
    detail::for_each_control([this](Archive& archive) { visit(archive); }, action);
  }

  void visit(Archive& archive) {
    archive("level", x.level);
    archive("threshold", x.threshold);
    archive("smoothing", x.smoothing);
    archive.control("control", x.control);
    archive("ledger", ledger_);
    accuracy_.visit(archive);
    archive("failures", failures_);
    archive("tracker", tracker_);
    if (loop_.back_off) archive("safeguard", safeguard_);
    visit_parts_(archive);
  }

  [[nodiscard]] Checkpoints::State stored_state() {
    if (signature_.empty()) signature_ = signature_of(estimator_, options_.seed);
    return {[this](Archive& archive) {
              visit_signature(archive, signature_);
              visit(archive);
              visit_batch(archive, planned_);
              visit_history(archive, history_);
            },
            x.level, estimator_.controls(), team_};
  }

  void save() {
    options_.checkpoints->save(stored_state());
    ledger_.read_clock();
    saved_at_ = ledger_.seconds();
  }

  AnyEstimator estimator_;
  const RunOptions& options_;
  LoopOptions loop_;
  Callback<Archive&> visit_parts_;
  Team team_;
  Ledger ledger_;
  ThresholdTracker tracker_;
  Accuracy accuracy_;
  Safeguard safeguard_;
  Batch planned_;  ///< Of the step that is under way.
  std::vector<StepRecord> history_;
  Index failures_ = 0;
  std::string last_failure_;
  std::vector<double> signature_;
  bool placed_ = false;  ///< Whether the iterate has its first value.
  double saved_at_ = 0;
};

}  // namespace detail
}  // namespace mlsgd
