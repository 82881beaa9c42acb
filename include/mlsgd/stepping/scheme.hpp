#pragma once

#include <array>
#include <numbers>

namespace mlsgd::detail::stepping {

/// A step of two implicit stages (docs/time.md).
struct Scheme {
  double share;  ///< Both stages have the matrix of a backward step of this share.
  /// The second stage's history lies so many times further along than the first stage.
  double reach = (1 - share) / share;
  /// The shares of the step that are done at its stages. Data that jump at its end count as they
  /// are before it.
  std::array<double, 2> ends = {share, 1 - 1e-9};
};

inline constexpr double gamma = 1 - std::numbers::sqrt2 / 2;
/// Alexander (1977): of second order, and it damps what is too fast for it.
inline constexpr Scheme alexander{gamma};
/// Rannacher (1984): two backward Euler steps, which do not overshoot after a jump.
inline constexpr Scheme rannacher{0.5};

}  // namespace mlsgd::detail::stepping
