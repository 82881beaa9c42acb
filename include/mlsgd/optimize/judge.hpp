#pragma once

#include <mlsgd/estimate/threshold.hpp>
#include <mlsgd/optimize/schedule.hpp>

namespace mlsgd::detail {

/// Finds J of the final control, and the state's statistics, from fresh samples. It takes the time
/// that is left if time ended the run, and else at most a fifth of the run's work.
class Judge {
 public:
  Judge(const AnyEstimator& estimator, Ledger& ledger, const RunOptions& options, Iterate& x,
        Result& result)
      : estimator_(estimator),
        ledger_(ledger),
        options_(options),
        x_(x),
        result_(result),
        totals_(x.level + 1) {
    x_.smoothing = 0;
    for (const LevelStatistics& level : ledger.statistics().levels()) {
      random_ = random_ || level.variance.value() > 0 || level.objective_variance.value() > 0;
    }
    if (ledger.statistics().levels().empty() || std::isnan(ledger.statistics().variance(x.level)))
      random_ = true;
  }

  void run() {
    if (estimator_.shows_state()) find_state(0.12);
    if (!estimator_.risk().is_mean()) fit_threshold_afresh(0.1);
    // The first round shows how long the second may be.
    const Estimate first = judge_round(0.35, false);
    if (first.abandoned) return;
    if (random_) judge_round(0.98, true);
    conclude(first);
  }

 private:
  struct Total {
    double samples = 0;
    double mean = 0;
    double squares = 0;
  };

  static constexpr Index losses_kept = Index{1} << 15;

  [[nodiscard]] double seconds_left() const {
    return std::max(0.97 * ledger_.budget().seconds - ledger_.seconds(), 1e-9);
  }

  /// A sample's share of what is left.
  [[nodiscard]] double price(int level, bool paired) const {
    const double work_left =
        result_.stop == Stop::time ? unlimited : 0.19 * ledger_.work() - result_.judging_work;
    return std::max({ledger_.sample_work(level, paired) / 2 / std::max(work_left, 1.0),
                     ledger_.sample_time(level, paired) * time_factor_ / seconds_left(),
                     ledger_.statistics().levels().empty() ? 1e-2 : 1e-30});
  }

  Estimate sample(Batch batch, bool optional) {
    batch.seed = options_.seed;
    batch.step = rounds_++;
    batch.purpose = Purpose::judging;
    batch.independent = true;
    batch.timed = ledger_.timed();
    batch.interrupt = options_.interrupt;
    if (optional) batch.seconds = seconds_left() + 0.02 * ledger_.budget().seconds;
    Estimate estimate = estimator_.estimate(x_, batch);
    result_.judging_work += estimate.work;
    ledger_.book_judging(estimate);
    ledger_.read_clock();
    return estimate;
  }

  /// The run's pooled variance, where it is of the same difference that is judged.
  [[nodiscard]] double pooled_variance(int level) const {
    const std::vector<LevelStatistics>& levels = ledger_.statistics().levels();
    if (level >= std::ssize(levels) || levels[level].paired != (level > 0)) return unknown;
    return levels[level].objective_variance.value();
  }

  [[nodiscard]] std::vector<Index> counts(double share) const {
    if (!random_) return std::vector<Index>(x_.level + 1, 1);
    const bool pooled = pooled_variance(0) > 0;
    Allocation levels;
    for (int level = 0; level <= x_.level; ++level) {
      const double each = price(level, level > 0);
      // A variance from a few heavy-tailed samples is mostly too low, so every level gets its
      // floor.
      const double floor = std::clamp(0.4 * share / (x_.level + 1) / each, 2.0, 64.0);
      levels.add_level(
          pooled ? ledger_.statistics().objective_variance(level) : std::exp2(-2 * level), each,
          static_cast<Index>(floor));
    }
    return levels.for_price(share);
  }

  void find_state(double share) {
    constexpr double enough = 200;
    constexpr double plenty = 1e4;
    int level = x_.level;
    while (random_ && level > 0 && enough * price(level, false) > share) --level;
    const double count = random_ ? std::clamp(share / price(level, false), 2.0, plenty) : 1;
    // Its sums need room beside the workspaces.
    estimator_.reserve(8);
    result_.state =
        sample(
            {.counts = {static_cast<Index>(count)}, .coarsest = level, .quantity = Quantity::state},
            true)
            .state;
  }

