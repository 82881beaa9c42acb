#pragma once

#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/mesh/box.hpp>

namespace mlsgd::detail {

/// For each node, the two of the next coarser mesh between which it lies. A box goes on below
/// level 0 while it can be halved. Then there are none.
template <MeshHierarchy M>
std::vector<std::array<unstructured::Id, 2>> parents_on(const M& mesh, int level) {
  using unstructured::Id;
  if constexpr (std::same_as<M, Box<M::dimension>>) {
    BoxOptions<M::dimension> halved;
    for (int axis = 0; level <= 0 && axis < M::dimension; ++axis) {
      if (mesh.cells(0, axis) % (Index{2} << -level) != 0) return {};
      halved.cells[axis] = mesh.cells(0, axis) >> (1 - level);
    }
    if (level <= 0) return parents_on(M(halved), 1);
  }
  std::vector<std::array<Id, 2>> found(level > 0 ? mesh.nodes(level) : 0);
  for (Index node = 0; node < std::ssize(found); ++node) {
    const auto [a, b] = mesh.parents(level, node);
    found[node] = {static_cast<Id>(a), static_cast<Id>(b)};
  }
  return found;
}

/// Of the mesh at which the parents end.
template <MeshHierarchy M>
Index coarsest_nodes(const M& mesh) {
  if constexpr (std::same_as<M, Box<M::dimension>>) {
    Index all_cells = 0, nodes = 1;
    for (int axis = 0; axis < M::dimension; ++axis) all_cells |= mesh.cells(0, axis);
    for (int axis = 0; axis < M::dimension; ++axis)
      nodes *= mesh.cells(0, axis) / (all_cells & -all_cells) + 1;
    return nodes;
  }
  return mesh.nodes(0);
}

}  // namespace mlsgd::detail
