#pragma once

#include <algorithm>
#include <cmath>

namespace mlsgd::detail {

/// What can make a small error in the energy norm hide a large one in the state: where the
/// coefficient is k times less than elsewhere, the same energy allows √k times the error.
struct Imbalance {
  double log_contrast = 0;  ///< Beyond what the solver's cycle is known to cope with.
  /// An uneven reaction or a transfer, over the diffusion: the Biot number.
  double shift = 0;
  double obtuseness = 0;

  /// By which to multiply a tolerance.
  [[nodiscard]] double factor() const {
    return std::exp(-std::max(log_contrast, 0.0) / 2) /
           std::sqrt(std::max(shift, 1.0) * std::max(obtuseness, 1.0));
  }
};

}  // namespace mlsgd::detail
