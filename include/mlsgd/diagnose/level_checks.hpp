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

/// The correlation of a pair's fine and coarse losses; unknown if either is constant.
inline double pair_correlation(std::span<const LossPair> losses) {
  Eigen::ArrayXd fine(losses.size());
  Eigen::ArrayXd coarse(losses.size());
  for (Index i = 0; i < fine.size(); ++i) {
    fine[i] = losses[i].fine - losses[0].fine;
    coarse[i] = losses[i].coarse - losses[0].coarse;
  }
  fine -= fine.mean();
  coarse -= coarse.mean();
  return (fine * coarse).sum() / std::sqrt(fine.square().sum()) / std::sqrt(coarse.square().sum());
}

/// It uses counted work and no clock, so the same seed gives the same words.
inline std::vector<std::string> level_warnings(const Diagnosis& diagnosis,
                                               const Estimate& estimate) {
  const std::vector<LevelDiagnosis>& levels = diagnosis.levels;
  std::vector<std::string> warnings;
  if (levels.size() > 1 && levels[1].variance > levels[0].variance / 2) {
    const double correlation = pair_correlation(estimate.levels.back().losses);
    if (correlation < 0.3) {
      warnings.push_back(
          fmt::format("The two levels of a pair are hardly coupled: even on level {} their losses "
                      "have a correlation of {:.2f}. Either they do not use the same noise in the "
                      "same way, or every mesh is too coarse for the correlation length.",
                      levels.back().level, correlation));
    } else {
      const auto good = std::find_if(
          levels.begin() + 1, levels.end(),
          [&](const LevelDiagnosis& l) { return l.variance < levels[1].variance / 3; });
      warnings.push_back(fmt::format(
          "The coarsest mesh is too coarse for the correlation length, or for another fine feature "
          "of the problem: the first level difference varies {}, so that level saves no work. "
          "Refine it {}.",
          levels[1].variance > levels[0].variance ? "more than level 0 itself"
                                                  : "over half as much as level 0 itself",
          good == levels.end() ? "until this warning goes"
                               : fmt::format("{} time(s)", good->level - 1)));
    }
  } else if (levels.size() > 2) {
    const LevelDiagnosis& last = levels.back();
    const LevelDiagnosis& before = levels[levels.size() - 2];
    if (last.variance * last.nodes > 1.5 * before.variance * before.nodes &&
        last.variance * last.nodes > levels[0].variance * levels[0].nodes) {
      warnings.push_back(
          fmt::format("The variance of the level differences falls more slowly (beta = {:.1f}) "
                      "than their cost grows, so most of the work will go to the finest level.",
                      diagnosis.beta));
    }
  }
  for (const LevelDiagnosis& level : levels) {
    // The variance's relative error is about the root of kurtosis / samples.
    if (level.kurtosis > std::max(static_cast<double>(level.samples) / 4, 10.0)) {
      warnings.push_back(
          fmt::format("The tails are heavy (kurtosis {:.0f} on level {}): with {} samples, the "
                      "variances and rates are rough.",
                      level.kurtosis, level.level, level.samples));
      break;
    }
  }
  return warnings;
}

}  // namespace mlsgd::detail
