#pragma once

#include <algorithm>
#include <mlsgd/controls/action.hpp>
#include <mlsgd/fem/nodal.hpp>

namespace mlsgd::detail {

template <MeshHierarchy M>
bool in_control_region(const M& mesh, int level, const Function<M::dimension>& region,
                       const Simplex<M::dimension>& cell) {
  if (const auto everywhere = region.constant()) return *everywhere != 0;
  return region.finite_at(centroid_of(mesh, level, cell), "control: the region") != 0;
}

/// The facets of some named parts, each once.
template <MeshHierarchy M>
auto facets_of_parts(const M& mesh, int level, const std::vector<std::string>& parts) {
  std::vector<Simplex<M::dimension - 1>> facets;
  for (const std::string& part : parts) {
    for (auto facet : mesh.facets(level, part)) {
      std::sort(facet.begin(), facet.end());
      facets.push_back(facet);
    }
  }
  std::sort(facets.begin(), facets.end());
  facets.erase(std::unique(facets.begin(), facets.end()), facets.end());
  return facets;
}

/// Where a nodal control lives on a range of nodes, and with what weight.
struct ControlSupport {
  std::vector<double> weights;
  std::vector<Range> gaps;  ///< The runs of nodes without weight.

  ControlSupport() = default;

  /// `cells` must hold every simplex that touches `nodes`.
  template <MeshHierarchy M>
  ControlSupport(const M& mesh, const ControlAction<M::dimension>& action, int level, Range nodes,
                 Range cells)
      : weights(static_cast<std::size_t>(nodes.size())) {
    const auto lump = [&](const auto& simplex) {
      const double share = measure_of(mesh, level, simplex) / static_cast<double>(simplex.size());
      for (const Index node : simplex) {
        if (nodes.contains(node)) weights[node - nodes.begin] += share;
      }
    };
    if (const auto* inside = std::get_if<InRegion<M::dimension>>(&action)) {
      for (Index i = cells.begin; i < cells.end; ++i) {
        const auto cell = mesh.simplex(level, i);
        if (in_control_region(mesh, level, inside->region, cell)) lump(cell);
      }
    } else {
      const auto& parts = std::get<OnBoundary>(action).parts;
      for (const auto& facet : facets_of_parts(mesh, level, parts)) lump(facet);
    }
    for (Index i = 0; i < nodes.size(); ++i) {
      if (weights[i] > 0) continue;
      if (gaps.empty() || gaps.back().end < i) gaps.push_back({i, i});
      ++gaps.back().end;
    }
  }

  [[nodiscard]] bool holds(Index node) const { return gaps.empty() || weights[node] > 0; }

  template <std::floating_point T>
  void clear_gaps(T* values, Index lanes = 1) const {
    for (const Range gap : gaps) std::fill(values + gap.begin * lanes, values + gap.end * lanes, 0);
  }
};

}  // namespace mlsgd::detail
