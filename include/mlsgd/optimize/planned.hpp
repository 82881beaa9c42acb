#pragma once

#include <mlsgd/optimize/blend_plan.hpp>
#include <mlsgd/optimize/schedule.hpp>
#include <mlsgd/optimize/step.hpp>

namespace mlsgd {

namespace detail {

/// How many steps to take, given the budget in coarsest samples, in the smallest batches allowed,
/// and in the fixed time of a step. More steps resolve more of the control, but their batches must
/// not be tiny, and on many cores their messages would outweigh their samples.
inline double steps_for(double samples, double least_batches, double fixed_times) {
  constexpr double fixed_share = 0.05;
  constexpr double least_samples = 16;
  constexpr double slack = 1.5;  // Over the smallest batch, so that its counts can be chosen.
  constexpr double usual_steps = 100;
  constexpr double fewest_steps = 20;
  const double growing = 6 * std::pow(samples, 0.3);  // 100 steps for 10,000 samples.
  const double steps = std::min({growing, least_batches / slack, samples / least_samples,
                                 std::max(fixed_share * fixed_times, usual_steps)});
  return std::max(steps, std::min(fewest_steps, samples / 2));
}

}  // namespace detail

/// Equal batches, planned from the budget, for a method that averages its iterates. A warm-up
/// starts on the two coarsest levels, and adds each level whose bias would show against the
/// sampling error of the whole run.
class Planned {
 public:
  /// The share of the run that the warm-up takes.
  static constexpr double warm_up = 0.15;

  Next next(const Progress& progress) {
    const Ledger& ledger = progress.ledger;
    if (progress.last == nullptr) return first_batch(progress);
    const double whole = whole_price(progress);
    steps_ = planned_steps(ledger, progress.level, whole);
    double allowed = whole / steps_ * (outlook(ledger).done < warm_up ? warm_up_batch : 1);
    if (ledger.finite()) allowed = std::min(std::max(allowed, 1 / ledger.steps_left()), 1.0);

    int finest = progress.level;
    if (wants_level(progress, whole)) {
      ++finest;
      // The iterates so far approached another optimum, so the average starts again.
      if (outlook(ledger).done > 2 * warm_up && open_ended(ledger)) {
        restart_ = ledger.work();
        horizon_ = std::max(horizon_, 3 * restart_);
      }
    }
    Batch batch{.counts = allocation(ledger, finest).for_price(allowed),
                .blends = detail::plan_blends(ledger.statistics(), finest)};
    for (const detail::LevelStatistics& level : ledger.statistics().levels())
      batch.points_used.push_back(level.samples);
    batch.points_used.resize(batch.counts.size());
    if (ledger.finite() && ledger.price(batch) > 1) return ledger.tightest();
    return batch;
  }

  [[nodiscard]] Outlook outlook(const Ledger& ledger) const {
    if (!open_ended(ledger)) return {ledger.progress(), steps_};
    return {horizon_ > restart_ ? (ledger.work() - restart_) / (horizon_ - restart_) : 0, steps_};
  }

  void visit(Archive& archive) {
    archive("steps", steps_);
    archive("horizon", horizon_);
    archive("restart", restart_);
  }

 private:
  static constexpr double warm_up_batch = 0.7;  ///< Its batches are not averaged, so are smaller.

  /// With a tolerance, the plan is for the work that it seems to need, and grows if that is too
  /// little.
  static bool open_ended(const Ledger& ledger) { return ledger.budget().tolerance > 0; }

  static Next first_batch(const Progress& progress) {
    constexpr double most = 0.05;
    constexpr double large_mesh = 3e4;
    const Ledger& ledger = progress.ledger;
    // Nothing has been timed yet, so a large input mesh gets few samples.
    Batch batch{.counts = ledger.nodes(0) > large_mesh ? std::vector<Index>{4}
                                                       : std::vector<Index>{32, 8}};
    if (!progress.allows(1) || (ledger.finite() && ledger.price(batch) > most))
      batch.counts.resize(1);
    while (ledger.finite() && ledger.price(batch) > most && batch.counts[0] > 2)
      batch.counts[0] /= 2;
    if (ledger.finite() && ledger.price(batch) > 1) return Stop::work;
    return batch;
  }

