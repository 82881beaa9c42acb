#pragma once

#include <mlsgd/optimize/minimize.hpp>

namespace study {

/// A problem such as users bring, drawn at random: in 1 to 3 dimensions or on a Gmsh mesh; with
/// wells, a boundary or a distributed control; with insulated sides, two materials, a weight on a
/// part of the domain, bounds and risk measures.
struct Ordinary {
  std::string name;
  mlsgd::AnyEstimator estimator;
  int finest = 0;
};

Ordinary ordinary_problem(unsigned seed);

}  // namespace study
