#pragma once

// Advection and diffusion of a pollutant, after Kouri and Surowiec:
//
//     -div(κ ∇u) + wind · ∇u = sources - Σ z_i sink_i,   u = 0 on the left, no flux elsewhere.
//
// Nine sinks with rates in [0, 1] are to keep 1e5 · ½ ∫ u² + Σ z small. The wind, κ and the place
// and strength of ten sources depend on 36 uniform numbers. The matrix is not symmetric.

#include <Eigen/SparseLU>
#include <mlsgd/fem/p1_space.hpp>
#include <mlsgd/mlsgd.hpp>

namespace pollutant {
namespace ml = mlsgd;

using Sinks = ml::Wells<ml::Box<2>>;
using Cell = ml::P1Cell<2>;

constexpr int source_count = 10;
constexpr int parameter_count = 6 + 3 * source_count;
constexpr double loss_weight = 1e5;

inline Cell::Direction wind(const ml::Vector& y, const ml::Point<2>& x) {
  return {1 + 0.3 * y[0] - (0.3 + 0.2 * y[1]) * x[0], (0.3 + 0.2 * y[1]) * (x[1] - 0.5)};
}

inline double diffusivity(const ml::Vector& y, const ml::Point<2>& x) {
  return 0.04 + 0.005 * (y[2] + y[3] * x[0] + y[4] * x[1] + y[5] * x[0] * x[1]);
}

inline double sources(const ml::Vector& y, const ml::Point<2>& x) {
  double sum = 0;
  for (int k = 0; k < source_count; ++k) {
    const auto own = y.segment<3>(6 + 3 * k);
    const double dx = x[0] - (0.3 + 0.15 * own[0]);
    const double dy = x[1] - (0.4 + 0.25 * own[1]);
    sum += 0.1 * (1 + own[2]) * std::exp(-(dx * dx + dy * dy) / (2 * 0.08 * 0.08));
  }
  return sum;
}

class Solver {
 public:
  Solver(const Sinks& sinks, int level)
      : space_(sinks.mesh(), level, {"left"}),
        mass_(space_.mass()),
        sinks_(space_.size(), sinks.size(level)) {
    for (ml::Index i = 0; i < sinks_.cols(); ++i) sinks_.col(i) = space_.load(sinks.shape(i));
    lu_.analyzePattern(mass_);
  }

  double solve(const ml::Vector& y, ml::In z) {
    const ml::SparseMatrix a = space_.assemble([&](const Cell& cell, int i, int j) {
      return diffusivity(y, cell.centroid) * cell.stiffness(i, j) +
             cell.advection(wind(y, cell.centroid), j);
    });
    ml::factorize(lu_, space_.constrained(a));
    const ml::Vector f = ml::nodal_values(space_.mesh(), space_.level(),
                                          [&](ml::Point<2> x) { return sources(y, x); });
    u_ = lu_.solve(space_.zero_fixed(mass_ * f - sinks_ * z));
    return loss_weight * u_.dot(mass_ * u_) / 2;
  }

  void gradient(ml::Out g) {
    const ml::Vector adjoint = lu_.transpose().solve(space_.zero_fixed(mass_ * u_));
    g = -loss_weight * sinks_.transpose() * adjoint;
  }

  void state(ml::Vector& u) const { u = u_; }

 protected:
  ml::P1Space<ml::Box<2>> space_;
  ml::SparseMatrix mass_;
  Eigen::MatrixXd sinks_;
  Eigen::SparseLU<ml::SparseMatrix> lu_;
  ml::Vector u_;
};

inline double pumping_cost(int /*level*/, ml::In z, ml::Out gradient) {
  gradient.setOnes();
  return z.sum();
}

inline auto problem(ml::Index cells = 16) {
  std::vector<ml::Point<2>> centres;
  for (const double y : {0.25, 0.5, 0.75}) {
    for (const double x : {0.25, 0.5, 0.75}) centres.push_back({x, y});
  }
  const Sinks sinks(ml::Box<2>({.cells = cells}),
                    {.centres = centres, .width = 0.05, .lower = 0.0, .upper = 1.0});
  return ml::Problem(sinks, ml::uniform_parameters(parameter_count, -1, 1),
                     [sinks](int level) { return Solver(sinks, level); },
                     {.extra_cost = pumping_cost});
}

}  // namespace pollutant
