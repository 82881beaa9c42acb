#pragma once

#include <algorithm>
#include <mlsgd/core/estimate.hpp>
#include <mlsgd/estimate/risk.hpp>
#include <span>

namespace mlsgd::detail {

/// The multilevel mean of ψ(Q - t) and of ψ'(Q - t) over the losses that were kept.
inline Penalty mean_penalty(const AnyRisk& risk, std::span<const LevelEstimate> levels,
                            double threshold, double smoothing) {
  Penalty mean;
  for (const LevelEstimate& level : levels) {
    const double share = 1 / static_cast<double>(level.losses.size());
    for (const LossPair& loss : level.losses) {
      const Penalty fine = risk(loss.fine - threshold, smoothing);
      const Penalty coarse =
          &level != levels.data() ? risk(loss.coarse - threshold, smoothing) : Penalty{};
      mean.value += share * (fine.value - coarse.value);
      mean.slope += share * (fine.slope - coarse.slope);
    }
  }
  return mean;
}

/// A threshold at which the mean weight passes through 1. A multilevel mean of weights can be
/// negative and need not fall with the threshold, so this bisects and takes no logarithm or ratio.
inline double fit_threshold(const AnyRisk& risk, std::span<const LevelEstimate> levels,
                            double smoothing) {
  double low = unlimited;
  double high = -unlimited;
  for (const LevelEstimate& level : levels) {
    for (const LossPair& loss : level.losses) {
      low = std::min(low, loss.fine);
      high = std::max(high, loss.fine);
    }
  }
  for (int halving = 0; halving < 48 && low < high; ++halving) {
    const double middle = (low + high) / 2;
    const double weight = mean_penalty(risk, levels, middle, smoothing).slope;
    if (weight >= 1) low = middle;
    if (weight <= 1) high = middle;
  }
  return (low + high) / 2;
}

/// The mean and the standard deviation of the fine losses of one level.
inline std::array<double, 2> loss_moments(const LevelEstimate& level) {
  const auto count = static_cast<double>(level.losses.size());
  const double origin = level.losses.front().fine;
  double shift = 0;
  for (const LossPair& loss : level.losses) shift += (loss.fine - origin) / count;
  double squares = 0;
  for (const LossPair& loss : level.losses) squares += std::pow(loss.fine - origin - shift, 2);
  return {origin + shift, count > 1 ? std::sqrt(squares / (count - 1)) : 0};
}

/// Whether a risk can be trusted that was estimated from these losses; if not, why. The test is
/// that of Pareto-smoothed importance sampling: the effective number of samples, and the tail's
/// shape.
inline std::string doubt_about_tail(const AnyRisk& risk, const LevelEstimate& level,
                                    double threshold) {
  if (risk.is_mean() || loss_moments(level)[1] == 0) return {};
  constexpr double least_effective = 10;
  constexpr double heaviest_shape = 0.7;
  std::vector<double> weights;
  double sum = 0;
  double squares = 0;
  for (const LossPair& loss : level.losses) {
    const double weight = weights.emplace_back(std::abs(risk(loss.fine - threshold, 0).slope));
    sum += weight;
    squares += weight * weight;
  }
  const auto count = static_cast<double>(weights.size());
  const double effective = squares > 0 ? sum * sum / squares : 0;
  if (effective < std::min(least_effective, count / 2)) {
    return fmt::format(
        "Of {:.0f} samples, about {:.0f} carry all of the risk measure's weight, so its value "
        "cannot be trusted, and may be infinite. Take more samples or a milder measure.",
        count, std::max(effective, 1.0));
  }
  // Hill's estimate, from the largest weights. Those of CVaR are all alike and give 0.
  const auto tail = static_cast<Index>(std::min(effective, std::sqrt(count)));
  if (tail < 5) return {};
  std::nth_element(weights.begin(), weights.begin() + tail - 1, weights.end(), std::greater<>());
  double shape = 0;
  for (Index i = 0; i < tail - 1; ++i)
    shape += std::log(weights[i] / weights[tail - 1]) / static_cast<double>(tail - 1);
  if (!(shape > heaviest_shape)) return {};
  return fmt::format(
      "The risk measure's weights have a very heavy tail (Pareto shape {:.2f}), so its value "
      "cannot be trusted, and may be infinite. Take a milder measure.",
      shape);
}

}  // namespace mlsgd::detail
