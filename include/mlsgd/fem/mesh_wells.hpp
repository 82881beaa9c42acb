#pragma once

#include <mlsgd/fem/control_action.hpp>
#include <mlsgd/fem/mesh_quadrature.hpp>
#include <mlsgd/linalg/graph_lanes.hpp>

namespace mlsgd::detail::unstructured {

/// The load vectors of Gaussian wells, kept only where they are not negligible.
class WellLoads {
 public:
  WellLoads() = default;

  template <int Dim>
  WellLoads(const MeshLevel<Dim>& mesh, const AtWells<Dim>& wells)
      : unit_(std::min(std::pow(wells.width, Dim), mesh.measure(mesh.cells.front()))) {
    const Id nodes = mesh.graph.nodes();
    std::vector<std::vector<Patch>> found(wells.centres.size());
    parallel_for(std::ssize(found), [&](Index well) {
      const Vector load = Gaussian<Dim>{wells.centres[well], wells.width}.load(mesh) / unit_;
      for (Id first = 0; first < nodes; first += patch_size) {
        Patch patch{static_cast<Id>(well), first, std::min(patch_size, nodes - first), {}};
        const auto part = load.segment(first, patch.size);
        if (part.maxCoeff() == 0) continue;
        for (Id k = 0; k < patch.size; ++k) patch.values[k] = static_cast<float>(part[k]);
        found[well].push_back(patch);
      }
    });
    for (const auto& patches : found)
      patches_.insert(patches_.end(), patches.begin(), patches.end());
    std::sort(patches_.begin(), patches_.end(), [](const Patch& a, const Patch& b) {
      return std::pair(a.first, a.well) < std::pair(b.first, b.well);
    });
  }

  /// load += Σ z_w load_w.
  void add(In z, Vector& load) const {
    for (const Patch& patch : patches_) {
      load.segment(patch.first, patch.size) +=
          unit_ * z[patch.well] *
          Eigen::Map<const Eigen::VectorXf>(patch.values.data(), patch.size).cast<double>();
    }
  }

  /// sums[w] += load_w · p / unit.
  template <LaneValue V>
  void project(const V* p, std::vector<PerLane<V>>& sums) const {
    for (const Patch& patch : patches_) {
      V sum{};
      for (Id k = 0; k < patch.size; ++k) sum += patch.values[k] * p[patch.first + k];
      add_to<V>(sums[patch.well], sum);
    }
  }

  [[nodiscard]] double unit() const { return unit_; }

 private:
  static constexpr Id patch_size = 64;

  struct Patch {
    Id well;
    Id first;
    Id size;
    std::array<float, patch_size> values;
  };

  /// Cells are bisected until they resolve the well, so that it has its full strength on coarse
  /// meshes too.
  template <int Dim>
  struct Gaussian {
    using Rule = Quadrature<Dim + 1>;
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
          if (dot(side, side) > longest) ends = {a, b};
          longest = std::max(longest, dot(side, side));
        }
      }
      if (!(std::sqrt(dot(piece[0].x, piece[0].x)) <= reach + std::sqrt(longest))) return;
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
      for (int point = 0; point <= Dim; ++point) {
        const Vertex at =
            mix(piece, [&](int k) { return Rule::base + (k == point ? Rule::extra : 0); });
        const double value = measure / (Dim + 1) * std::exp(-dot(at.x, at.x) / 2);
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
  std::vector<Patch> patches_;
};

}  // namespace mlsgd::detail::unstructured
