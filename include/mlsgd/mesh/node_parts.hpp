#pragma once

#include <mlsgd/mesh/hierarchy.hpp>
#include <mlsgd/parallel/team.hpp>

namespace mlsgd::detail {

/// The nodes whose field the bundled solvers expect from this rank of a team.
template <MeshHierarchy M>
Partition node_parts(const M& mesh, int level, int ranks) {
  if constexpr (requires { mesh.partition(level, 1); }) return mesh.partition(level, ranks);
  return even_partition(mesh.nodes(level), ranks);
}

template <MeshHierarchy M>
Range own_nodes(const M& mesh, int level, const Team& team) {
  return node_parts(mesh, level, team.size())[team.rank()];
}

}  // namespace mlsgd::detail
