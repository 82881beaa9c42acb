#pragma once

#include <mlsgd/core/types.hpp>
#include <mlsgd/fields/scale.hpp>

namespace mlsgd {

namespace detail {

inline constexpr std::size_t max_measurements = 5000;

}  // namespace detail

/// A field's value at a point, with the standard deviation of its error.
template <int Dim>
struct Measurement {
  Point<Dim> at{};
  double value = 0;
  double error = 0;
  /// The part of the value that a solver adds to the field, such as a material's mean.
  double offset = 0;
};

/// A measurement that was made on another scale. The error of a conductivity is taken as lognormal.
template <int Dim>
Measurement<Dim> natural_logarithm(Measurement<Dim> given, Scale scale) {
  const double share = given.error / given.value;
  given.error = scale == Scale::linear ? std::copysign(std::sqrt(std::log1p(share * share)), share)
                                       : natural_logarithm(given.error, scale);
  given.value = natural_logarithm(given.value, scale);
  return given;
}

}  // namespace mlsgd
