#pragma once

#include <mlsgd/estimate/evaluate.hpp>
#include <mlsgd/optimize/averaging.hpp>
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
  /// Take back a step that blows up, and go on with shorter ones.
  bool back_off = false;
};

namespace detail {

/// The state of one run, and the bookkeeping that the optimiser's loop leaves to it.
class Run {
 public:
  Run(AnyEstimator estimator, const RunOptions& options, const LoopOptions& loop,
      std::function<void(Archive&)> visit_parts)
      : estimator_(std::move(estimator)),
        options_(options),
        loop_(loop),
        visit_parts_(std::move(visit_parts)),
        team_(estimator_.team()),
        ledger_(estimator_, options) {
    require(options.refinements.value_or(0) >= 0 && options.refinements.value_or(0) <= max_level,
            "refinements must lie between 0 and {}, got {}", max_level,
            options.refinements.value_or(0));
    require(loop.average_from.value_or(0) >= 0 && loop.average_from.value_or(0) < 1,
            "average_from must lie in [0, 1), got {}", loop.average_from.value_or(0));
    int vectors = scratch_vectors;
    ControlVisitor counter([&](Vector& /*control*/) { ++vectors; });
    visit(counter);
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
            plain_gradient_norm_,
            errors_};
  }

  /// Why the run must end before the schedule is asked, if it must.
  [[nodiscard]] std::optional<Stop> reason_to_stop() const {
    if (interrupted()) return Stop::signal;
    if (meets_tolerance()) return Stop::tolerance;
    if (ledger_.steps_left() <= 0) return Stop::steps;
    if (ledger_.steps() > 0 && ledger_.seconds_left() <= 0) return Stop::time;
    return std::nullopt;
  }

  [[nodiscard]] bool interrupted() const {
    return options_.interrupt != nullptr && team_.any(*options_.interrupt);
  }

  /// The batch that was planned when an earlier run was cut off, if it still fits. Planning it
  /// again could give another.
  [[nodiscard]] std::optional<Next> unfinished() const {
    if (planned_.counts.empty() || (ledger_.finite() && ledger_.price(planned_) > 1))
      return std::nullopt;
    return planned_;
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
    plain_gradient_norm_ = step.norm(step.gradient());
    measure_errors(step, reach / plain_gradient_norm_);
    x.control += length * direction;
    estimator_.controls().project(x.level, x.control);
  }

