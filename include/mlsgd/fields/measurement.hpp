#pragma once

#include <mlsgd/core/types.hpp>

namespace mlsgd {

inline constexpr std::size_t max_measurements = 5000;

/// A field's value at a point, with the standard deviation of its error.
template <int Dim>
struct Measurement {
  Point<Dim> at{};
  double value = 0;
  double error = 0;
  /// The part of the value that a solver adds to the field, such as a material's mean.
  double offset = 0;
};

}  // namespace mlsgd
