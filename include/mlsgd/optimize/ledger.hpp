#pragma once

#include <bit>
#include <mlsgd/estimate/any_estimator.hpp>
#include <mlsgd/optimize/spending.hpp>
#include <mlsgd/optimize/statistics.hpp>

namespace mlsgd {

/// The books of a run: beside its spending, what its batches have shown and so what more would
/// cost. It is the same on every rank.
class Ledger : public Spending {
 public:
  Ledger(AnyEstimator estimator, const RunOptions& options, int base = 0)
      : Spending(estimator.team(), options),
        estimator_(std::move(estimator)),
        base_(base),
        cores_(estimator_.team().sum(estimator_.threads())) {}

  /// The level of the user's mesh. Those below it only reduce the variance.
  [[nodiscard]] int base() const { return base_; }
  [[nodiscard]] double cores() const { return cores_; }
  [[nodiscard]] double sample_seconds() const { return sample_seconds_; }

  /// The first projected gradient's norm that is not zero, of which the tolerance is a share.
  [[nodiscard]] double first_gradient_norm() const { return first_gradient_norm_; }
  [[nodiscard]] double tolerance() const { return budget_.tolerance * first_gradient_norm_; }
  [[nodiscard]] double first_objective() const { return first_objective_; }
  void note_start(double objective, double gradient_norm) {
    if (first_gradient_norm_ > 0) return;
    first_objective_ = objective;
    first_gradient_norm_ = gradient_norm;
  }

  double solves_per_sample = 2;  ///< A state and an adjoint, and more under constraints.

  /// For a larger norm, where limits push harder than the objective did at the first guess.
  void note_force(double norm) { first_gradient_norm_ = std::fmax(first_gradient_norm_, norm); }

  [[nodiscard]] double sample_work(int level, bool paired) const {
    return solves_per_sample * (nodes(level) + (paired ? nodes(level - 1) : 0));
  }

  /// About what a plain sample's information costs, where all levels up to the mesh have a part.
  [[nodiscard]] double usual_sample_work() const {
    constexpr double most_gain = 64;
    return std::max(sample_work(0, false), sample_work(base_, false) / most_gain);
  }

  /// What a level's count should be a multiple of, since fewer samples take as long. A budget of
  /// work minds that only on a mesh with levels below it, which leave it few samples.
  [[nodiscard]] Index grain(int level) const {
    constexpr double least_grains = 64;
    if (timed()) return facts(level).grain;
    if (base_ == 0 || level < base_) return 1;
    const double affordable = std::clamp<double>(budget_.work / least_grains / nodes(level), 1,
                                                 static_cast<double>(facts(level).grain));
    return static_cast<Index>(std::bit_floor(static_cast<std::size_t>(affordable)));
  }

  /// The wall time that one more sample adds to a batch. For a level that has had none, it is
  /// scaled from the nearest that has; it is 0 before the first step.
  [[nodiscard]] double sample_time(int level, bool paired) const {
    const std::vector<detail::LevelStatistics>& levels = statistics_.levels();
    int nearest = -1;
    for (int l = 0; l < std::ssize(levels); ++l) {
      if (levels[l].samples > 0 &&
          (nearest < 0 || std::abs(l - level) <= std::abs(nearest - level)))
        nearest = l;
    }
    if (nearest < 0) return 0;
    constexpr double out_of_cache = 1.15;  // Time grows a little faster than work.
    const double growth = sample_work(level, paired) / sample_work(nearest, levels[nearest].paired);
    return levels[nearest].seconds.value() * std::max(growth, std::pow(growth, out_of_cache)) *
           wall_per_core_second_.value();
  }

  /// A sample's share of the work or time that is left. Without such a budget, its work.
  [[nodiscard]] double price(int level, bool paired) const {
    if (!finite()) return sample_work(level, paired);
    constexpr double tiny = 1e-30;
    return std::max({sample_work(level, paired) / std::max(work_left(), tiny),
                     sample_time(level, paired) / std::max(seconds_left(), tiny), tiny});
  }

  /// The same for a batch. Above 1, it does not fit in a finite budget.
  [[nodiscard]] double price(const Batch& batch) const {
    double work = 0;
    double time = 0;
    for (int level = batch.coarsest; level <= batch.finest(); ++level) {
      const Index count = batch.counts[level - batch.coarsest];
      work += static_cast<double>(count) * sample_work(level, level > batch.coarsest);
      time += static_cast<double>(detail::round_up(count, timed() ? facts(level).grain : 1)) *
              sample_time(level, level > batch.coarsest);
    }
    return finite() ? std::fmax(work / work_left(), time / seconds_left()) : work;
  }

  /// The wall time of a step that is not spent in samples: the optimiser, messages and waiting.
  [[nodiscard]] double fixed_seconds() const { return detail::known_or(fixed_seconds_.value(), 0); }

