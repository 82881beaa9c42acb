#pragma once

#include <mlsgd/optimize/statistics.hpp>

namespace mlsgd::detail {

/// A level's term of the objective over several batches, with an error that allows for heavy tails.
struct Total {
  double samples = 0;
  double mean = 0;
  double squares = 0;
  double kurtosis = unknown;
  double scarcity = 0;

  void add(const LevelEstimate& level) {
    const auto n = static_cast<double>(level.samples);
    const double apart = level.objective.mean - mean;
    squares += (n - 1) * level.objective.variance + apart * apart * n * samples / (n + samples);
    samples += n;
    mean += apart * n / samples;
    scarcity = level.scarcity;
    kurtosis = std::fmax(kurtosis, level.objective.kurtosis);
  }

  [[nodiscard]] double variance() const { return samples > 1 ? squares / (samples - 1) : 0; }

  /// Samples that missed a heavy tail give both a wrong mean and a small variance. So the
  /// variance is raised by twice its own standard error, and further where single samples carry
  /// it: their share is the excess kurtosis over the count, and with a quarter the variance is
  /// doubled.
  [[nodiscard]] double squared_error(const FadingMean& earlier = {}) const {
    constexpr double doubling_share = 0.25;
    const double all = samples + earlier.weight();
    const double excess = std::fmax(kurtosis - 3, 0) / all;
    const double doubt = std::sqrt(2 / std::max(all - 1, 1.0) + excess);
    return std::fmax(variance(), earlier.value()) * (1 + 2 * doubt + excess / doubling_share) /
               samples +
           scarcity * variance();
  }
};

}  // namespace mlsgd::detail
