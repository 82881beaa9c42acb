#pragma once

#include <mlsgd/mesh/locator.hpp>

// Arrays as functions of position. They stand in wherever there are data and no formula.

namespace mlsgd {

/// The piecewise linear function with these values at the nodes of a level. NaN marks a node
/// without data: the function is NaN there, and beside it follows the other nodes.
template <MeshHierarchy M>
Function<M::dimension> nodal_function(const M& mesh, int level, Vector values) {
  detail::require(values.size() == mesh.nodes(level), "nodal_function: {} values for {} nodes",
                  values.size(), mesh.nodes(level));
  const bool has_gaps =
      std::any_of(values.begin(), values.end(), [](double value) { return std::isnan(value); });
  const auto locate = std::make_shared<const detail::Locator<M>>(mesh, level);
  const auto nodal = std::make_shared<const Vector>(std::move(values));
  const Function<M::dimension> function = [locate, nodal](const Point<M::dimension>& x) {
    const detail::Location<M::dimension> found = (*locate)(x);
    // Rounding must not leak a neighbour's value into a mask's zeros, nor bend a constant.
    constexpr double rounding = 1e-10;
    double base = NAN, rest = 0, share = 0;
    for (int i = 0; i <= M::dimension; ++i) {
      const double value = (*nodal)[found.nodes[i]];
      if (found.weights[i] <= rounding || std::isnan(value)) continue;
      if (share == 0) base = value;
      rest += value != base ? found.weights[i] * (value - base) : 0;
      share += found.weights[i];
    }
    return base + rest / share;
  };
  return function.with({.level = level, .simplices = mesh.simplices(level), .has_gaps = has_gaps});
}

/// The function that has one value on each of a level's `cells`. On a box those are the grid's,
/// with x running fastest. NaN marks a cell without data.
template <MeshHierarchy M>
Function<M::dimension> cell_function(const M& mesh, int level, Vector values) {
  detail::require(values.size() == mesh.cells(level), "cell_function: {} values for {} cells",
                  values.size(), mesh.cells(level));
  const auto locate = std::make_shared<const detail::Locator<M>>(mesh, level);
  const auto each = std::make_shared<const Vector>(std::move(values));
  const Function<M::dimension> function = [locate, each](const Point<M::dimension>& x) {
    return (*each)[(*locate)(x).cell];
  };
  return function.with({.level = level, .simplices = mesh.simplices(level)});
}

/// 1 on a named group of a Mesh's cells, and 0 elsewhere.
template <MeshHierarchy M>
Function<M::dimension> group_function(const M& mesh, const std::string& name) {
  Vector inside = Vector::Zero(mesh.cells(0));
  for (const Index cell : mesh.group(name)) inside[cell] = 1;
  return cell_function(mesh, 0, std::move(inside));
}

}  // namespace mlsgd