  /// How long building `level` is expected to take, and that as a share of the time left.
  [[nodiscard]] double setup_seconds(int level) const {
    // Beyond this many samples' time, it was spent on narrow data, which cost alike on all levels.
    constexpr double most_samples = 100;
    if (setup_nodes_ == 0) return 0;
    return std::min(setup_seconds_ / setup_nodes_ * nodes(level),
                    2 * setup_seconds_ + most_samples * cores_ * sample_time(level, false));
  }
  [[nodiscard]] double setup_price(int level) const {
    return setup_nodes_ > 0 && timed() ? setup_seconds(level) / seconds_left() : 0;
  }

  [[nodiscard]] const LevelFacts& facts(int level) const {
    while (std::ssize(facts_) <= level)
      facts_.push_back(estimator_.facts(static_cast<int>(facts_.size())));
    return facts_[level];
  }
  [[nodiscard]] double nodes(int level) const { return facts(level).nodes; }

  [[nodiscard]] const detail::Statistics& statistics() const { return statistics_; }

  /// Books a step's own batch, which ended just now. Collective.
  void book_batch(const Estimate& estimate, bool typical) {
    const double before = seconds_;
    read_clock();
    const double core_seconds = book(estimate);
    // The statistics remember about the last quarter of the steps.
    statistics_.add(estimate, 1 - 1 / (2 + static_cast<double>(steps_) / 4), typical);
    const double wall = std::max(seconds_ - before - estimate.setup_seconds, 1e-6);
    wall_per_core_second_.add(wall / std::max(core_seconds, 1e-9), wall, 0.6);
    if (const double finest = nodes(estimate.levels.back().level); finest > setup_nodes_) {
      setup_nodes_ = finest;
      setup_seconds_ = estimate.setup_seconds;
    }
    extra_work_ = 0;
    idle_seconds_ = wall - core_seconds / cores_;
  }

  /// Books a further estimate that a step asked for.
  void book_probe(const Estimate& estimate) {
    idle_seconds_ -= book(estimate) / cores_ + estimate.setup_seconds;
    extra_work_ += estimate.work;
  }

  /// The same for one that the next step need not expect again.
  void book_learning(const Estimate& estimate) {
    const double extra = extra_work_;
    book_probe(estimate);
    extra_work_ = extra;
  }

  /// Books the time of samples that did not shape the control.
  void book_judging(const Estimate& estimate) { sample_seconds_ += core_seconds_of(estimate); }

  /// Collective.
  void end_step() {
    const double before = seconds_;
    read_clock();
    extra_seconds_ = seconds_ - before;
    fixed_seconds_.add(std::max(idle_seconds_ + extra_seconds_, 0.0), 1, 0.9);
    ++steps_;
  }

  /// After loading: the time of the earlier runs counts too.
  void resume() {
    earlier_seconds_ = seconds_;
    setup_nodes_ = 0;
  }

  void visit(Archive& archive) {
    archive("steps", steps_);
    archive("work", work_);
    archive("first_objective", first_objective_);
    archive("first_gradient_norm", first_gradient_norm_);
    archive("extra_work", extra_work_);
    archive("seconds", seconds_);
    if (!archive.lacks("lost_seconds")) archive("lost_seconds", lost_seconds_);
    archive("sample_seconds", sample_seconds_);
    archive("wall_per_core_second", wall_per_core_second_);
    archive("statistics", statistics_);
  }

 private:
  static double core_seconds_of(const Estimate& estimate) {
    double sum = 0;
    for (const LevelEstimate& level : estimate.levels) {
      sum += level.seconds_per_sample *
             static_cast<double>(detail::round_up(level.samples, std::max(level.lanes, 1)));
    }
    return sum;
  }

  double book(const Estimate& estimate) {
    const double core_seconds = core_seconds_of(estimate);
    if (timed()) {
      if (work_ == 0 || estimate.setup_seconds > 0) read_clock();
      lost_seconds_ = std::min(
          work_ == 0 ? seconds_ - core_seconds / cores_ : lost_seconds_ + estimate.setup_seconds,
          seconds_);
    }
    work_ += estimate.work;
    sample_seconds_ += core_seconds;
    return core_seconds;
  }

  AnyEstimator estimator_;
  int base_;
  double cores_;
  mutable std::vector<LevelFacts> facts_;
  detail::Statistics statistics_{base_};
  double first_gradient_norm_ = unknown;
  double first_objective_ = unknown;
  double sample_seconds_ = 0;
  detail::FadingMean wall_per_core_second_;
  detail::FadingMean fixed_seconds_;
  double idle_seconds_ = 0;
  double setup_seconds_ = 0;
  double setup_nodes_ = 0;
};

}  // namespace mlsgd
