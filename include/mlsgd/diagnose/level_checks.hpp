#pragma once

#include <mlsgd/core/errors.hpp>
#include <mlsgd/diagnose/diagnosis.hpp>
#include <mlsgd/estimate/fit.hpp>
#include <span>

namespace mlsgd::detail {

/// The most by which the distribution function of `a` exceeds that of `b`. Both are sorted. Values
/// within a relative `slack` count as equal.
inline double distribution_excess(std::span<const double> a, std::span<const double> b,
                                  double slack) {
  double excess = 0;
  for (std::size_t i = 0; i < a.size(); ++i) {
    const auto below =
        std::upper_bound(b.begin(), b.end(), a[i] + slack * std::abs(a[i])) - b.begin();
    excess = std::max(excess, static_cast<double>(i + 1) / static_cast<double>(a.size()) -
                                  static_cast<double>(below) / static_cast<double>(b.size()));
  }
  return excess;
}

/// The sum telescopes if the coarse half of a pair has the law of the level below. The test is
/// Kolmogorov and Smirnov's on the losses, which heavy tails do not mislead as they would a mean.
inline DiagnosisCheck check_telescoping(const LevelEstimate& below, const LevelEstimate& pair,
                                        double slack) {
  constexpr double false_alarms = 1e-5;
  std::vector<double> alone;
  std::vector<double> paired;
  for (const LossPair loss : below.losses) alone.push_back(loss.fine);
  for (const LossPair loss : pair.losses) paired.push_back(loss.coarse);
  std::sort(alone.begin(), alone.end());
  std::sort(paired.begin(), paired.end());
  const double rarity =
      1 / static_cast<double>(alone.size()) + 1 / static_cast<double>(paired.size());
  DiagnosisCheck check{"telescoping", pair.level,
                       std::max(distribution_excess(alone, paired, slack),
                                distribution_excess(paired, alone, slack)),
                       std::sqrt(-std::log(false_alarms / 2) / 2 * rarity)};
  if (!check.passed()) {
    check.finding = fmt::format(
        "The levels do not telescope, so the estimate is biased: the losses of level {} have "
        "another distribution in a pair (median {:.4g}) than alone (median {:.4g}). The sampler's "
        "coarse input must have exactly the distribution that it draws one level down.",
        below.level, paired[paired.size() / 2], alone[alone.size() / 2]);
  }
  return check;
}

inline void fit_rates(Diagnosis& diagnosis) {
  LogSlope mean;
  LogSlope variance;
  LogSlope time;
  for (const LevelDiagnosis& level : std::span(diagnosis.levels).subspan(1)) {
    mean.add(level.level, level.mean_norm);
    variance.add(level.level, level.variance);
    time.add(level.level, level.seconds_per_sample);
  }
  diagnosis.alpha = -mean.value();
  diagnosis.beta = -variance.value();
  diagnosis.gamma = time.value();
}

/// The distance between the quartiles of a mix of a pair's losses. Tails do not move it.
inline double spread_of(std::span<const LossPair> losses, double fine, double coarse) {
  std::vector<double> values;
  for (const LossPair loss : losses) values.push_back(fine * loss.fine + coarse * loss.coarse);
  std::sort(values.begin(), values.end());
  return values.empty() ? unknown : values[values.size() * 3 / 4] - values[values.size() / 4];
}

/// The correlation of a pair's losses, from the spreads of their sum and of their difference.
inline double pair_correlation(std::span<const LossPair> losses) {
  const double fine = 1 / spread_of(losses, 1, 0);
  const double coarse = 1 / spread_of(losses, 0, 1);
  if (!std::isfinite(fine + coarse)) return unknown;
  const double sum = std::pow(spread_of(losses, fine, coarse), 2);
  const double difference = std::pow(spread_of(losses, fine, -coarse), 2);
  return (sum - difference) / (sum + difference);
}

/// Whether the coarse loss of a pair takes too little out of the fine one's variation to pay.
inline bool predicts_poorly(const LevelEstimate& pair) {
  const double spread = spread_of(pair.losses, 1, 0);
  // A loss that varies by no more than its rounding says nothing.
  return !pair.losses.empty() && spread > 1e-5 * std::abs(pair.losses[0].fine) &&
         spread_of(pair.losses, 1, -1) > 0.35 * spread;
}

/// A variance's relative error is about the root of kurtosis / samples.
inline bool heavy_tailed(const LevelDiagnosis& level) {
  return level.kurtosis > std::max(static_cast<double>(level.samples) / 4, 10.0);
}

/// It uses counted work and no clock, so the same seed gives the same words.
inline std::vector<std::string> level_warnings(const Diagnosis& diagnosis,
                                               const Estimate& estimate) {
  const std::vector<LevelDiagnosis>& levels = diagnosis.levels;
  const std::span<const LevelEstimate> pairs = std::span(estimate.levels).subspan(1);
  const auto heavy = std::find_if(levels.begin(), levels.end(), heavy_tailed);
  const auto good = std::find_if_not(pairs.begin(), pairs.end(), predicts_poorly);
  const auto effort = [&](std::size_t level) {
    return levels[level].variance * levels[level].nodes;
  };
  std::vector<std::string> warnings;
  if (!pairs.empty() && good == pairs.end() && pair_correlation(pairs.back().losses) < 0.3) {
    warnings.push_back(
        fmt::format("The two levels of a pair are hardly coupled: even on level {} their losses "
                    "have a correlation of {:.2f}. Either they do not use the same noise in the "
                    "same way, or every mesh is too coarse for the correlation length.",
                    levels.back().level, pair_correlation(pairs.back().losses)));
  } else if (good != pairs.begin()) {
    warnings.push_back(
        fmt::format("The coarsest mesh is too coarse for the correlation length, or for another "
                    "fine feature of the problem: a sample's loss there says little about its loss "
                    "on the next mesh, so that level saves little work. Start {} level {}.",
                    good == pairs.end() ? "no lower than" : "from", good - pairs.begin()));
  } else if (pairs.size() > 1 && heavy == levels.end() &&
             effort(pairs.size()) > std::max(1.5 * effort(pairs.size() - 1), effort(0))) {
    warnings.push_back(
        fmt::format("The variance of the level differences falls more slowly (beta = {:.1f}) than "
                    "their cost grows, so most of the work will go to the finest level.",
                    diagnosis.beta));
  }
  if (heavy != levels.end()) {
    warnings.push_back(
        fmt::format("The tails are heavy (kurtosis {:.0f} on level {}): with {} samples, the "
                    "variances and rates are rough.",
                    heavy->kurtosis, heavy->level, heavy->samples));
  }
  return warnings;
}

}  // namespace mlsgd::detail
