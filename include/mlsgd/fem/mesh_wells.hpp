#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/fem/control_action.hpp>
#include <mlsgd/mesh/geometry.hpp>
#include <mlsgd/mesh/mesh_level.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail::unstructured {

/// The load vectors of wells on a mesh.
class WellLoads {
 public:
  /// Calls `take(well, node, load)` for the entries that are not 0, well by well.
  template <int Dim>
  static void visit(const MeshLevel<Dim>& mesh, const AtWells<Dim>& wells,
                    Callback<Index, Index, double> take) {
    std::vector<Vector> loads(available_threads());
    for (Index first = 0; first < std::ssize(wells.centres); first += std::ssize(loads)) {
      const Index count = std::min(std::ssize(loads), std::ssize(wells.centres) - first);
      parallel_for(count, [&](Index k) {
        const Point<Dim>& centre = wells.centres[first + k];
        loads[k] =
            wells.width > 0 ? Gaussian<Dim>{centre, wells.width}.load(mesh) : hats(mesh, centre);
        dense::scale(loads[k], wells.sign / (wells.total ? loads[k].sum() : 1), loads[k]);
      });
      for (Index k = 0; k < count; ++k) {
        for (Index node = 0; node < loads[k].size(); ++node) {
          if (loads[k][node] != 0) take(first + k, node, loads[k][node]);
        }
      }
    }
  }

 private:
  /// Those of the cell that the point lies deepest in.
  template <int Dim>
  static Vector hats(const MeshLevel<Dim>& mesh, const std::type_identity_t<Point<Dim>>& x) {
    Element<Dim> best;
    double depth = -HUGE_VAL;
    for (const auto& corners : mesh.cells) {
      if (depth > 0) break;  // No other cell holds it.
      Element<Dim> cell;
      for (int k = 0; k <= Dim; ++k) cell.points[k] = mesh.points[cell.nodes[k] = corners[k]];
      const double least = cell.least(cell.hats_at(x));
      if (least > depth) best = cell, depth = least;
    }
    Vector load = dense::filled(mesh.graph.nodes(), 0);
    for (int k = 0; k <= Dim; ++k) load[best.nodes[k]] = std::max(best.hats_at(x)[k], 0.0);
    return load;
  }

  /// Cells are bisected until they resolve the well, so that it has its full strength on coarse
  /// meshes too.
  template <int Dim>
  struct Gaussian {
    using Basis = std::array<double, Dim + 1>;
    struct Vertex {
      Point<Dim> x;  ///< From the centre, in widths.
      Basis basis;   ///< The cell's basis functions there.
    };
    using Piece = std::array<Vertex, Dim + 1>;
    static constexpr double reach = 6;

    Point<Dim> centre;
    double width;

    [[nodiscard]] Vector load(const MeshLevel<Dim>& mesh) const {
      Vector sum = Vector::Zero(mesh.graph.nodes());
      for (const auto& cell : mesh.cells) {
        Piece piece{};
        for (int k = 0; k <= Dim; ++k) {
          piece[k].x = difference(mesh.points[cell[k]], centre);
          for (double& x : piece[k].x) x /= width;
          piece[k].basis[k] = 1;
        }
        Basis integrals{};
        integrate(piece, mesh.measure(cell), 0, integrals);
        for (int k = 0; k <= Dim; ++k) sum[cell[k]] += integrals[k];
      }
      return sum;
    }

    static void integrate(Piece piece, double measure, int depth, Basis& integrals) {
      double longest = 0;
      std::array<int, 2> ends{};
      for (int a = 1; a <= Dim; ++a) {
        for (int b = 0; b < a; ++b) {
          const double side = squared_distance(piece[a].x, piece[b].x);
          if (side > longest) ends = {a, b}, longest = side;
        }
      }
      if (!(std::sqrt(scalar_product(piece[0].x, piece[0].x)) <= reach + std::sqrt(longest)))
        return;
      if (longest > 1) {
        require(depth < 20 * Dim,
                "control: the wells are about a million times narrower than the cells");
        const Vertex middle =
            mix(piece, [&](int k) { return k == ends[0] || k == ends[1] ? 0.5 : 0; });
        const Vertex far = std::exchange(piece[ends[0]], middle);
        integrate(piece, measure / 2, depth + 1, integrals);
        piece[ends[1]] = far;
        return integrate(piece, measure / 2, depth + 1, integrals);
      }
      const double pull = 1 / std::sqrt(Dim + 2.0);  // The rule of degree 2.
      for (int point = 0; point <= Dim; ++point) {
        const Vertex at =
            mix(piece, [&](int k) { return (1 - pull) / (Dim + 1) + (k == point ? pull : 0); });
        const double value = measure / (Dim + 1) * std::exp(-scalar_product(at.x, at.x) / 2);
        for (int k = 0; k <= Dim; ++k) integrals[k] += value * at.basis[k];
      }
    }

    template <std::invocable<int> Share>
    static Vertex mix(const Piece& piece, const Share& share) {
      Vertex sum{};
      for (int k = 0; k <= Dim; ++k) {
        for (int axis = 0; axis < Dim; ++axis) sum.x[axis] += share(k) * piece[k].x[axis];
        for (int a = 0; a <= Dim; ++a) sum.basis[a] += share(k) * piece[k].basis[a];
      }
      return sum;
    }
  };
};

}  // namespace mlsgd::detail::unstructured
