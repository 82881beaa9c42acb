#pragma once

#include <mlsgd/fem/box_wells.hpp>
#include <mlsgd/fem/mesh_wells.hpp>

namespace mlsgd::detail {

/// Calls `visit(well, node, load)` for each entry of the wells' load vectors on a Box or a Mesh.
template <MeshHierarchy M>
void visit_well_loads(const M& mesh, const AtWells<M::dimension>& wells, int level,
                      Callback<Index, Index, double> visit) {
  if constexpr (std::same_as<M, Box<M::dimension>>) {
    const boxes::BoxGrid<M::dimension> grid(mesh, level, 0, 1);
    boxes::WellLoads<M::dimension>(grid, wells).for_each_entry(grid, visit);
  } else {
    unstructured::WellLoads::visit(mesh.tables(level), wells, visit);
  }
}

}  // namespace mlsgd::detail
