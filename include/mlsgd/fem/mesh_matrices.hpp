#pragma once

#include <mlsgd/fem/mesh_quadrature.hpp>
#include <mlsgd/linalg/graph_lanes.hpp>

namespace mlsgd::detail::unstructured {

/// A symmetric matrix on a mesh's edges, in multiples of `unit`.
template <std::floating_point T>
struct MassMatrix {
  const EdgeGraph* graph = nullptr;
  std::vector<T> diagonal;
  std::vector<T> edges;
  double unit = 1;

  MassMatrix() = default;
  explicit MassMatrix(const EdgeGraph& on) : graph(&on), diagonal(on.nodes()), edges(on.edges()) {}

  template <std::size_t Count>
  void add(const Corners<Count>& simplex, const Quadrature<Count>& rule) {
    for (std::size_t a = 0; a < Count; ++a) {
      diagonal[simplex[a]] += rule.against(a, a);
      for (std::size_t b = 0; b < a; ++b)
        edges[graph->edge(simplex[a], simplex[b])] += rule.against(a, b);
    }
  }

  /// With the largest entry as the unit.
  [[nodiscard]] MassMatrix<float> narrowed() const {
    MassMatrix<float> single(*graph);
    const double largest = *std::max_element(diagonal.begin(), diagonal.end());
    if (largest > 0) single.unit = largest;
    const auto narrow = [&](T entry) { return static_cast<float>(entry / single.unit); };
    std::transform(diagonal.begin(), diagonal.end(), single.diagonal.begin(), narrow);
    std::transform(edges.begin(), edges.end(), single.edges.begin(), narrow);
    return single;
  }

  /// out = M x / unit.
  template <class Value>
  void multiply(const Value* x, Value* out) const {
    const Id* const start = graph->start.data();
    const Id* const lower = graph->lower.data();
    const T* const entries = edges.data();
    for (Id i = 0, nodes = graph->nodes(); i < nodes; ++i) {
      const Value own = x[i];
      Value sum = diagonal[i] * own;
      for (Index e = start[i], last = start[i + 1]; e < last; ++e) {
        const T entry = entries[e];
        sum += entry * x[lower[e]];
        out[lower[e]] += entry * own;
      }
      out[i] = sum;
    }
  }

  [[nodiscard]] Vector times(In x) const {
    Vector product(x.size());
    multiply(x.data(), product.data());
    return unit * product;
  }

  [[nodiscard]] Vector row_sums() const { return times(Vector::Ones(graph->nodes())); }
};

/// The P1 stiffness matrix as the weights of a Laplacian, in multiples of `unit`.
template <int Dim>
class Stiffness {
 public:
  double unit;

  /// The mesh must outlive this.
  Stiffness(const MeshLevel<Dim>& mesh, double domain_measure)
      : unit(Dim == 2 ? 1 : std::cbrt(domain_measure)), mesh_(mesh), cells_(mesh.cells.size()) {
    for (std::size_t c = 0; c < cells_.size(); ++c) {
      const auto& cell = mesh.cells[c];
      const auto normal = normals(cell);
      const double scale = -1 / ((Dim == 2 ? 4 : 36) * mesh.measure(cell) * unit);
      for (int a = 1, k = 0; a <= Dim; ++a) {
        for (int b = 0; b < a; ++b, ++k) {
          cells_[c][k] = {mesh.graph.edge(cell[a], cell[b]),
                          static_cast<float>(scale * dot(normal[a], normal[b]))};
        }
      }
    }
  }

  /// A cell's coefficient is the product of its corners' `factors`.
  template <LaneValue V>
  void assemble(const V* factors, V* weights) const {
    const Id* const start = mesh_.graph.start.data();
    Index cleared = 0;
    const Corners<Dim + 1>* corners = mesh_.cells.data();
    for (const auto& cell : cells_) {
      V coefficient = factors[(*corners)[0]];
      Id highest = (*corners)[0];
#pragma GCC unroll 3
      for (int k = 1; k <= Dim; ++k) {
        coefficient *= factors[(*corners)[k]];
        highest = std::max(highest, (*corners)[k]);
      }
      // Clearing just ahead of the cells saves a trip through memory.
      if (cleared < start[highest + 1]) {
        const Index end = std::min(start[highest + 1] + 256, mesh_.graph.edges());
        for (; cleared < end; ++cleared) weights[cleared] = V{};
      }
#pragma GCC unroll 6
      for (const Entry entry : cell) weights[entry.edge] += entry.weight * coefficient;
      ++corners;
    }
  }

  /// The weights of the coefficient 1.
  [[nodiscard]] std::vector<float> plain() const {
    std::vector<float> weights(mesh_.graph.edges());
    for (const auto& cell : cells_) {
      for (const Entry entry : cell) weights[entry.edge] += entry.weight;
    }
    return weights;
  }

  static constexpr double bytes_per_cell = 4 * Dim * (Dim + 1);

 private:
  struct Entry {
    Id edge;
    float weight;
  };

  /// The gradients of the basis functions, times Dim! and the cell's measure.
  [[nodiscard]] std::array<Point<Dim>, Dim + 1> normals(const Corners<Dim + 1>& cell) const {
    const auto side = [&](int a, int b) {
      return difference(mesh_.points[cell[b]], mesh_.points[cell[a]]);
    };
    if constexpr (Dim == 2) {
      return {side(1, 2), side(2, 0), side(0, 1)};  // All turned by a right angle.
    } else {
      return {cross(side(1, 3), side(1, 2)), cross(side(0, 2), side(0, 3)),
              cross(side(0, 3), side(0, 1)), cross(side(0, 1), side(0, 2))};
    }
  }

  const MeshLevel<Dim>& mesh_;
  std::vector<std::array<Entry, Dim*(Dim + 1) / 2>> cells_;
};

}  // namespace mlsgd::detail::unstructured
