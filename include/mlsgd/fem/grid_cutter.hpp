#pragma once

#include <mlsgd/core/callback.hpp>
#include <mlsgd/mesh/geometry.hpp>

namespace mlsgd::detail {

/// Integrates over a simplex in pieces that no jump of some rasters crosses, so that each of their
/// cells counts exactly. The pieces are polygons in the plane (Sutherland and Hodgman, 1974), and
/// in a tetrahedron the columns over such polygons.
template <int Dim>
class GridCutter {
 public:
  using Rasters = std::vector<const FunctionTraits<Dim>*>;
  /// Gets the hats at a point, and its share of the simplex.
  using Visit = Callback<const PerCorner&, double>;

  static std::optional<GridLine> jump_in(const Rasters& rasters, const Extent<Dim>& box) {
    for (const FunctionTraits<Dim>* raster : rasters) {
      if (const std::optional<GridLine> line = raster->jump_in(box)) return line;
    }
    return std::nullopt;
  }

  /// It refers to all three.
  GridCutter(const Rasters& rasters, const Element<Dim>& simplex, Visit visit)
      : rasters_(rasters), simplex_(simplex), visit_(visit) {}

  void integrate() {
    if (simplex_.corners == 2) {
      // A segment is swept into a square, along whose second side nothing changes.
      set_base({0, 1, 0});
      return cut({{{{0, 0}, {1, 0}, {1, 1}, {0, 1}}}, 4}, simplex_.extent());
    }
    const Polygon triangle{{{{0, 0}, {1, 0}, {0, 1}}}, 3};
    if (simplex_.corners == 3) {
      set_base({0, 1, 2});
      return cut(triangle, simplex_.extent());
    }
    if constexpr (Dim == 3) {
      PerCorner rises{};
      const auto slopes = simplex_.gradients();
      for (int k = 0; k < 4; ++k) rises[k] = slopes[k][2];
      const double upright = 1e-9 * *std::max_element(rises.begin(), rises.end());
      for (int pair = 0; pair < 16; ++pair) {
        // The faces opposite these corners are a column's floor and ceiling.
        const int floor = pair / 4, ceiling = pair % 4;
        if (rises[floor] <= upright || rises[ceiling] >= -upright) continue;
        set_base({(floor + 1) % 4, (floor + 2) % 4, (floor + 3) % 4});
        Polygon between = triangle;
        for (int k = 0; k < 4; ++k) {
          for (int c = 0; c < 3; ++c)
            high_[k][c] = low_[k][c] - rises[k] * low_[ceiling][c] / rises[ceiling];
          if (k != ceiling && rises[k] < -upright) between = clipped(between, high_[k]);
        }
        height_ = high_[floor];
        cut(between, simplex_.extent());
      }
    }
  }

 private:
  using Vertex = std::array<double, 2>;
  using Affine = std::array<double, 3>;  ///< Its values at (0, 0), (1, 0) and (0, 1).

  struct Polygon {
    std::array<Vertex, 16> vertices;
    int count = 0;
  };

  static double at(const Affine& f, const Vertex& v) {
    return f[0] + v[0] * (f[1] - f[0]) + v[1] * (f[2] - f[0]);
  }

  /// The part where f is not negative.
  static Polygon clipped(const Polygon& whole, const Affine& f) {
    Polygon part;
    for (int k = 0; k < whole.count && part.count + 1 < std::ssize(part.vertices); ++k) {
      const Vertex &a = whole.vertices[k], &b = whole.vertices[k + 1 < whole.count ? k + 1 : 0];
      const double here = at(f, a), there = at(f, b);
      if (here >= 0) part.vertices[part.count++] = a;
      if (!(here * there < 0)) continue;
      const double way = here / (here - there);
      part.vertices[part.count++] = {a[0] + way * (b[0] - a[0]), a[1] + way * (b[1] - a[1])};
    }
    return part;
  }

  void set_base(const std::array<int, 3>& corners) {
    low_ = {};
    for (int c = 0; c < 3; ++c) {
      low_[corners[c]][c] = 1;
      for (int axis = 0; axis < 2; ++axis) place_[axis][c] = simplex_.points[corners[c]][axis];
    }
  }

  /// The box holds the polygon. It ends exactly on the earlier cuts, so none is made twice.
  void cut(const Polygon& polygon, Extent<Dim> box) const {
    if (polygon.count < 3) return;
    for (int axis = 0; axis < 2; ++axis) {
      Extent<1> span;
      for (int k = 0; k < polygon.count; ++k) span.include({at(place_[axis], polygon.vertices[k])});
      box.lower[axis] = std::max(box.lower[axis], span.lower[0]);
      box.upper[axis] = std::min(box.upper[axis], span.upper[0]);
    }
    const std::optional<GridLine> line = jump_in(rasters_, box);
    if (!line) return apply_rule(polygon);
    for (const double side : {-1, 1}) {
      Affine beyond = place_[line->axis];
      for (double& x : beyond) x = side * (x - line->position);
      Extent<Dim> half = box;
      (side < 0 ? half.upper : half.lower)[line->axis] = line->position;
      cut(clipped(polygon, beyond), half);
    }
  }

  /// Of degree 2 on a fan of triangles. On a speck of the simplex, the centroid does as well.
  void apply_rule(const Polygon& polygon) const {
    constexpr double speck = 0.03, rounding = 1e-14;
    const Vertex& apex = polygon.vertices[0];
    const bool is_speck = std::all_of(
        polygon.vertices.begin(), polygon.vertices.begin() + polygon.count, [&](const Vertex& v) {
          return std::abs(v[0] - apex[0]) + std::abs(v[1] - apex[1]) < speck;
        });
    double whole = 0;
    Vertex moment{};
    for (int k = 2; k < polygon.count; ++k) {
      const Vertex a = difference(polygon.vertices[k - 1], apex),
                   b = difference(polygon.vertices[k], apex);
      const double share = (a[0] * b[1] - a[1] * b[0]) / (simplex_.corners == 2 ? 2 : 1);
      if (share <= rounding) continue;
      whole += share;
      for (const int axis : {0, 1}) moment[axis] += share * (a[axis] + b[axis]) / 3;
      if (is_speck) continue;
      for (const auto& [s, t] : {Vertex{1, 1}, Vertex{4, 1}, Vertex{1, 4}})
        visit_column({apex[0] + (s * a[0] + t * b[0]) / 6, apex[1] + (s * a[1] + t * b[1]) / 6},
                     share / 3);
    }
    if (is_speck && whole > 0)
      visit_column({apex[0] + moment[0] / whole, apex[1] + moment[1] / whole}, whole);
  }

  /// By Gauss's rule of two points. `share` is that of the base.
  void visit_column(const Vertex& v, double share) const {
    constexpr double gauss = 0.21132486540518712;
    const auto visit = [&](double way, double weight) {
      PerCorner hats{};
      for (int j = 0; j < 4; ++j) hats[j] = (1 - way) * at(low_[j], v) + way * at(high_[j], v);
      visit_(hats, weight);
    };
    if (simplex_.corners < 4) return visit(0, share);
    if (const double height = at(height_, v); height > 0) {
      for (const double way : {gauss, 1 - gauss}) visit(way, 1.5 * height * share);
    }
  }

  const Rasters& rasters_;
  const Element<Dim>& simplex_;
  Visit visit_;
  std::array<Affine, 2> place_{};
  std::array<Affine, 4> low_{}, high_{};  ///< The hats at a column's ends.
  Affine height_{};                       ///< A column's, over that of the simplex.
};

}  // namespace mlsgd::detail