  /// What the whole run costs, at the present prices.
  double whole_price(const Progress& progress) {
    const Ledger& ledger = progress.ledger;
    const double budgeted = ledger.finite() ? 1 / std::max(1 - ledger.progress(), 1e-3) : unlimited;
    const double sample_work = ledger.sample_work(0, false);
    const double work_price = ledger.price(0, false) / sample_work;
    if (!open_ended(ledger)) {
      // A count of steps alone says nothing of their size.
      constexpr double samples_each = 1024;
      return ledger.finite()
                 ? budgeted
                 : samples_each * sample_work * static_cast<double>(*ledger.budget().steps);
    }
    constexpr double first_samples = 8192;
    constexpr double near = 0.95;
    constexpr double margin = 1.2;
    constexpr double most_growth = 30;
    if (horizon_ == 0) horizon_ = first_samples * sample_work;
    if (ledger.work() > near * horizon_) {
      const double wanted = margin * std::pow(3 * progress.errors.samples / ledger.tolerance(), 2);
      horizon_ *= std::clamp(detail::known_or(wanted, 0), 2.0, most_growth);
    }
    horizon_ = std::min(horizon_, budgeted / work_price);
    return horizon_ * work_price;
  }

  static double planned_steps(const Ledger& ledger, int finest, double whole) {
    const double samples = whole / ledger.price(0, false);
    const double least_batches = whole / allocation(ledger, finest).least_price();
    const double steps =
        detail::steps_for(samples, least_batches, ledger.budget().seconds / ledger.fixed_seconds());
    return std::min(steps, static_cast<double>(ledger.budget().steps.value_or(detail::max_batch)));
  }

  [[nodiscard]] bool wants_level(const Progress& progress, double whole) const {
    // Shares of the run: for building the level, for its smallest batch, and for fixed times.
    constexpr double most_setup = 0.05;
    constexpr double most_batch = 1.0 / 40;
    constexpr double most_fixed = 0.08;
    constexpr double latest = 0.6;
    constexpr double noise_in_tolerance = 0.4;  // The rest is for the bias and the steps.
    const Ledger& ledger = progress.ledger;
    const int finer = progress.level + 1;
    if (!progress.allows(finer) || ledger.setup_price(finer) > most_setup ||
        ledger.progress() > latest)
      return false;
    // Each level's differences are watched for a while before the next is judged by them.
    const double done = outlook(ledger).done;
    const bool watched = ledger.statistics().levels()[progress.level].variance.weight() >= 8;
    // The first steps go far, and the coarsest levels serve them best.
    const bool settled = done > 0.9 * warm_up || ledger.steps() > 30;
    if (progress.level > 0 && !(watched && settled)) return false;
    const detail::Allocation levels = allocation(ledger, progress.level);
    const double noise = open_ended(ledger) ? noise_in_tolerance * std::pow(ledger.tolerance(), 2)
                                            : levels.error(levels.for_price(whole));
    const double least = allocation(ledger, finer).least_price() / whole;
    if (least > most_batch) return false;
    // A control region can be too small for the coarse meshes to see.
    if (!(ledger.first_gradient_norm() > 0)) return true;
    // A level needs a stronger reason if it comes late, costs many steps, or slows every one.
    const bool late = done >= 2 * warm_up && !open_ended(ledger);
    const bool costly = least > 0.4 / std::min(steps_, 150.0);
    const double growth = ledger.nodes(finer) / ledger.nodes(progress.level);
    const bool slow = 100 * growth * ledger.fixed_seconds() > most_fixed * ledger.budget().seconds;
    const bool wary = late || (!open_ended(ledger) && (slow || costly));
    return !(ledger.statistics().squared_bias() <= (wary ? 4 : 0.25) * noise);
  }

  static detail::Allocation allocation(const Ledger& ledger, int finest) {
    const std::vector<detail::Blend> blends = detail::plan_blends(ledger.statistics(), finest);
    detail::Allocation levels;
    for (int level = 0; level <= finest; ++level) {
      // A fine level's noise lies in fine features, where the objective is flat and it does more
      // harm.
      const double harm = std::pow(1.5, level);
      const Index grain = ledger.timed() ? ledger.facts(level).grain : 1;
      levels.add_level(harm * blends[level].variance_factor * ledger.statistics().variance(level),
                       ledger.price(level, level > 0), std::max<Index>(grain, 2), grain);
    }
    return levels;
  }

  double steps_ = 100;
  double horizon_ = 0;
  double restart_ = 0;
};

}  // namespace mlsgd
