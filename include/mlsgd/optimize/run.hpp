#pragma once

#include <mlsgd/estimate/prices.hpp>
#include <mlsgd/estimate/whole_control.hpp>
#include <mlsgd/optimize/parts.hpp>
#include <mlsgd/optimize/probe_budget.hpp>
#include <mlsgd/optimize/sobolev_metric.hpp>
#include <mlsgd/optimize/stationarity.hpp>
#include <mlsgd/optimize/stored.hpp>
#include <mlsgd/optimize/threshold_tracker.hpp>

namespace mlsgd::detail {

/// What every method's run holds: the iterate, the books, the history and the checkpoints.
class Run {
 public:
  Run(AnyEstimator estimator, const RunOptions& options)
      : plain_(std::move(estimator)),
        estimator_(with_prices(plain_)),
        base_(plain_.engine() ? plain_.engine()->base() : 0),
        options_(within_levels(options)),
        team_(estimator_.team()),
        ledger_(estimator_, options_, base_),
        probes_(estimator_, ledger_, options_) {
    require(options.refinements.value_or(0) >= 0 && options.refinements.value_or(0) <= max_level,
            "refinements must lie between 0 and {}, got {}", max_level,
            options.refinements.value_or(0));
  }

  Run(const Run&) = delete;
  Run& operator=(const Run&) = delete;

  /// A record of the checkpoint that is to be resumed, which is empty if it lacks that. Nothing if
  /// there is no such checkpoint.
  [[nodiscard]] std::optional<std::vector<double>> stored(std::string_view record) {
    std::optional<std::vector<double>> found;
    const auto look = [&](Archive& archive) {
      found.emplace();
      if (!archive.lacks(record)) archive(record, *found);
      archive.ignore_the_rest();
    };
    if (options_.checkpoints) options_.checkpoints->load({look, x.level, controls(), team_});
    return found;
  }

  /// Takes in a method's state, which needs `scratch` further vectors. The first method loads any
  /// checkpoint, and a later one takes over from it.
  void start(std::function<void(Archive&)> visit_method, int scratch) {
    const bool takes_over =
        static_cast<bool>(std::exchange(visit_method_, std::move(visit_method)));
    if (takes_over) stationarity = {}, planned_ = {}, more_vectors_ = 0, more_bytes = 0;
    vectors_ = scratch;
    for_each_control([&](Vector& /*control*/) { ++vectors_; });
    reserve(0);
    estimator_.make_room(0);
    if (!takes_over && options_.checkpoints && options_.checkpoints->load(stored_state())) {
      ledger_.resume();
      require(x.level <= options_.refinements.value_or(max_level),
              "the checkpoint is on level {}, beyond the finest level allowed", x.level);
      estimator_.make_room(x.level);
      placed_ = true;
    }
    ledger_.read_clock();
    saved_at_ = ledger_.seconds();
  }

  Iterate x;
  Stationarity stationarity;
  ThresholdTracker tracker;
  double error_goal =
      0;           ///< As a share of J. Judging goes on towards it, beyond its share of the work.
  int copies = 1;  ///< Of the state that are held in memory.
  double more_bytes = 0;                ///< That a Lagrangian holds beside its method.
  std::optional<SobolevMetric> metric;  ///< In which a model of the curvature should start.
  /// Of each level's term of the objective, from the steps since the iterate came to rest.
  std::vector<FadingMean> settled_variances;

  /// The level of the user's mesh. Options and results count from it, and all else from the lowest.
  [[nodiscard]] int base() const { return base_; }
  /// Null unless the estimates are an engine's.
  [[nodiscard]] const Engine* engine() const { return plain_.engine().get(); }
  /// The level that the answer must be of.
  [[nodiscard]] int asked_level() const { return options_.refinements.value_or(base_); }
  /// Whether the steps ended below the user's mesh.
  bool missed_mesh = false;

  [[nodiscard]] const AnyEstimator& estimator() const { return estimator_; }
  [[nodiscard]] const AnyControls& controls() const { return estimator_.controls(); }
  [[nodiscard]] const RunOptions& options() const { return options_; }
  [[nodiscard]] Ledger& ledger() { return ledger_; }
  [[nodiscard]] ProbeBudget& probes() { return probes_; }
  [[nodiscard]] History& history() { return history_; }
  [[nodiscard]] Vector first_guess() const {
    return detail::first_guess(controls(), options_, x.level);
  }

  /// The finest that fits and is allowed, up to that of the first guess.
  [[nodiscard]] int first_level() const {
    int level = std::min(options_.start ? options_.start->level : 0,
                         options_.refinements.value_or(max_level));
    while (level > base_ && !ledger_.facts(level).fits()) --level;
    return level;
  }