  /// Ends the step, and saves the state if that is due.
  [[nodiscard]] const StepRecord& record(const Estimate& estimate, double length) {
    ledger_.end_step();
    planned_.counts.clear();
    history_.push_back({ledger_.steps(), ledger_.seconds(), ledger_.work(), estimate.objective,
                        std::sqrt(estimate.objective_error()),
                        std::isnan(gradient_norm_)
                            ? estimator_.controls().norm(x.level, estimate.gradient)
                            : gradient_norm_,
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
    Result result{.stop = stop, .steps = ledger_.steps(), .errors = errors_};
    result.gradient_norm =
        average_.empty() ? gradient_norm_ : std::hypot(errors_.steps, errors_.samples);
    result.limit = largest_error(errors_);
    result.advice = advice(result.limit, progress());
    add_warnings(result);
    if (!average_.empty()) average_.move_into(x);
    // A mean, or a prolonged mean, can lie outside bounds that are curved.
    estimator_.controls().project(x.level, x.control);
    ControlVisitor discard([&](Vector& control) {
      if (&control != &x.control) control = Vector();
    });
    visit(discard);
    if (options_.judge && stop != Stop::signal)
      Judge(estimator_, ledger_, options_, x, result).run();
    if (interrupted()) result.stop = Stop::signal;
    estimator_.release();

    result.control = {x.level, whole_control()};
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
      x.control = options_.start
                      ? own_part(controls, options_.start->values, options_.start->level, level)
                      : controls.zero(level);
    } else {
      ControlVisitor refine([&](Vector& control) {
        if (team_.any(control.size() > 0))
          control = controls.transfer(std::move(control), x.level, level);
      });
      visit(refine);
    }
    x.level = level;
    placed_ = true;
    controls.project(level, x.control);
  }

  void measure_errors(const Step& step, double length) {
    gradient_norm_ = step.projected_gradient_norm(x.control, step.gradient(), length);
    ledger_.note_start(step.estimate().objective, gradient_norm_);
    const double squared_error = step.sampling_error();
    if (loop_.average_from && step.outlook().done >= *loop_.average_from && squared_error > 0) {
      average_.add(step, x, squared_error);
      errors_ = average_.errors(step, length);
    } else {
      average_.clear();
      errors_ = {std::sqrt(std::max(gradient_norm_ * gradient_norm_ - squared_error, 0.0)),
                 std::sqrt(squared_error)};
    }
    errors_.mesh = std::sqrt(ledger_.statistics().squared_bias());
  }

  [[nodiscard]] double tolerance() const { return ledger_.tolerance(); }
  [[nodiscard]] bool on_last_level() const {
    return !progress().allows(x.level + 1) ||
           (ledger_.statistics().finest() > 0 && std::isnan(errors_.mesh));
  }

  /// The sampling error counts twice, so that the claim holds in 19 runs of 20. A bias
  /// that no allowed mesh can remove is left out, with a warning.
  [[nodiscard]] bool meets_tolerance() const {
    if (!(tolerance() >= 0) || ledger_.budget().tolerance == 0) return false;
    const double bias = errors_.mesh < tolerance() / 2 || !on_last_level() ? errors_.mesh : 0;
    return std::hypot(errors_.steps, 2 * errors_.samples) + bias <= tolerance();
  }

  void add_warnings(Result& result) const {
    if (result.stop == Stop::tolerance && ledger_.budget().tolerance > 0 &&
        errors_.mesh >= tolerance() / 2 && on_last_level()) {
      result.warnings.push_back(
          fmt::format("The tolerance is met on the finest mesh that was allowed, but that mesh's "
                      "own bias is about {:.2g} of "
                      "the first gradient.",
                      errors_.mesh / ledger_.first_gradient_norm()));
      if (x.level < options_.refinements.value_or(max_level)) result.stop = Stop::memory;
    }
    if (failures_ > 0) {
      result.warnings.push_back(fmt::format(
          "{} step(s) led to a control at which a solve failed. Each was taken back, and its "
          "samples solved at the control before. {}",
          failures_, last_failure_));
    }
    if (result.steps == 0 && result.stop == Stop::time)
      result.warnings.emplace_back("The time ran out before the first step.");
    if (history_.size() > 1 && average_.empty() &&
        history_.back().objective - history_.front().objective >
            3 * (history_.back().objective_error + history_.front().objective_error) +
                0.1 * std::abs(history_.front().objective)) {
      result.warnings.emplace_back(
          "The objective rose during the run. The steps are probably too long.");
    }
  }

  [[nodiscard]] Vector whole_control() {
    const AnyControls& controls = estimator_.controls();
    if (controls.team().size() == 1) return std::move(x.control);
    const Index size = controls.size(x.level);
    if (8 * 8.0 * static_cast<double>(size) <= ledger_.facts(x.level).memory)
      return controls.gather(x.level, x.control);
    Partition only_first(static_cast<std::size_t>(team_.size()));
    only_first[0] = {0, size};
    Vector whole(only_first[team_.rank()].size());
    redistribute(team_, controls.partition(x.level, team_.size()), only_first, x.control.data(),
                 whole.data());
    return whole;
  }

  void visit(Archive& archive) {
    archive("level", x.level);
    archive("threshold", x.threshold);
    archive("smoothing", x.smoothing);
    archive.control("control", x.control);
    archive("ledger", ledger_);
    archive("gradient_norm", gradient_norm_);
    archive("plain_gradient_norm", plain_gradient_norm_);

    archive("errors.steps", errors_.steps);
    archive("errors.samples", errors_.samples);
    archive("errors.mesh", errors_.mesh);
    archive("failures", failures_);
    archive("tracker", tracker_);
    if (loop_.average_from) archive("average", average_);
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
  std::function<void(Archive&)> visit_parts_;
  Team team_;
  Ledger ledger_;
  ThresholdTracker tracker_;
  Averaging average_;
  Safeguard safeguard_;
  GradientErrors errors_;
  double gradient_norm_ = unknown;
  double plain_gradient_norm_ = unknown;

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
