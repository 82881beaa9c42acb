#pragma once

#include <Eigen/LU>
#include <mlsgd/mesh/mesh.hpp>

/// The model problem by the textbook, in double: element matrices from the inverse Jacobian, and
/// plain conjugate gradients to a residual of 1e-13. The value is 0 on the boundary, the target 1.
template <int Dim>
class TextbookDiffusion {
 public:
  double loss = 0;
  mlsgd::Vector state;
  mlsgd::Vector gradient;

  TextbookDiffusion(const mlsgd::Mesh<Dim>& mesh, int level, const mlsgd::Vector& y,
                    const mlsgd::Vector& z)
      : inside_(mlsgd::Vector::Ones(y.size())) {
    for (const auto& facet : mesh.facets(level, "")) {
      for (const auto node : facet) inside_[node] = 0;
    }
    for (mlsgd::Index c = 0; c < mesh.cells(level); ++c)
      add_cell(mesh, level, mesh.simplex(level, c), y);
    const mlsgd::Vector ones = mlsgd::Vector::Ones(y.size());
    state = solve(times(&Entry::mass, z));
    const mlsgd::Vector slope = times(&Entry::mass, state - ones);
    loss = slope.dot(state - ones) / 2;
    gradient = times(&Entry::mass, solve(slope)).cwiseQuotient(times(&Entry::mass, ones));
  }

 private:
  struct Entry {
    mlsgd::Index row, column;
    double stiffness, mass;
  };

  void add_cell(const mlsgd::Mesh<Dim>& mesh, int level, const mlsgd::Simplex<Dim>& cell,
                const mlsgd::Vector& y) {
    Eigen::Matrix<double, Dim + 1, Dim + 1> corners;
    double mean = 0;
    for (int a = 0; a <= Dim; ++a) {
      for (int k = 0; k <= Dim; ++k) corners(a, k) = k < Dim ? mesh.point(level, cell[a])[k] : 1;
      mean += y[cell[a]] / (Dim + 1);
    }
    const double measure = std::abs(corners.determinant()) / (Dim == 2 ? 2 : 6);
    const auto basis = corners.inverse().eval();
    for (int a = 0; a <= Dim; ++a) {
      for (int b = 0; b <= Dim; ++b) {
        double slopes = 0;
        for (int k = 0; k < Dim; ++k) slopes += basis(k, a) * basis(k, b);
        entries_.push_back({cell[a], cell[b], std::exp(mean) * measure * slopes,
                            measure * (a == b ? 2 : 1) / ((Dim + 1) * (Dim + 2))});
      }
    }
  }

  [[nodiscard]] mlsgd::Vector times(double Entry::*matrix, const mlsgd::Vector& x) const {
    mlsgd::Vector product = mlsgd::Vector::Zero(x.size());
    for (const Entry& entry : entries_) product[entry.row] += entry.*matrix * x[entry.column];
    return product;
  }

  [[nodiscard]] mlsgd::Vector solve(mlsgd::Vector r) const {
    mlsgd::Vector x = mlsgd::Vector::Zero(r.size()), p = x, scale = x;
    for (const Entry& entry : entries_)
      scale[entry.row] += entry.row == entry.column ? entry.stiffness : 0;
    scale = inside_.cwiseQuotient(scale);
    const double first = r.dot(scale.cwiseProduct(r));
    for (double size = first, before = first; size > 1e-26 * first;) {
      p = scale.cwiseProduct(r) + size / before * p;
      const mlsgd::Vector q = times(&Entry::stiffness, p);
      const double step = size / p.dot(q);
      x += step * p;
      r -= step * q;
      before = std::exchange(size, r.dot(scale.cwiseProduct(r)));
    }
    return x;
  }

  mlsgd::Vector inside_;
  std::vector<Entry> entries_;
};
