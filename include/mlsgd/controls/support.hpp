#pragma once

#include <algorithm>
#include <mlsgd/fem/control_action.hpp>
#include <mlsgd/fem/mass.hpp>

namespace mlsgd::detail {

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
template <int Dim>
struct ControlSupport {
  std::vector<double> weights;
  std::vector<Range> gaps;  ///< The runs of nodes without weight.
  /// For each of `cells`, a corner's share of its measure in `unit`s; 0 unless it lies wholly in
  /// the region.
  std::vector<float> cell_shares;
  double unit = 0;
  Range cells;
  std::vector<std::pair<Simplex<Dim - 1>, double>> facet_shares;
  std::vector<std::pair<Simplex<Dim>, ElementMass>> cut_cells;

  ControlSupport() = default;

  /// `around` must hold every simplex that touches `nodes`.
  template <MeshHierarchy M>
  ControlSupport(const M& mesh, const ControlAction<Dim>& action, int level, Range nodes,
                 Range around)
      : weights(static_cast<std::size_t>(nodes.size())),
        unit(mesh.measure() / static_cast<double>(mesh.simplices(level)) / (Dim + 1)) {
    if (const auto* inside = std::get_if<InRegion<Dim>>(&action)) {
      cells = around;
      cell_shares.resize(static_cast<std::size_t>(cells.size()));
      const DomainOf<M> domain(mesh);
      for_cells_in(inside->region, {&domain, level, nodes, nodes, cells},
                   [&](const Element<Dim>& cell, const CellInRegion& part) {
                     Simplex<Dim> corners{};
                     for (int k = 0; k <= Dim; ++k) {
                       corners[k] = cell.nodes[k];
                       if (nodes.contains(corners[k]))
                         weights[corners[k] - nodes.begin] += part.mass.lumped(k);
                     }
                     if (part.kind == CellInRegion::Kind::cut)
                       return void(cut_cells.emplace_back(corners, part.mass));
                     cell_shares[cell.number - cells.begin] =
                         static_cast<float>(cell.measure / (Dim + 1) / unit);
                   });
    } else {
      for (const auto& facet : facets_of_parts(mesh, level, std::get<OnBoundary>(action).parts)) {
        const auto mine = [&](Index node) { return nodes.contains(node); };
        if (std::none_of(facet.begin(), facet.end(), mine)) continue;
        facet_shares.emplace_back(facet, measure_of(mesh, level, facet) / Dim);
        for (const Index node : facet) {
          if (mine(node)) weights[node - nodes.begin] += facet_shares.back().second;
        }
      }
    }
    for (Index i = 0; i < nodes.size(); ++i) {
      if (weights[i] > 0) continue;
      if (gaps.empty() || gaps.back().end < i) gaps.push_back({i, i});
      ++gaps.back().end;
    }
  }

  [[nodiscard]] bool holds(Index node) const { return gaps.empty() || weights[node] > 0; }

  /// out = D⁻¹ M z on `nodes`, where `z` begins at node `first` and `simplex(i)` gives a cell. A
  /// simplex with k corners adds its share times (z_i + Σ z) / (k + 1) to corner i.
  template <std::invocable<Index> Cell>
  void mass(const Cell& simplex, Range nodes, const double* z, Index first, double* out) const {
    std::fill_n(out, nodes.size(), 0.0);
    const auto add = [&](const auto& corners, double share) {
      double sum = 0;
      for (const Index node : corners) sum += z[node - first];
      for (const Index node : corners) {
        if (nodes.contains(node)) out[node - nodes.begin] += share * (sum + z[node - first]);
      }
    };
    for (Index i = 0; i < cells.size(); ++i) {
      if (cell_shares[i] > 0) add(simplex(cells.begin + i), unit * cell_shares[i]);
    }
    for (const auto& facet : facet_shares) add(facet.first, facet.second);
    const double divisor = facet_shares.empty() ? Dim + 2 : Dim + 1;
    for (const auto& [corners, part] : cut_cells) {
      for (int a = 0; a <= Dim; ++a) {
        for (int b = 0; b <= Dim && nodes.contains(corners[a]); ++b)
          out[corners[a] - nodes.begin] += divisor * part.entries[a][b] * z[corners[b] - first];
      }
    }
    for (Index i = 0; i < nodes.size(); ++i) {
      if (weights[i] > 0) out[i] /= divisor * weights[i];
    }
  }

  template <std::floating_point T>
  void clear_gaps(T* values, Index lanes = 1) const {
    for (const Range gap : gaps) std::fill(values + gap.begin * lanes, values + gap.end * lanes, 0);
  }
};

}  // namespace mlsgd::detail