  [[nodiscard]] Progress progress() const {
    return {ledger_,
            options_.refinements,
            x.level,
            history_.last(),
            stationarity.plain_gradient_norm,
            stationarity.errors};
  }

  /// From now on each estimate takes this detour, or none.
  void estimate_through(AnyEstimator::Detour detour) {
    estimator_ = detour ? with_prices(plain_).through(std::move(detour)) : with_prices(plain_);
  }

  /// Counts a method's further bytes against the memory budget.
  void reserve(double bytes) {
    bytes_ = bytes;
    estimator_.reserve(copies * (vectors_ + more_vectors_),
                       copies * bytes_ + more_bytes + history_.most_bytes());
  }

  /// From now on this many vectors are held. Returns whether they fit.
  bool hold_vectors(int count) {
    vectors_ = count;
    reserve(bytes_);
    return estimator_.facts(x.level).fits();
  }

  /// The same for vectors beside the method's usual ones. Those that do not fit are not counted.
  bool hold_more_vectors(Index count) {
    const int before = std::exchange(more_vectors_, static_cast<int>(count));
    if (hold_vectors(vectors_)) return true;
    more_vectors_ = before;
    return reserve(bytes_), false;
  }

  /// The batch that was planned when an earlier run was cut off, if it still fits. Planning it
  /// again could give another.
  [[nodiscard]] const Batch* unfinished() const {
    const bool fits =
        !planned_.counts.empty() && !(ledger_.finite() && ledger_.price(planned_) > 1);
    return fits ? &planned_ : nullptr;
  }

  /// Completes a step's batch, and moves all that is stored to its finest level.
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

  /// Gives the iterate its first value, or moves all that is stored to a finer level.
  void move_to(int level) {
    if (placed_ && level <= x.level) return;
    estimator_.make_room(level);
    if (!placed_) {
      x.control = detail::first_guess(controls(), options_, level);
    } else {
      for_each_control([&](Vector& control) {
        if (team_.any(control.size() > 0))
          control = controls().transfer(std::move(control), x.level, level);
      });
    }
    x.level = level;
    placed_ = true;
    controls().project(level, x.control);
  }

  /// Moves a risk measure's threshold. Returns false if the gradient is of no use.
  bool follow_threshold(const Estimate& estimate) {
    return estimator_.risk().is_mean() || tracker.update(estimator_.risk(), estimate, x);
  }

  void note_spread(const Estimate& estimate, bool settled) {
    if (!settled) return settled_variances.clear();
    settled_variances.resize(x.level + 1);
    for (const LevelEstimate& seen : estimate.levels) {
      const bool as_judged = seen.level == 0 || &seen != estimate.levels.data();
      const auto weight = static_cast<double>(seen.samples - 1);
      if (as_judged) settled_variances[seen.level].add(seen.objective.variance, weight, 1);
    }
  }

  void note_retreat(const SampleFailed& failure) {
    ++failures_;
    last_failure_ = failure.what();
  }

  /// Ends the step, and saves the state if that is due.
  const StepRecord& record(const Estimate& estimate, double length) {
    ledger_.end_step();
    planned_.counts.clear();
    const double gradient_norm = std::isnan(stationarity.gradient_norm)
                                     ? controls().norm(x.level, estimate.gradient)
                                     : stationarity.gradient_norm;
    history_.add({ledger_.steps(), ledger_.seconds(), ledger_.work(), estimate.objective,
                  std::sqrt(estimate.objective_error()), gradient_norm,
                  std::sqrt(estimate.sampling_error()), length, std::max(x.level - base_, 0)});
    save_if_due();
    return *history_.last();
  }

  void save_if_due() {
    if (options_.checkpoints && save_is_due()) try_to_save();
  }

  void save() {
    move_to(x.level);
    ledger_.read_clock();
    if (!options_.checkpoints) return;
    options_.checkpoints->save(stored_state());
    ledger_.read_clock();
    saved_at_ = ledger_.seconds();
    last_save_missed_ = false;
  }

  /// A disk may be full only for a while, and the last checkpoint still stands.
  void try_to_save() {
    try {
      save();
    } catch (const WriteFailed& failure) {
      ledger_.read_clock();
      saved_at_ = ledger_.seconds();
      ++missed_saves_;
      write_failure_ = failure.what();
      if (!std::exchange(last_save_missed_, true)) options_.checkpoints->missed(failure);
    }
  }

  /// Frees the method's vectors.
  void close() {
    more_vectors_ = 0;
    for_each_control([&](Vector& control) {
      if (&control != &x.control) control = Vector();
    });
  }

