#pragma once

#include <mlsgd/parallel/team.hpp>

namespace mlsgd {

/// Where and how a sampler or solver is to work.
struct Placement {
  int level = 0;
  /// Samples side by side: 1 or `simd::width`.
  int lanes = 1;
  /// The ranks that share each sample. With more than one, every vector that is passed in or out
  /// is this rank's part alone, and the loss is the whole sample's on every rank.
  Team team{};
};

/// What a factory predicts that one rank needs for a level, in bytes.
struct Footprint {
  double each = 0;    ///< For each sampler or solver that it makes.
  double shared = 0;  ///< Once, for the tables that they share.
};

}  // namespace mlsgd
