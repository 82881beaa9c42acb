#pragma once

#include <map>
#include <mlsgd/fem/control_action.hpp>
#include <string>

namespace mlsgd {

template <int Dim>
struct BoundaryCondition {
  Condition kind = Condition::value;
  Function<Dim> data{};
};

/// The loss ½ ∫ weight (u - target)², where -div(exp(y) ∇u) + reaction u = source + control.
template <int Dim>
struct DiffusionOptions {
  Function<Dim> target{};
  Function<Dim> weight = 1.0;
  Function<Dim> source{};
  Function<Dim> reaction{};
  /// By the name of a part. "default" covers the rest, and is value 0 unless given.
  std::map<std::string, BoundaryCondition<Dim>> boundary{};
};

}  // namespace mlsgd
