#pragma once

#include <mlsgd/fem/quadrature.hpp>

namespace mlsgd::detail {

/// ∫ weight φ_a φ_b over one element.
struct ElementMass {
  std::array<PerCorner, 4> entries{};

  /// For a weight that is constant, and has this integral.
  static ElementMass even(int corners, double integral) {
    ElementMass mass;
    const double share = integral / (corners * (corners + 1));
    for (int a = 0; a < corners; ++a) {
      for (int b = 0; b < corners; ++b) mass.entries[a][b] = a == b ? 2 * share : share;
    }
    return mass;
  }

  void add(const PerCorner& hats, double weight) {
    for (int a = 0; a < 4; ++a) {
      for (int b = 0; b < 4; ++b) entries[a][b] += weight * hats[a] * hats[b];
    }
  }

  [[nodiscard]] double lumped(int a) const {
    return std::accumulate(entries[a].begin(), entries[a].end(), 0.0);
  }
};

/// The part of a cell where a control's region is not zero.
struct CellInRegion {
  enum class Kind : std::uint8_t { outside, inside, cut };
  Kind kind = Kind::outside;
  ElementMass mass{};

  template <int Dim>
  static CellInRegion of(const Element<Dim>& cell, const Function<Dim>& region,
                         const Quadrature<Dim>& quadrature) {
    if (std::abs(region.constant().value_or(0)) > 0)
      return {Kind::inside, ElementMass::even(Dim + 1, cell.measure)};
    std::array<bool, 2> seen{};
    ElementMass part;
    const auto visit = [&](const QuadraturePoint<Dim>& point) {
      const bool inside = region.finite_at(point.x, "control: the region") != 0;
      if (point.measure > 0) seen[inside ? 1 : 0] = true;
      if (inside) part.add(point.hats, point.measure);
    };
    quadrature.over(cell, visit, 1);
    if (!seen[1]) return {};
    if (seen[0]) return {Kind::cut, part};
    return {Kind::inside, ElementMass::even(Dim + 1, cell.measure)};
  }
};

/// Calls `take` in order for each cell of a patch that reaches into a surveyed region.
template <int Dim>
void for_cells_in(const Function<Dim>& region, const Patch<Dim>& patch,
                  std::type_identity_t<Callback<const Element<Dim>&, const CellInRegion&>> take) {
  Quadrature<Dim> quadrature(patch);
  quadrature.resolve(region);
  patch.for_each_cell(
      [&](const Element<Dim>& cell) { return CellInRegion::of(cell, region, quadrature); },
      [&](const Element<Dim>& cell, const CellInRegion& part) {
        if (part.kind != CellInRegion::Kind::outside) take(cell, part);
      });
}

/// A symmetric matrix on the nodes `near` a Patch and on their edges.
struct NodalMatrix {
  std::vector<double> diagonal;
  std::vector<double> edges;

  NodalMatrix() = default;
  template <int Dim>
  explicit NodalMatrix(const Patch<Dim>& patch)
      : diagonal(patch.near.size()), edges(patch.edges()) {}

  /// The nodes', and then the edges'.
  [[nodiscard]] std::vector<double> entries() && {
    edges.insert(edges.begin(), diagonal.begin(), diagonal.end());
    return std::move(edges);
  }

  [[nodiscard]] bool empty() const { return diagonal.empty(); }

  template <int Dim>
  void add(const Patch<Dim>& patch, const Element<Dim>& element, const ElementMass& mass) {
    for (int a = 0; a < element.corners; ++a) {
      if (!patch.near.contains(element.nodes[a])) continue;
      diagonal[element.nodes[a] - patch.near.begin] += mass.entries[a][a];
      for (int b = 0; b < a; ++b) {
        if (patch.near.contains(element.nodes[b]))
          edges[patch.edge(element.nodes[a], element.nodes[b])] += mass.entries[a][b];
      }
    }
  }

  /// Calls `visit(edge's entry, a, b)` for each edge, with its nodes counted from `near.begin`.
  template <int Dim, std::invocable<double, Index, Index> Visit>
  void for_each_edge(const Patch<Dim>& patch, const Visit& visit) const {
    if (patch.graph != nullptr)
      return patch.graph->for_each_edge([&](Index e, Index a, Index b) { visit(edges[e], a, b); });
    for (Index e = 0; e < std::ssize(edges); ++e) {
      const Index below = e / patch.edges_up;
      if (edges[e] != 0) visit(edges[e], below, below + patch.step(e % patch.edges_up + 1));
    }
  }
};

/// Adds to a table over the nodes `near` a Patch.
template <int Dim>
void add_to_nodes(const Patch<Dim>& patch, const Element<Dim>& element, const PerCorner& terms,
                  std::vector<double>& table) {
  for (int k = 0; k < element.corners; ++k) {
    if (patch.near.contains(element.nodes[k]))
      table[element.nodes[k] - patch.near.begin] += terms[k];
  }
}

/// terms += amount × hats
inline void add_hats(PerCorner& terms, double amount, const PerCorner& hats) {
  for (int k = 0; k < 4; ++k) terms[k] += amount * hats[k];
}

}  // namespace mlsgd::detail
