#pragma once

#include <mlsgd/fem/mass.hpp>
#include <mlsgd/linalg/graph_lanes.hpp>
#include <mlsgd/mesh/mesh_level.hpp>
#include <span>

namespace mlsgd::detail::unstructured {

/// A NodalMatrix on a mesh's edges, in float and in multiples of `unit`.
struct MassMatrix {
  const EdgeGraph* graph = nullptr;
  std::vector<float> diagonal;
  std::vector<float> edges;
  double unit = 1;
  Index band = 0;

  MassMatrix() = default;
  MassMatrix(const EdgeGraph& on, const NodalMatrix& exact)
      : graph(&on), diagonal(on.nodes()), edges(on.edges()), band(on.band()) {
    const double largest = *std::max_element(exact.diagonal.begin(), exact.diagonal.end());
    if (largest > 0) unit = largest;
    const auto narrow = [&](double entry) { return static_cast<float>(entry / unit); };
    std::transform(exact.diagonal.begin(), exact.diagonal.end(), diagonal.begin(), narrow);
    std::transform(exact.edges.begin(), exact.edges.end(), edges.begin(), narrow);
  }

  /// out = M x / unit, on some nodes. The rows after these add their part too.
  template <class Value>
  void multiply(const Value* x, Value* out, Range nodes) const {
    const Id* const start = graph->start.data();
    const Id* const lower = graph->lower.data();
    const float* const entries = edges.data();
    for (Index i = nodes.begin, end = std::min<Index>(nodes.end + band, graph->nodes()); i < end;
         ++i) {
      const Value own = x[i];
      Value sum = diagonal[i] * own;
      for (Index e = start[i], last = start[i + 1]; e < last; ++e) {
        const float entry = entries[e];
        sum += entry * x[lower[e]];
        if (nodes.contains(lower[e])) out[lower[e]] += entry * own;
      }
      if (i < nodes.end) out[i] = sum;
    }
  }
};

/// The stiffness matrix cell by cell, as the weights of a Laplacian.
template <int Dim>
class Stiffness {
 public:
  static constexpr double bytes_per_cell = 4 * Dim * (Dim + 1) + 1;

  /// The mesh must outlive this.
  Stiffness(const MeshLevel<Dim>& mesh, int fields)
      : mesh_(mesh), cells_(mesh.cells.size()), fields_(fields > 1 ? mesh.cells.size() : 0) {}

  void set(Index cell, const std::array<double, 6>& weights, double unit, int field) {
    const Corners<Dim + 1>& corners = mesh_.cells[cell];
    for (int a = 1, k = 0; a <= Dim; ++a) {
      for (int b = 0; b < a; ++b, ++k)
        cells_[cell][k] = {mesh_.graph.edge(corners[a], corners[b]),
                           static_cast<float>(weights[k] / unit)};
    }
    if (!fields_.empty()) fields_[cell] = static_cast<std::uint8_t>(field);
  }

  /// A cell's coefficient is the product of its corners' `factors`, of which each field has its
  /// own. It fills in the edges that `nodes` hold, which lie at most `band` above a cell's lowest.
  template <LaneValue V>
  void assemble(const V* factors, V* weights, Range nodes, Index band) const {
    const Id* const start = mesh_.graph.start.data();
    const Range edges{start[nodes.begin], start[nodes.end]};
    const Range cells{first_cell_from(nodes.begin - band), first_cell_from(nodes.end)};
    Index cleared = edges.begin;
    const Corners<Dim + 1>* corners = mesh_.cells.data() + cells.begin;
    const std::uint8_t* field = fields_.empty() ? nullptr : fields_.data() + cells.begin;
    for (const auto& cell : std::span(cells_).subspan(cells.begin, cells.size())) {
      const V* const own =
          field != nullptr ? factors + Index{*field++} * mesh_.graph.nodes() : factors;
      V coefficient = own[(*corners)[0]];
      Id highest = (*corners)[0];
#pragma GCC unroll 3
      for (int k = 1; k <= Dim; ++k) {
        coefficient *= own[(*corners)[k]];
        highest = std::max(highest, (*corners)[k]);
      }
      // Clearing just ahead of the cells saves a trip through memory.
      if (cleared < start[highest + 1]) {
        const Index end = std::min(Index{start[highest + 1]} + 256, edges.end);
        for (; cleared < end; ++cleared) weights[cleared] = V{};
      }
#pragma GCC unroll 6
      for (const Entry entry : cell) {
        if (edges.contains(entry.edge)) weights[entry.edge] += entry.weight * coefficient;
      }
      ++corners;
    }
  }

  /// The weights for y = 0.
  [[nodiscard]] std::vector<float> plain() const {
    std::vector<float> weights(mesh_.graph.edges());
    for (const auto& cell : cells_) {
      for (const Entry entry : cell) weights[entry.edge] += entry.weight;
    }
    return weights;
  }

 private:
  struct Entry {
    Id edge;
    float weight;
  };

  /// Cells are sorted by their lowest node.
  [[nodiscard]] Index first_cell_from(Index node) const {
    const auto below = [node](const Corners<Dim + 1>& cell) {
      return *std::min_element(cell.begin(), cell.end()) < node;
    };
    return std::partition_point(mesh_.cells.begin(), mesh_.cells.end(), below) -
           mesh_.cells.begin();
  }

  const MeshLevel<Dim>& mesh_;
  std::vector<std::array<Entry, Dim*(Dim + 1) / 2>> cells_;
  std::vector<std::uint8_t> fields_;  ///< Each cell's, if there are several.
};

}  // namespace mlsgd::detail::unstructured
