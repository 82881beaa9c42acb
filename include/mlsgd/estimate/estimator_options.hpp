#pragma once

#include <mlsgd/estimate/level_job.hpp>
#include <mlsgd/estimate/model.hpp>
#include <mlsgd/parallel/machine.hpp>

namespace mlsgd {

inline constexpr int max_threads = 4096;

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

namespace detail {

/// Checks the options, and fills in what they leave to the machine. Collective.
inline EstimatorOptions settled(EstimatorOptions options, const Model& model) {
  require(options.threads >= 0 && options.threads <= max_threads,
          "estimator: threads must number between 0 and {}, got {}", max_threads, options.threads);
  require(options.memory >= 0, "estimator: memory must not be negative, got {}", options.memory);
  require(options.ranks_per_sample >= 0 && options.ranks_per_sample <= options.team.size(),
          "estimator: ranks_per_sample is {}, but the run has {} rank(s)", options.ranks_per_sample,
          options.team.size());
  require(options.ranks_per_sample <= 1 || model.abilities.decomposable,
          "estimator: ranks_per_sample is {}, but this problem cannot split a sample over ranks",
          options.ranks_per_sample);
  const Team node = options.team.node();
  const int share = default_threads(node);
  if (options.threads == 0) options.threads = share;
  // From here on `memory` is one rank's. A tenth of what is free stays with the system.
  const double available = resident_memory() + 0.9 * free_memory() / node.size();
  const double asked = options.memory > 0 ? options.memory / options.team.size() : unlimited;
  options.memory = -options.team.max(-std::min(asked, available));
  return options;
}

}  // namespace detail
}  // namespace mlsgd
