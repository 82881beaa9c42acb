#pragma once

#include <mlsgd/parallel/team.hpp>

namespace mlsgd {

namespace detail {
class SpareMemory;
}

/// Where and how a sampler or solver is to work.
struct Placement {
  int level = 0;
  /// Samples side by side: 1 or `simd::width`.
  int lanes = 1;
  /// The ranks that share each sample. The loss is the whole sample's on every rank. Control and
  /// gradient are this rank's part if the control space is spreadable, and else whole.
  Team team{};
  /// For the library's own solvers: what the memory budget leaves.
  detail::SpareMemory* spare = nullptr;
};

/// What a factory predicts that one rank needs for a level, in bytes.
struct Footprint {
  double each = 0;            ///< For each sampler or solver that it makes.
  double shared = 0;          ///< Once, for the tables that they share, unless built with it.
  double preconditioner = 0;  ///< For `precondition`, which keeps one level's at a time.
  /// The same two for a sample that goes on in double. They are taken when one does.
  double in_double = 0, shared_in_double = 0;
};

}  // namespace mlsgd
