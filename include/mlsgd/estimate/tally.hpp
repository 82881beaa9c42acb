#pragma once

#include <mlsgd/core/estimate.hpp>
#include <mlsgd/parallel/exact_sum.hpp>

namespace mlsgd::detail {

/// Exact sums over a level's samples. An observation is one sample or, with quasi-Monte Carlo, the
/// sum over one randomisation, since only those are independent.
class Tally {
 public:
  void add(double samples, double objective, double weight, double squared_norm) {
    const double square = objective * objective / samples;
    sums_[observations].add(1);
    sums_[objectives].add(objective);
    sums_[objective_squares].add(square);
    sums_[objective_cubes].add(square * objective);
    sums_[objective_fourths].add(square * square);
    sums_[weights].add(weight);
    sums_[weight_squares].add(weight * weight / samples);
    sums_[norm_squares].add(squared_norm / samples);
    sums_[norm_fourths].add(squared_norm * squared_norm);
  }

  void add_time(double core_seconds, double samples) {
    sums_[seconds].add(core_seconds);
    sums_[timed_samples].add(samples);
  }

  void add(const Tally& other) {
    for (int i = 0; i < count; ++i) sums_[i].add(other.sums_[i]);
  }

  /// Makes each tally the total over the team. Collective.
  static void combine(const Team& team, std::span<Tally> tallies) {
    ExactSum::combine(team, {tallies.front().sums_.data(), tallies.size() * count});
  }

  /// Fills in the statistics, given `samples` and `squared_mean`.
  void finish(LevelEstimate& level) const {
    std::array<double, count> sum{};
    for (int i = 0; i < count; ++i) sum[i] = sums_[i].value();
    const auto n = static_cast<double>(level.samples);
    // A spread below the rounding of the sums is none, so a problem without randomness shows 0.
    const auto variance = [&](double squares, double squared_mean, double rounding) {
      const double spread = squares - n * squared_mean;
      return spread <= rounding * squares || sum[observations] < 2
                 ? 0
                 : spread / (sum[observations] - 1);
    };
    const double mean = sum[objectives] / n;
    const double weight = sum[weights] / n;
    level.objective = {mean, variance(sum[objective_squares], mean * mean, 1e-14)};
    level.weight = {weight, variance(sum[weight_squares], weight * weight, 1e-14)};
    level.variance = variance(sum[norm_squares], level.squared_mean, 1e-9);
    level.seconds_per_sample = sum[seconds] / sum[timed_samples];
    if (sum[observations] < n) return;
    if (level.variance > 0) level.kurtosis = n * sum[norm_fourths] / std::pow(sum[norm_squares], 2);
    if (level.objective.variance > 1e-6 * mean * mean) {
      const double fourth = (sum[objective_fourths] - 4 * mean * sum[objective_cubes] +
                             6 * mean * mean * sum[objective_squares]) /
                                n -
                            3 * std::pow(mean, 4);
      level.objective.kurtosis = fourth / std::pow(level.objective.variance * (n - 1) / n, 2);
    }
  }

 private:
  enum Entry : std::uint8_t {
    observations,
    objectives,
    objective_squares,
    objective_cubes,
    objective_fourths,
    weights,
    weight_squares,
    norm_squares,
    norm_fourths,
    seconds,
    timed_samples,
    count
  };

  std::array<ExactSum, count> sums_{};
};

}  // namespace mlsgd::detail
