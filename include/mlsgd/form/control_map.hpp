#pragma once

#include <mlsgd/controls/wells.hpp>
#include <mlsgd/fem/well_loads.hpp>
#include <mlsgd/form/geometry.hpp>

namespace mlsgd::detail::forms {

/// A control space, as far as forms need it.
struct ControlMap {
  /// Of its values at a node; 0 if its entries enter the form as they are.
  int components = 0;
  std::function<std::span<const double>(int level)> weights{};
  /// For wells: calls `visit(well, node, load)`.
  std::function<void(int level, Callback<Index, Index, double> visit)> well_loads{};
};

/// Each well as a nodal function that has the well's integral, however narrow that is.
class WellShapes {
 public:
  WellShapes(const ControlMap& controls, const Geometry& geometry, int level, int dimension) {
    std::vector<double> lumped(geometry.nodes(level));
    const Entities cells = geometry.entities(level, {});
    for (Index number = 0; number < cells.count; ++number) {
      const Entity cell = cells.at(number);
      for (int k = 0; k <= dimension; ++k) lumped[cell.nodes[k]] += cell.measure / (dimension + 1);
    }
    controls.well_loads(level, [&](Index well, Index node, double load) {
      if (load == 0) return;
      if (runs_.empty() || runs_.back().well != well || runs_.back().nodes.end != node)
        runs_.push_back({well, {node, node}});
      ++runs_.back().nodes.end;
      values_.push_back(static_cast<float>(load / lumped[node]));
    });
  }

  /// nodal += Σ rate × shape
  void add(const double* rates, double* nodal) const {
    const float* value = values_.data();
    for (const Run& run : runs_) {
      const double rate = rates[run.well];
      for (Index node = run.nodes.begin; node < run.nodes.end; ++node)
        nodal[node] += rate * *value++;
    }
  }

  /// sums[well] += shape · nodal
  template <Number V>
  void project(const V* nodal, V* sums) const {
    const float* value = values_.data();
    for (const Run& run : runs_) {
      V even{}, odd{};
      Index node = run.nodes.begin;
      for (; node + 1 < run.nodes.end; node += 2, value += 2)
        even += value[0] * nodal[node], odd += value[1] * nodal[node + 1];
      if (node < run.nodes.end) even += *value++ * nodal[node];
      sums[run.well] += even + odd;
    }
  }

 private:
  struct Run {
    Index well;
    Range nodes;
  };

  std::vector<Run> runs_;
  std::vector<float> values_;
};

}  // namespace mlsgd::detail::forms
