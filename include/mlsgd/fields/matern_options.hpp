#pragma once

#include <cmath>
#include <mlsgd/mesh/function.hpp>
#include <mlsgd/mesh/per_axis.hpp>

namespace mlsgd {

/// A Gaussian field with covariance σ² 2^(1-ν) / Γ(ν) (κr)^ν K_ν(κr), where κ = √(2ν) / length.
template <int Dim>
struct MaternOptions {
  double variance = 1;
  double smoothness = 1;  ///< ν
  PerAxis<double, Dim> length = 0.1;
  Function<Dim> mean{};
};

namespace detail {

template <int Dim>
void validate(const MaternOptions<Dim>& options) {
  require(std::isfinite(options.variance) && options.variance >= 0,
          "matern: variance must be finite and not negative, got {}", options.variance);
  require(std::isfinite(options.smoothness) && options.smoothness > 0,
          "matern: smoothness must be finite and positive, got {}", options.smoothness);
  for (const double length : options.length) {
    require(std::isfinite(length) && length > 0,
            "matern: length must be finite and positive, got {}", length);
  }
}

}  // namespace detail
}  // namespace mlsgd
