#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/fem/control_action.hpp>
#include <mlsgd/linalg/graph_lanes.hpp>
#include <mlsgd/mesh/geometry.hpp>
#include <mlsgd/mesh/mesh_level.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail::unstructured {

/// The load vectors of Gaussian wells, kept only where they are not negligible.
class WellLoads {
 public:
  WellLoads() = default;

  template <int Dim>
  WellLoads(const MeshLevel<Dim>& mesh, const AtWells<Dim>& wells)
      : unit_(wells.total
                  ? 1
                  : std::min(std::pow(wells.width, Dim), mesh.measure(mesh.cells.front()))) {
    const Id nodes = mesh.graph.nodes();
    std::vector<std::vector<Run>> found(wells.centres.size());
    parallel_for(std::ssize(found), [&](Index well) {
      Vector load = wells.width > 0 ? Gaussian<Dim>{wells.centres[well], wells.width}.load(mesh)
                                    : hats(mesh, wells.centres[well]);
      dense::scale(load, 1 / (wells.total ? load.sum() : unit_), load);
      for (Id first = 0; first < nodes; first += run_size) {
        Run run{static_cast<Id>(well), first, std::min(run_size, nodes - first), {}};
        const auto part = load.segment(first, run.size);
        if (part.maxCoeff() == 0) continue;
        for (Id k = 0; k < run.size; ++k) run.values[k] = static_cast<float>(wells.sign * part[k]);
        found[well].push_back(run);
      }
    });
    for (const auto& runs : found) runs_.insert(runs_.end(), runs.begin(), runs.end());
    std::sort(runs_.begin(), runs_.end(), [](const Run& a, const Run& b) {
      return std::pair(a.first, a.well) < std::pair(b.first, b.well);
    });
  }

  /// load += Σ z_w load_w.
  void add(In z, Vector& load) const {
    for (const Run& run : runs_) {
      load.segment(run.first, run.size) +=
          unit_ * z[run.well] *
          Eigen::Map<const Eigen::VectorXf>(run.values.data(), run.size).cast<double>();
    }
  }

  /// sums[w] += load_w · p / unit.
  template <LaneValue V>
  void project(const V* p, std::vector<PerLane<V>>& sums) const {
    for (const Run& run : runs_) {
      V sum{};
      for (Id k = 0; k < run.size; ++k) sum += run.values[k] * p[run.first + k];
      add_to<V>(sums[run.well], sum);
    }
  }

  /// Calls `visit(well, node, load)` for each entry.
  void for_each_entry(Callback<Index, Index, double> visit) const {
    for (const Run& run : runs_) {
      for (Id k = 0; k < run.size; ++k) visit(run.well, run.first + k, unit_ * run.values[k]);
    }
  }

  [[nodiscard]] double unit() const { return unit_; }

 private:
  static constexpr Id run_size = 64;

  struct Run {
    Id well;
    Id first;
    Id size;
    std::array<float, run_size> values;
  };

  /// Those of the cell that the point lies deepest in.
  template <int Dim>
  static Vector hats(const MeshLevel<Dim>& mesh, const std::type_identity_t<Point<Dim>>& x) {
    Element<Dim> best;
    double depth = -HUGE_VAL;
    for (const auto& corners : mesh.cells) {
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
          const Point<Dim> side = difference(piece[a].x, piece[b].x);
          if (scalar_product(side, side) > longest) ends = {a, b};
          longest = std::max(longest, scalar_product(side, side));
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

  double unit_ = 1;
  std::vector<Run> runs_;
};

}  // namespace mlsgd::detail::unstructured
