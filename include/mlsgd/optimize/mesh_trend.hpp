#pragma once

#include <algorithm>
#include <mlsgd/optimize/archive.hpp>
#include <mlsgd/optimize/result.hpp>
#include <numbers>

namespace mlsgd::detail {

/// J on one level, less J on the level below.
struct LevelDifference {
  double mean = unknown;
  double error = 0;

  [[nodiscard]] double least() const { return std::abs(mean) - 2 * error; }
  [[nodiscard]] double most() const { return std::abs(mean) + 2 * error; }

  void visit(Archive& archive) {
    archive("mean", mean);
    archive("error", error);
  }
};

/// How the differences between levels go on, by Richardson's extrapolation of the last two.
class MeshTrend {
 public:
  /// Differences of J fall by 2 with each refinement on rough problems, and by 4 on smooth ones.
  static constexpr double usual_decay = 2 * std::numbers::sqrt2;

  MeshTrend() = default;

  /// The earlier difference may be unknown.
  MeshTrend(LevelDifference earlier, LevelDifference last, double objective) {
    constexpr double least_decay = 1.4, most_decay = 4;
    constexpr double negligible = 1e-3;  // Of J. Small errors of either sign add up without order.
    stalls = std::abs(earlier.mean) < least_decay * std::abs(last.mean) &&
             earlier.most() < usual_decay * last.least() &&
             last.least() > negligible * std::abs(objective);
    is_seen = earlier.least() > least_decay * last.most() && last.least() > 0;
    if (is_seen && earlier.mean * last.mean > 0)
      decay = std::min(earlier.mean / last.mean, most_decay);
  }

  bool stalls = false;   ///< They hardly fall, and clearly less than usual.
  bool is_seen = false;  ///< They clearly do.
  double decay = usual_decay;

  /// The sum of those that are still to come, over the last.
  [[nodiscard]] double rest() const { return stalls ? unknown : 1 / (decay - 1); }

  static constexpr const char* of_a_stall =
      "The differences of J between the last meshes do not fall, so its bias is not known, and "
      "another refinement need not help. The mesh may be far too coarse, the solution may have a "
      "singularity that J feels, or the elements may lock.";
};

}  // namespace mlsgd::detail
