#pragma once

#include <algorithm>
#include <cmath>
#include <mlsgd/mesh/function.hpp>
#include <numbers>
#include <numeric>
#include <utility>
#include <vector>

namespace mlsgd::detail {

template <std::size_t Dim>
[[gnu::always_inline]] inline std::array<double, Dim> difference(std::array<double, Dim> a,
                                                                 const std::array<double, Dim>& b) {
  for (std::size_t axis = 0; axis < Dim; ++axis) a[axis] -= b[axis];
  return a;
}

template <std::size_t Dim>
double scalar_product(const std::array<double, Dim>& a, const std::array<double, Dim>& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

template <std::size_t Dim>
double squared_distance(const std::array<double, Dim>& a, const std::array<double, Dim>& b) {
  return [&]<std::size_t... Axis>(std::index_sequence<Axis...>) {
    return (... + ((a[Axis] - b[Axis]) * (a[Axis] - b[Axis])));
  }
  (std::make_index_sequence<Dim>());
}

template <std::size_t Dim>
double distance_between(const std::array<double, Dim>& a, const std::array<double, Dim>& b) {
  return std::sqrt(squared_distance(a, b));
}

/// From a box's nearest point.
template <int Dim>
[[gnu::always_inline]] inline double squared_gap(const Extent<Dim>& box,
                                                 const std::type_identity_t<Point<Dim>>& x) {
  Point<Dim> nearest{};
  for (int axis = 0; axis < Dim; ++axis)
    nearest[axis] = std::min(std::max(x[axis], box.lower[axis]), box.upper[axis]);
  return squared_distance(nearest, x);
}

/// With 0 for the axes that it lacks.
template <std::size_t Dim>
Point<3> widened(const std::array<double, Dim>& x) {
  Point<3> wide{};
  std::copy(x.begin(), x.end(), wide.begin());
  return wide;
}

template <int Dim>
Point<Dim> narrowed(const Point<3>& wide) {
  Point<Dim> x{};
  std::copy_n(wide.begin(), Dim, x.begin());
  return x;
}

inline Point<3> cross(const Point<3>& a, const Point<3>& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

/// Unit vectors that are spread evenly; on a sphere, along Fibonacci's spiral.
template <int Dim>
std::vector<Point<Dim>> directions(int count) {
  std::vector<Point<Dim>> all(count);
  for (int k = 0; k < count; ++k) {
    const double height = Dim == 3 ? 1 - (2 * k + 1.0) / count : 0,
                 across = std::sqrt(1 - height * height);
    const double angle = 2 * std::numbers::pi * k * (Dim == 3 ? std::numbers::phi : 1.0 / count);
    const Point<3> way{across * std::cos(angle), across * std::sin(angle), height};
    std::copy_n(way.begin(), Dim, all[k].begin());
  }
  return all;
}

/// A number for each corner of an element, such as the values of the hat functions at a point.
using PerCorner = std::array<double, 4>;

/// A simplex of a mesh: a cell, a facet or a point.
template <int Dim>
struct Element {
  int corners = Dim + 1;
  std::array<Index, 4> nodes{};
  std::array<Point<Dim>, 4> points{};
  double measure = 0;
  Index number = 0;  ///< Of a cell: on its own level, and that of its ancestor in an input mesh.
  Index origin = 0;

  [[nodiscard]] Point<Dim> at(const PerCorner& hats) const {
    // From a corner, so that coordinates which all corners share stay exact.
    Point<Dim> x = points[0];
    for (int k = 1; k < corners; ++k) {
      for (int axis = 0; axis < Dim; ++axis)
        x[axis] += hats[k] * (points[k][axis] - points[0][axis]);
    }
    return x;
  }

  /// The hats at the point that lies `share` of the way from the centroid to a corner.
  [[nodiscard]] PerCorner towards(int corner, double share) const {
    PerCorner hats{};
    for (int k = 0; k < corners; ++k) hats[k] = (1 - share) / corners + (k == corner ? share : 0);
    return hats;
  }

  [[nodiscard]] Point<Dim> centroid() const { return at(towards(0, 0)); }

  [[nodiscard]] Extent<Dim> extent() const {
    Extent<Dim> box;
    for (int k = 0; k < corners; ++k) box.include(points[k]);
    return box;
  }

  /// Of a cell's hat functions.
  [[nodiscard]] std::array<Point<Dim>, Dim + 1> gradients() const {
    const auto side = [&](int k) { return difference(points[k], points[0]); };
    std::array<Point<Dim>, Dim + 1> normals{};
    if constexpr (Dim == 1) normals = {{{}, {1}}};
    if constexpr (Dim == 2) normals = {{{}, {side(2)[1], -side(2)[0]}, {-side(1)[1], side(1)[0]}}};
    if constexpr (Dim == 3)
      normals = {{{}, cross(side(2), side(3)), cross(side(3), side(1)), cross(side(1), side(2))}};
    const double inverse = 1 / scalar_product(normals[1], side(1));
    for (int k = 1; k <= Dim; ++k) {
      for (double& entry : normals[k]) entry *= inverse;
      normals[0] = difference(normals[0], normals[k]);
    }
    return normals;
  }

  /// A cell's hat functions at any point. All are at least 0 inside it.
  [[nodiscard]] PerCorner hats_at(const Point<Dim>& x) const {
    const auto slopes = gradients();
    PerCorner hats{1};
    for (int k = 0; k <= Dim; ++k) hats[k] += scalar_product(slopes[k], difference(x, points[0]));
    return hats;
  }

  /// The hats of its nearest point to x. Sliding along the edges in turn leads there from any.
  [[nodiscard]] PerCorner nearest_to(const Point<Dim>& x, PerCorner hats) const {
    constexpr int sweeps = 4;
    for (int step = 0; step < (Dim == 3 ? sweeps : 1); ++step) {
      for (int a = 1; a < corners; ++a) {
        for (int b = 0; b < a; ++b) {
          const Point<Dim> edge = difference(points[a], points[b]);
          const double slide =
              std::clamp(scalar_product(edge, difference(x, at(hats))) / scalar_product(edge, edge),
                         -hats[a], hats[b]);
          hats[a] += slide;
          hats[b] -= slide;
        }
      }
    }
    return hats;
  }

  [[nodiscard]] static double least(const PerCorner& hats) {
    return *std::min_element(hats.begin(), hats.begin() + Dim + 1);
  }
};

}  // namespace mlsgd::detail
