#pragma once

#include <array>
#include <numbers>

// Alexander's two-stage method (docs/time.md).
namespace mlsgd::detail::stepping {

/// Both stages have the matrix of a backward step of this share. With it the method is of second
/// order, and damps what is too fast for it.
inline constexpr double gamma = 1 - std::numbers::sqrt2 / 2;
/// The second stage's history lies so many times further along than the first stage.
inline constexpr double reach = (1 - gamma) / gamma;
/// The shares of a step that are done at its stages. Data that jump at a period's end count as they
/// are before it.
inline constexpr std::array stage_shares = {gamma, 1 - 1e-9};

}  // namespace mlsgd::detail::stepping
