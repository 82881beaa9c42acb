#pragma once

#include <algorithm>
#include <mlsgd/estimate/fit.hpp>
#include <mlsgd/optimize/archive.hpp>

namespace mlsgd::detail {

/// A weighted mean in which older terms fade.
class FadingMean {
 public:
  void add(double value, double weight, double memory) {
    weight_ = memory * weight_ + weight;
    if (weight > 0) mean_ += (value - mean_) * weight / weight_;
  }

  [[nodiscard]] double value() const { return weight_ > 0 ? mean_ : unknown; }
  [[nodiscard]] double weight() const { return weight_; }

  void visit(Archive& archive) {
    archive("mean", mean_);
    archive("weight", weight_);
  }

 private:
  double mean_ = 0;
  double weight_ = 0;
};

/// BlendFit over the recent steps, scaled to one sample.
struct PooledFit {
  FadingMean by_smooth;
  FadingMean by_rough;
  FadingMean smooth_smooth;
  FadingMean smooth_rough;
  FadingMean rough_rough;
  FadingMean noise;  ///< The level's variance, in the same steps.

  void add(const LevelEstimate& seen) {
    const auto n = static_cast<double>(seen.samples);
    // One huge sample must not set the blend for many steps.
    const double usual = 3 * smooth_smooth.value();
    const double scale =
        n * seen.fit.smooth_smooth > usual ? usual / (n * seen.fit.smooth_smooth) : 1;
    const auto pool = [scale](FadingMean& mean, double value) { mean.add(scale * value, 1, 0.99); };
    pool(by_smooth, n * seen.fit.by_smooth);
    pool(by_rough, n * seen.fit.by_rough);
    pool(smooth_smooth, n * seen.fit.smooth_smooth);
    pool(smooth_rough, n * seen.fit.smooth_rough);
    pool(rough_rough, n * seen.fit.rough_rough);
    pool(noise, seen.variance);
  }

  void visit(Archive& archive) {
    archive("by_smooth", by_smooth);
    archive("by_rough", by_rough);
    archive("smooth_smooth", smooth_smooth);
    archive("smooth_rough", smooth_rough);
    archive("rough_rough", rough_rough);
    archive("noise", noise);
  }
};

/// What the recent steps have shown of one level.
struct LevelStatistics {
  bool paired = false;
  bool provisional = false;
  Index samples = 0;  ///< In all steps.
  Index last_samples = 0;
  FadingMean variance;
  FadingMean objective_variance;
  FadingMean squared_mean;  ///< ‖E p‖², with the sampling noise taken out; so it can be negative.
  double last_squared_mean = unknown;  ///< As the last batch had it.
  PooledFit fit;
  FadingMean seconds;
  int ranks_per_sample = 1;
  int lanes = 0;

  void visit(Archive& archive) {
    archive("paired", paired);
    archive("provisional", provisional);
    archive("samples", samples);
    archive("last_samples", last_samples);
    archive("variance", variance);
    archive("objective_variance", objective_variance);
    archive("squared_mean", squared_mean);
    archive("last_squared_mean", last_squared_mean);
    archive("fit", fit);
    archive("seconds", seconds);
    archive("ranks_per_sample", ranks_per_sample);
    archive("lanes", lanes);
  }
};

/// The levels' statistics, pooled over steps, and the paper's fits to them.
class Statistics {
 public:
  /// The differences up to level `base` are not those of refinements, and tell nothing of the bias.
  explicit Statistics(int base = 0) : base_(base) {}

