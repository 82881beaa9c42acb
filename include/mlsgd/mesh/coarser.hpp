#pragma once

#include <mlsgd/core/coarsening.hpp>
#include <mlsgd/mesh/locator.hpp>
#include <mlsgd/mesh/node_parts.hpp>

// Levels below the user's that are meshes of their own (docs/levels.md).

namespace mlsgd {

namespace detail {

/// A coarser level of a smaller mesh would cost nearly as much for each sample.
inline constexpr Index least_nodes_to_coarsen = 500;

}  // namespace detail

/// With half the cells along each axis that has at least eight. Nothing if the box is small.
template <int Dim>
std::optional<Box<Dim>> coarser_mesh(const Box<Dim>& box) {
  constexpr Index least_cells = 8;
  BoxOptions<Dim> options;
  for (int axis = 0; axis < Dim; ++axis) {
    const Index cells = box.cells(0, axis);
    options.lower[axis] = box.lower(axis), options.upper[axis] = box.coordinate(0, axis, cells);
    options.cells[axis] = cells < least_cells ? cells : (cells + 1) / 2;
  }
  const Box<Dim> coarse(options);
  if (box.nodes(0) < detail::least_nodes_to_coarsen || coarse.nodes(0) == box.nodes(0)) return {};
  return coarse;
}

/// Between level 0 of two meshes of one domain, by linear interpolation. A fine field has a value
/// at each node or, `on_cells`, for each cell.
template <MeshHierarchy M>
[[gnu::cold]] Coarsening coarsening_between(const M& fine, const M& coarse, bool on_cells = false) {
  constexpr int dim = M::dimension;
  constexpr double rounding = 1e-9;
  const detail::Locator<M> locate(coarse, 0);
  const auto owner = [](const detail::Location<dim>& at) {
    int best = 0;
    for (int k = 1; k <= dim; ++k) best = at.weights[k] > at.weights[best] + rounding ? k : best;
    return static_cast<std::int32_t>(at.nodes[best]);
  };
  Coarsening found{
      .partition = [coarse](int ranks) { return detail::node_parts(coarse, 0, ranks); }};
  for (Index node = 0; node < coarse.nodes(0); ++node)
    found.places.push_back(detail::widened(coarse.point(0, node)));
  for (Index node = 0; node < fine.nodes(0); ++node) {
    const detail::Location<dim> at = locate(fine.point(0, node));
    for (int k = 0; k <= dim; ++k) {
      if (at.weights[k] > rounding)
        found.shares.push_back(
            {static_cast<std::int32_t>(at.nodes[k]), static_cast<float>(at.weights[k])});
    }
    found.first.push_back(std::ssize(found.shares));
    if (!on_cells) found.owners.push_back(owner(at));
  }
  for (Index cell = 0; on_cells && cell < fine.cells(0); ++cell) {
    Point<dim> centre{};
    for (const Index node : fine.simplex(0, cell * (fine.simplices(0) / fine.cells(0)))) {
      for (int axis = 0; axis < dim; ++axis) centre[axis] += fine.point(0, node)[axis] / (dim + 1);
    }
    found.owners.push_back(owner(locate(centre)));
  }
  return found;
}

namespace detail {

/// `state(coarse)` states an equation anew, and builds its level 0. What a coarser mesh refuses,
/// such as a region that it misses, only ends the levels.
template <MeshHierarchy M, std::invocable<const M&> State>
auto on_coarser_mesh(const M& mesh, bool on_cells, const State& state)
    -> std::optional<Coarser<std::invoke_result_t<State, const M&>>> {
  try {
    if (const std::optional<M> coarse = coarser_mesh(mesh))
      return {{coarsening_between(mesh, *coarse, on_cells), state(*coarse)}};
  } catch (const InvalidInput&) {
  }
  return {};
}

}  // namespace detail
}  // namespace mlsgd
