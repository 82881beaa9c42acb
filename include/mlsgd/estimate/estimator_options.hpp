#pragma once

#include <functional>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/stream.hpp>
#include <mlsgd/parallel/team.hpp>
#include <span>

namespace mlsgd {

/// Randomised quasi-Monte Carlo for the first `dimensions` normals of each sample.
struct QuasiMonteCarlo {
  int dimensions = 0;  ///< A multiple of 4; 0 for plain Monte Carlo.
  std::function<void(const Stream&, Index randomisation, Index point, std::span<float>)> normals{};
};

/// `sequence` is a `Sobol`, or anything else that offers independent randomisations.
template <std::invocable<const Stream&, Index, Index, std::span<float>> Sequence>
QuasiMonteCarlo quasi_monte_carlo(Sequence sequence) {
  const int dimensions = sequence.dimensions();
  detail::require(dimensions > 0 && dimensions % 4 == 0,
                  "quasi_monte_carlo: the dimensions must be a positive multiple of 4, got {}",
                  dimensions);
  return {dimensions, std::move(sequence)};
}

namespace detail {

inline constexpr int max_threads = 4096;

}  // namespace detail

struct EstimatorOptions {
  /// On each rank; 0 for this rank's share of the cores that it may use.
  int threads = 0;
  /// The ranks that share the samples. All of them make the same calls.
  Team team{};
  /// Bytes for all ranks together; 0 for what the machines have free.
  double memory = 0;
  /// Forced on every level; 0 to choose for each level and batch.
  int ranks_per_sample = 0;
  QuasiMonteCarlo quasi{};
};

}  // namespace mlsgd