  /// The run's threshold was best with smoothing, and for the iterates before the last.
  void fit_threshold_afresh(double share) {
    const Estimate pilot = sample(
        {.counts = counts(share), .quantity = Quantity::loss, .keep_losses = losses_kept}, false);
    if (!pilot.abandoned) x_.threshold = fit_threshold(estimator_.risk(), pilot.levels, 0);
  }

  Estimate judge_round(double share, bool optional) {
    Batch batch{.counts = counts(share),
                .quantity = Quantity::loss,
                .keep_losses = estimator_.risk().is_mean() ? 0 : losses_kept};
    double total_price = 0;
    double expected = 0;
    for (int level = 0; level <= x_.level; ++level) {
      total_price += static_cast<double>(batch.counts[level]) * price(level, level > 0);
      expected += static_cast<double>(batch.counts[level]) * ledger_.sample_time(level, level > 0);
    }
    if (optional && total_price > 1) return {.abandoned = true};
    const double before = ledger_.seconds();
    Estimate estimate = sample(std::move(batch), optional);
    if (expected > 0) time_factor_ = (ledger_.seconds() - before) / expected;
    for (const LevelEstimate& level : estimate.levels) {
      Total& total = totals_[level.level];
      const auto n = static_cast<double>(level.samples);
      const double apart = level.objective.mean - total.mean;
      total.squares += (n - 1) * level.objective.variance +
                       apart * apart * n * total.samples / (n + total.samples);
      total.samples += n;
      total.mean += apart * n / total.samples;
    }
    return estimate;
  }

  void conclude(const Estimate& first) {
    Objective& objective = result_.objective;
    objective.value = first.control_cost;
    double squared_error = 0;
    std::vector<double> errors;
    for (int level = 0; level <= x_.level; ++level) {
      const Total& total = totals_[level];
      const double own = total.samples > 1 ? total.squares / (total.samples - 1) : 0;
      // Samples that missed the tail give both a wrong mean and a small variance. The run saw more.
      const double variance =
          total.samples < 1000 && own > 0 ? std::fmax(own, pooled_variance(level)) : own;
      objective.value += total.mean;
      squared_error += errors.emplace_back(variance / total.samples);
    }
    objective.standard_error = std::sqrt(squared_error);
    if (x_.level >= 2) objective.bias = extrapolated_bias(errors);
    if (std::string doubt = doubt_about_tail(estimator_.risk(), first.levels.front(), x_.threshold);
        !doubt.empty()) {
      objective.standard_error = unknown;
      result_.warnings.push_back(std::move(doubt));
    }
  }

  /// The sum of the level differences that are still to come, if they go on falling as the last
  /// did.
  [[nodiscard]] double extrapolated_bias(std::span<const double> squared_errors) const {
    const int finest = x_.level;
    const int from = std::max(1, finest - 2);
    LogSlope slope;
    for (int level = from; level <= finest; ++level)
      slope.add(level, std::abs(totals_[level].mean));
    const double ratio = std::exp2(std::clamp(known_or(-slope.value(), 2), 1.0, 2.0));
    // Each difference predicts the finest. The rate is uncertain, so a coarser one counts for less.
    double sum = 0;
    double weights = 0;
    for (int level = from; level <= finest; ++level) {
      const double shrink = std::pow(ratio, level - finest);
      const double predicted = shrink * totals_[level].mean;
      const double doubt =
          shrink * shrink * squared_errors[level] + std::pow(0.3 * (finest - level) * predicted, 2);
      if (level == finest && !random_) return predicted / (ratio - 1);
      if (doubt == 0) continue;
      sum += predicted / doubt;
      weights += 1 / doubt;
    }
    return sum / weights / (ratio - 1);
  }

  const AnyEstimator& estimator_;
  Ledger& ledger_;
  const RunOptions& options_;
  Iterate& x_;
  Result& result_;
  std::vector<Total> totals_;
  bool random_ = false;
  Index rounds_ = 0;
  double time_factor_ = 0.7;  ///< A sample without its adjoint, over one with it.
};

}  // namespace mlsgd::detail