  /// `memory` is the share of the past that each step keeps. A batch at a wrong threshold or after
  /// a blow-up is not `typical`: its spread counts only until there is a better one.
  void add(const Estimate& estimate, double memory, bool typical = true) {
    for (const LevelEstimate& seen : estimate.levels) {
      if (seen.level >= std::ssize(levels_)) levels_.resize(seen.level + 1);
      LevelStatistics& level = levels_[seen.level];
      const bool paired = &seen != estimate.levels.data();
      const auto n = static_cast<double>(seen.samples);
      const bool first = level.samples == 0;
      level.samples += seen.samples;
      level.last_samples = seen.samples;
      level.seconds.add(seen.seconds_per_sample, 1, std::min(memory, 0.7));
      level.ranks_per_sample = seen.ranks_per_sample;
      level.lanes = seen.lanes;
      // A lone sample shows no spread.
      if (!first && (n == 1 || (!typical && !level.provisional))) continue;
      const double kept = paired == level.paired && !level.provisional ? memory : 0;
      level.paired = paired;
      level.provisional = !typical;
      level.variance.add(seen.variance, n - 1, kept);
      level.objective_variance.add(seen.objective.variance, n - 1, kept);
      level.squared_mean.add(seen.squared_mean - seen.variance / n, n - 1, kept);
      level.last_squared_mean = seen.squared_mean;
      if (typical && seen.fit.smooth_smooth > 0) level.fit.add(seen);
    }
  }

  [[nodiscard]] const std::vector<LevelStatistics>& levels() const { return levels_; }
  [[nodiscard]] int finest() const { return static_cast<int>(levels_.size()) - 1; }

  /// The gradient's variance; on a level without samples, extrapolated with the fitted rate.
  [[nodiscard]] double variance(int level) const {
    return extrapolated(&LevelStatistics::variance, level);
  }
  [[nodiscard]] double objective_variance(int level) const {
    return extrapolated(&LevelStatistics::objective_variance, level);
  }

  [[nodiscard]] double alpha() const { return decay(&LevelStatistics::squared_mean) / 2; }
  [[nodiscard]] double beta() const { return decay(&LevelStatistics::variance); }

  /// The paper's estimate of the gradient's squared bias on the finest level, with α kept within
  /// [1, 2] and the noise taken out of the means. Unknown without a pair of levels.
  [[nodiscard]] double squared_bias() const {
    return bias_from(
        [](const LevelStatistics& level) { return std::max(level.squared_mean.value(), 0.0); },
        std::clamp(detail::known_or(alpha(), 1), 1.0, 2.0));
  }

  /// The same as it is printed: from the last batch alone, and with whatever α that gives.
  [[nodiscard]] double printed_squared_bias() const {
    detail::LogSlope slope;
    for (int l = 0; l <= finest(); ++l) {
      if (levels_[l].paired) slope.add(l, levels_[l].last_squared_mean);
    }
    return bias_from([](const LevelStatistics& level) { return level.last_squared_mean; },
                     -slope.value() / 2);
  }

  void visit(Archive& archive) { archive("level", levels_); }

 private:
  using Field = FadingMean LevelStatistics::*;

  /// The halvings of a figure with each refinement.
  [[nodiscard]] double decay(Field field) const {
    detail::LogSlope slope;
    for (int l = base_ + 1; l <= finest(); ++l) {
      if (levels_[l].paired) slope.add(l, (levels_[l].*field).value());
    }
    return -slope.value();
  }

  [[nodiscard]] double extrapolated(Field field, int level) const {
    const double rate = std::clamp(detail::known_or(decay(field), 2), 1.0, 4.0);
    for (int known = std::min(level, finest()); known >= 0; --known) {
      const double value = (levels_[known].*field).value();
      if (!std::isnan(value)) return value * std::exp2(-rate * (level - known));
    }
    return unknown;
  }

  template <std::invocable<const LevelStatistics&> SquaredMean>
  [[nodiscard]] double bias_from(const SquaredMean& squared_mean, double rate) const {
    double largest = unknown;
    for (int l = base_ + 1; l <= finest(); ++l) {
      if (!levels_[l].paired) continue;
      const double shrink = (std::exp2(rate) - 1) * std::exp2(rate * (finest() - l));
      largest = std::fmax(largest, squared_mean(levels_[l]) / (shrink * shrink));
    }
    return largest;
  }

  int base_;
  std::vector<LevelStatistics> levels_;
};

}  // namespace mlsgd::detail
