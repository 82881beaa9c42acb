#pragma once

#include <mlsgd/mesh/mesh_level.hpp>
#include <optional>

namespace mlsgd::detail::unstructured {

/// Finds where a mesh's outer facets are not outer at all: where another cell covers the cell
/// behind one, or lies right in front of it. Surfaces that were meshed apart do that.
template <int Dim>
class Seams {
 public:
  std::optional<Point<Dim>> overlap;
  Id overlapping_cell = 0;
  std::optional<Point<Dim>> seam;

  /// `cells` has the cell behind each outer facet.
  Seams(const MeshLevel<Dim>& mesh, const std::vector<Id>& cells) {
    // As shares of the way from the facet to its cell's centroid. Chords of one curve cross each
    // other by less than the first.
    constexpr double behind = 0.5;
    constexpr double before = -1e-3;
    for (std::size_t f = 0; f < cells.size(); ++f) {
      const Point<Dim> middle = mesh.centroid(mesh.facets[f]);
      const Point<Dim> inward = difference(mesh.centroid(mesh.cells[cells[f]]), middle);
      for (const double share : {behind, before}) {
        Probe& probe = probes_.emplace_back(Probe{middle, cells[f], share > 0});
        for (int axis = 0; axis < Dim; ++axis) probe.x[axis] += share * inward[axis];
      }
    }
    sort({0, std::ssize(probes_)}, 0);
    for (Id c = 0; c < std::ssize(mesh.cells) && !overlap; ++c) {
      Element<Dim> cell{.number = c};
      for (int k = 0; k <= Dim; ++k) cell.points[k] = mesh.points[mesh.cells[c][k]];
      search({0, std::ssize(probes_)}, 0, cell, cell.extent());
    }
  }

 private:
  struct Probe {
    Point<Dim> x;
    Id cell;
    bool is_behind;
  };

  /// Into a k-d tree, whose root is the middle of the range.
  void sort(Range range, int axis) {
    if (range.size() < 2) return;
    const Index middle = range.begin + range.size() / 2;
    std::nth_element(probes_.begin() + range.begin, probes_.begin() + middle,
                     probes_.begin() + range.end,
                     [axis](const Probe& a, const Probe& b) { return a.x[axis] < b.x[axis]; });
    sort({range.begin, middle}, (axis + 1) % Dim);
    sort({middle + 1, range.end}, (axis + 1) % Dim);
  }

  void search(Range range, int axis, const Element<Dim>& cell, const Extent<Dim>& box) {
    constexpr double rounding = 1e-9;
    if (range.empty()) return;
    const Index middle = range.begin + range.size() / 2;
    const Probe& probe = probes_[middle];
    bool inside = probe.cell != cell.number;
    for (int a = 0; a < Dim; ++a)
      inside = inside && box.lower[a] <= probe.x[a] && probe.x[a] <= box.upper[a];
    if (inside && cell.least(cell.hats_at(probe.x)) > -rounding) {
      (probe.is_behind ? overlap : seam) = probe.x;
      if (probe.is_behind) overlapping_cell = probe.cell;
    }
    if (box.lower[axis] <= probe.x[axis])
      search({range.begin, middle}, (axis + 1) % Dim, cell, box);
    if (box.upper[axis] >= probe.x[axis])
      search({middle + 1, range.end}, (axis + 1) % Dim, cell, box);
  }

  std::vector<Probe> probes_;
};

}  // namespace mlsgd::detail::unstructured
