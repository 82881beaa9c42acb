#pragma once

#include <mlsgd/mesh/hierarchy.hpp>
#include <mlsgd/parallel/team.hpp>

namespace mlsgd::detail {

/// The nodes whose field the bundled solvers expect from this rank of a team.
template <MeshHierarchy M>
Range own_nodes(const M& mesh, int level, const Team& team) {
  if constexpr (requires { mesh.partition(level, 1); })
    return mesh.partition(level, team.size())[team.rank()];
  return even_partition(mesh.nodes(level), team.size())[team.rank()];
}

}  // namespace mlsgd::detail
