#pragma once

#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/linalg/blocks/block.hpp>
#include <span>

namespace mlsgd::detail::diffusion {

/// The stiffness matrix cell by cell, as the weights of a Laplacian. Cells are sorted by their
/// lowest node. On a coarse space they are patches, with one corner and any number of couplings.
struct StiffnessTable {
  using Id = unstructured::Id;

  int corners = 0;
  int couplings = 0;  ///< In each cell.
  Index band = 0;     ///< The largest difference between two nodes of a cell.
  std::vector<Id> nodes{}, edges{};
  std::vector<double> weights{};
  std::vector<std::uint8_t> fields{};  ///< Each cell's, if there are several.
  std::vector<Index> starts{};         ///< Of each patch's couplings.

  [[nodiscard]] Index cells() const { return std::ssize(nodes) / corners; }
  [[nodiscard]] Range couplings_of(Index cell) const {
    return starts.empty() ? Range{cell * couplings, (cell + 1) * couplings}
                          : Range{starts[cell], starts[cell + 1]};
  }

  /// A cell's coefficient is the product of its corners' factors, of which each field has its own,
  /// and of its own factor. Either may be null. It fills in the edges that the `rows` hold.
  template <blocks::Number V>
  void assemble(const unstructured::EdgeGraph& graph, const V* at_nodes, const V* on_cells, V* out,
                Range rows) const {
    const auto kernel = corners == 1     ? &StiffnessTable::add_patches<V>
                        : couplings == 1 ? &StiffnessTable::add_cells<V, 2, 1>
                        : couplings == 2 ? &StiffnessTable::add_cells<V, 3, 2>
                        : corners == 3   ? &StiffnessTable::add_cells<V, 3, 3>
                        : couplings == 3 ? &StiffnessTable::add_cells<V, 4, 3>
                                         : &StiffnessTable::add_cells<V, 4, 6>;
    (this->*kernel)(graph, at_nodes, on_cells, out, rows);
  }

  /// The weights for y = 0.
  template <std::floating_point Real = float>
  [[nodiscard]] std::vector<Real> plain(const unstructured::EdgeGraph& graph) const {
    std::vector<Real> sums(graph.edges());
    for (std::size_t k = 0; k < edges.size(); ++k) sums[edges[k]] += static_cast<Real>(weights[k]);
    return sums;
  }

 private:
  [[nodiscard]] Index first_cell_from(Index node) const {
    Range left{0, cells()};
    while (!left.empty()) {
      const Index middle = (left.begin + left.end) / 2;
      const Id* const own = &nodes[middle * corners];
      left = *std::min_element(own, own + corners) < node ? Range{middle + 1, left.end}
                                                          : Range{left.begin, middle};
    }
    return left.begin;
  }

  template <blocks::Number V>
  void add_patches(const unstructured::EdgeGraph& graph, const V* at_nodes, const V* on_cells,
                   V* out, Range rows) const {
    const Id* const all_edges = edges.data();
    const double* const all_weights = weights.data();
    const Range own{graph.start[rows.begin], graph.start[rows.end]};
    std::fill(out + own.begin, out + own.end, V{});
    for (Index c = 0; c < cells(); ++c) {
      V coefficient = at_nodes[(fields.empty() ? 0 : fields[c] * Index{graph.nodes()}) + nodes[c]];
      if (on_cells != nullptr) coefficient *= on_cells[c];
      for (Index k = starts[c], end = starts[c + 1]; k < end; ++k) {
        if (own.contains(all_edges[k]))
          out[all_edges[k]] += blocks::all<V>(all_weights[k]) * coefficient;
      }
    }
  }

  template <blocks::Number V, int Corners, int Couplings>
  void add_cells(const unstructured::EdgeGraph& graph, const V* at_nodes, const V* on_cells, V* out,
                 Range rows) const {
    const Id *const start = graph.start.data(), *const all_nodes = nodes.data();
    const Id* const all_edges = edges.data();
    const double* const all_weights = weights.data();
    const std::uint8_t* const field = fields.empty() ? nullptr : fields.data();
    const Index count = graph.nodes();
    const Range own{start[rows.begin], start[rows.end]};
    Index cleared = own.begin;
    for (Index c = first_cell_from(rows.begin - band), end = first_cell_from(rows.end); c < end;
         ++c) {
      const Id* const corner = all_nodes + c * Corners;
      V coefficient = on_cells != nullptr ? on_cells[c] : blocks::all<V>(1);
      Id highest = 0;
      const Index first = field != nullptr ? field[c] * count : 0;
#pragma GCC unroll 4
      for (int k = 0; k < Corners; ++k) {
        if (at_nodes != nullptr) coefficient *= at_nodes[first + corner[k]];
        highest = std::max(highest, corner[k]);
      }
      // Clearing just ahead of the cells saves a trip through memory.
      if (cleared < start[highest + 1]) {
        const Index ahead = std::min(Index{start[highest + 1]} + 256, own.end);
        for (; cleared < ahead; ++cleared) out[cleared] = V{};
      }
#pragma GCC unroll 6
      for (Index k = c * Couplings; k < (c + 1) * Couplings; ++k) {
        if (own.contains(all_edges[k]))
          out[all_edges[k]] += blocks::all<V>(all_weights[k]) * coefficient;
      }
    }
  }
};

}  // namespace mlsgd::detail::diffusion
