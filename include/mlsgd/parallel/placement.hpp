#pragma once

#include <mlsgd/parallel/team.hpp>

namespace mlsgd {

/// Where and how a sampler or solver is to work.
struct Placement {
  int level = 0;
  /// Samples side by side: 1 or `simd::width`.
  int lanes = 1;
  /// The ranks that share each sample. The loss is the whole sample's on every rank. Control and
  /// gradient are this rank's part if the control space is spreadable, and else whole.
  Team team{};
};

/// What a factory predicts that one rank needs for a level, in bytes.
struct Footprint {
  double each = 0;            ///< For each sampler or solver that it makes.
  double shared = 0;          ///< Once, for the tables that they share, unless built with it.
  double preconditioner = 0;  ///< For `precondition`, which keeps one level's at a time.
};

}  // namespace mlsgd
