#pragma once

#include <algorithm>
#include <cstdint>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/parallel/partitioner.hpp>

namespace mlsgd {

enum class Smoother : std::uint8_t {
  red_black,  ///< One Gauss-Seidel sweep before and after each coarse correction.
  jacobi      ///< Two damped Jacobi sweeps before and after.
};

/// What the tolerance of a solve of A x = b bounds.
enum class Criterion : std::uint8_t {
  energy,   ///< The estimated error of x in the energy norm, relative to x. All in float.
  residual  ///< ‖b - A x‖ / ‖b‖, with x and the residual in double.
};

struct SolverOptions {
  static constexpr double default_tolerance = 1e-4;

  double tolerance = default_tolerance;
  Criterion criterion = Criterion::energy;
  Smoother smoother = Smoother::red_black;
  int max_iterations = 1000;
  /// With Criterion::energy: the tolerance is that of a grid with 512 cells along its
  /// longest axis, and on others it is proportional to the spacing, but at most ten times as large.
  bool follow_level = tolerance == default_tolerance;
  /// Cuts a Mesh into the pieces that threads and ranks share. Without one, planes do.
  Partitioner partitioner = nullptr;
};

namespace detail {

/// Beyond this many, a solve in double takes less time.
inline constexpr int most_iterations_in_float = 150;

/// By which `follow_level` multiplies the tolerance, with so many cells along an axis.
inline double leniency_of(double cells) {
  constexpr double usual_cells = 512, most = 10;
  return std::clamp(usual_cells / cells, 1.0, most);
}

inline void validate(const SolverOptions& options) {
  require(options.tolerance >= 1e-14 && options.tolerance < 1,
          "solver: tolerance must be at least 1e-14 and below 1, got {}", options.tolerance);
  require(options.max_iterations >= 1, "solver: max_iterations must be positive, got {}",
          options.max_iterations);
}

}  // namespace detail
}  // namespace mlsgd