  /// Hands the history over, with what the run has taken. Collective.
  void close_books(Result& result) {
    result.history = std::move(history_.rows());
    result.work = ledger().work();
    result.sample_seconds = ledger().sample_seconds();
    result.peak_memory_bytes = estimator().team().sum(peak_memory());
    ledger().read_clock();
    result.seconds = ledger().seconds();
  }

  /// Adds a warning for each kind of failure that the run survived.
  void own_up(std::vector<std::string>& warnings) const {
    if (failures_ > 0) {
      warnings.push_back(fmt::format(
          "{} step(s) led to a control at which a solve failed. Each was taken back, and its "
          "samples solved at the control before. {}",
          failures_, last_failure_));
    }
    if (missed_saves_ > 0) {
      warnings.push_back(fmt::format("{} checkpoint(s) failed, and the run went on. {}",
                                     missed_saves_, write_failure_));
    }
    if (!probes_.last_failure().empty()) {
      warnings.push_back(
          "A solve failed while the curvature was measured or a move was tried. That was done with "
          "shorter moves or other samples, or left out. " +
          probes_.last_failure());
    }
  }

 private:
  [[nodiscard]] RunOptions within_levels(RunOptions options) const {
    if (base_ > 0 && options.refinements)
      options.refinements = std::min(*options.refinements + base_, max_level);
    if (base_ > 0 && options.start) {
      require_whole(plain_.engine()->users_controls(), options.start->values, options.start->level);
      options.start->level += base_;
    }
    if (const std::optional<int> finest = plain_.services()->finest_level()) {
      options.refinements = std::min(options.refinements.value_or(*finest), *finest);
      options.judge_finer = options.judge_finer && *options.refinements < *finest;
    }
    return options;
  }

  [[nodiscard]] bool save_is_due() const {
    constexpr double seconds_to_retry = 10;
    const double waited = ledger_.seconds() - saved_at_;
    return waited >= options_.checkpoints->interval() ||
           (last_save_missed_ && waited >= seconds_to_retry);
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
    stationarity.visit(archive);
    archive("failures", failures_);
    archive("tracker", tracker);
    visit_method_(archive);
  }

  /// No sample of the signature shows prices or limits.
  void visit_terms(Archive& archive) const {
    const ProblemOptions* const options = estimator_.services()->costs();
    if (options == nullptr || !options->is_decision() || archive.lacks("terms")) return;
    const Vector price = ControlTerms(controls(), *options, 0).price();
    std::vector own{dense::dot(price, dense::plus(price, 1, dense::filled(price.size(), 1))),
                    options->sparsity};
    for (const Constraint& limit : options->constraints) {
      own.insert(own.end(),
                 {limit.probability.value_or(0), limit.cvar.value_or(0), limit.each ? 1.0 : 0.0});
      for (const PerEntry* side : {&limit.lower, &limit.upper})
        own.insert(own.end(), side->values.begin(), side->values.end());
    }
    std::vector<double> stored = own;
    archive("terms", stored);
    const auto alike = [](double a, double b) {
      return a == b || std::abs(a - b) <= 1e-9 * std::min(std::abs(a), std::abs(b));
    };
    require(std::equal(own.begin(), own.end(), stored.begin(), stored.end(), alike),
            "it belongs to a problem with other prices or limits");
  }

  [[nodiscard]] Checkpoints::State stored_state() {
    if (!signature_) signature_.emplace(plain_, options_.seed);
    return {[this](Archive& archive) {
              if (int count = base_; base_ > 0) {
                archive("coarser_levels", count);
                require(count == base_, "it belongs to another problem");
              }
              signature_->visit(archive);
              visit_terms(archive);
              visit(archive);
              visit_batch(archive, planned_);
              history_.visit(archive);
            },
            x.level, controls(), team_};
  }

  AnyEstimator plain_, estimator_;
  int base_;
  RunOptions options_;
  Team team_;
  Ledger ledger_;
  ProbeBudget probes_;
  std::function<void(Archive&)> visit_method_;
  int vectors_ = 0, more_vectors_ = 0;
  double bytes_ = 0;
  Batch planned_;  ///< Of the step that is under way.
  History history_{ledger_.facts(0).memory};
  Index failures_ = 0;
  std::string last_failure_;
  std::optional<Signature> signature_;
  bool placed_ = false;  ///< Whether the iterate has its first value.
  double saved_at_ = 0;  ///< Or tried to.
  bool last_save_missed_ = false;
  Index missed_saves_ = 0;
  std::string write_failure_;
};

}  // namespace mlsgd::detail
