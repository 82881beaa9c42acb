#pragma once

#include <mlsgd/controls/wells.hpp>
#include <mlsgd/fem/well_runs.hpp>
#include <mlsgd/form/geometry.hpp>

namespace mlsgd::detail::forms {

/// A control space, as far as forms need it.
struct ControlMap {
  /// Of its values at a node; 0 if its entries enter the form as they are.
  int components = 0;
  std::function<std::span<const double>(int level)> weights{};
  std::function<Partition(int level, int ranks)> partition{};  ///< If it can be spread.
  /// For wells: calls `visit(well, node, load)`.
  std::function<void(int level, Callback<Index, Index, double> visit)> well_loads{};
  AnyWells wells{};

  void set_wells(AnyWells given, std::shared_ptr<const Geometry> geometry) {
    wells = std::move(given);
    well_loads = [own = wells, geometry = std::move(geometry)](int level, auto visit) {
      geometry->well_loads(own, level, visit);
    };
  }

  /// On a level below the mesh.
  [[nodiscard]] ControlMap on(const Coarser<std::shared_ptr<const Geometry>>& below) const {
    ControlMap coarse = *this;
    if (well_loads) coarse.set_wells(wells, below.solvers);
    if (well_loads || components == 0) return coarse;
    coarse.weights = [all = below.coarsening.restricted(weights(0))](int) {
      return std::span(all);
    };
    if (partition)
      coarse.partition = [parts = below.coarsening.partition](int, int ranks) {
        return parts(ranks);
      };
    return coarse;
  }
};

/// Each well as a nodal function that has the well's integral, however narrow that is.
class WellShapes : public WellRuns<float> {
 public:
  WellShapes(const ControlMap& controls, const Geometry& geometry, int level, int dimension) {
    std::vector<double> lumped(geometry.nodes(level));
    const Entities cells = geometry.entities(level, {});
    for (Index number = 0; number < cells.count; ++number) {
      const Entity cell = cells.at(number);
      for (int k = 0; k <= dimension; ++k) lumped[cell.nodes[k]] += cell.measure / (dimension + 1);
    }
    controls.well_loads(level, [&](Index well, Index node, double load) {
      append(well, node, load / lumped[node]);
    });
  }
};

}  // namespace mlsgd::detail::forms
