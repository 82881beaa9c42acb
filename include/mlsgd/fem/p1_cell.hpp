#pragma once

#include <Eigen/LU>
#include <mlsgd/fem/nodal.hpp>

namespace mlsgd {

/// One simplex, with the integrals of its linear shape functions φ_0 to φ_Dim. In each, i is the
/// test function (the row) and j the trial function (the column).
template <int Dim>
requires Dimension<Dim>
struct P1Cell {
  using Direction = Eigen::Matrix<double, Dim, 1>;
  static constexpr int corners = Dim + 1;

  Index number;
  Simplex<Dim> nodes;
  Point<Dim> centroid;
  double measure;
  std::array<Direction, corners> gradients;

  template <MeshHierarchy M>
  P1Cell(const M& mesh, int level, Index simplex)
      : number(simplex),
        nodes(mesh.simplex(level, simplex)),
        centroid(detail::centroid_of(mesh, level, nodes)),
        measure(detail::measure_of(mesh, level, nodes)) {
    const auto corner = [&](int i) { return Direction(mesh.point(level, nodes[i]).data()); };
    Eigen::Matrix<double, Dim, Dim> edges;
    for (int i = 0; i < Dim; ++i) edges.row(i) = corner(i + 1) - corner(0);
    const Eigen::Matrix<double, Dim, Dim> inverse = edges.inverse();
    gradients[0] = -inverse.rowwise().sum();
    for (int i = 0; i < Dim; ++i) gradients[i + 1] = inverse.col(i);
  }

  /// ∫ φ_j φ_i
  [[nodiscard]] double mass(int i, int j) const {
    return measure * (i == j ? 2 : 1) / (corners * (corners + 1));
  }

  /// ∫ ∇φ_j · ∇φ_i
  [[nodiscard]] double stiffness(int i, int j) const {
    return measure * gradients[i].dot(gradients[j]);
  }

  /// ∫ (velocity · ∇φ_j) φ_i, which is the same for every i.
  [[nodiscard]] double advection(const Direction& velocity, int j) const {
    return measure * velocity.dot(gradients[j]) / corners;
  }

  /// The cell's mean of a function that has one value at each node of the mesh.
  [[nodiscard]] double mean(const Vector& nodal) const {
    double sum = 0;
    for (const Index node : nodes) sum += nodal[node];
    return sum / corners;
  }
};

}  // namespace mlsgd
