#pragma once

// Linear elasticity in plane strain, with Young's modulus exp(y):
//
//     -div σ(u) = gravity + z,   u = 0 on the left, no traction elsewhere.
//
// A body force z is to keep ½ ∫ |u|² of a cantilever small. State and control have two components,
// so the control space is the example's own. The solver is multigrid.

#include <mlsgd/fem/p1_space.hpp>
#include <mlsgd/linalg/sparse_multigrid.hpp>
#include <mlsgd/mlsgd.hpp>

namespace elasticity {
namespace ml = mlsgd;

/// Two force components at each node, each within ±limit, with the lumped L² inner product.
struct Forces {
  ml::Distributed<ml::Box<2>> scalars;
  double limit;

  [[nodiscard]] ml::Index size(int level) const { return 2 * scalars.size(level); }

  [[nodiscard]] ml::Vector mass(int level) const {
    const Eigen::Map<const Eigen::RowVectorXd> weights(scalars.weights(level).data(),
                                                       scalars.size(level));
    return weights.replicate(2, 1).reshaped();
  }

  [[nodiscard]] double dot(int level, ml::In a, ml::In b) const {
    return a.dot(mass(level).cwiseProduct(b));
  }

  void prolong(int level, ml::In coarse, ml::Out fine) const {
    ml::prolong_nodal(scalars.mesh(), level, coarse, fine, 2);
  }

  void coarsen(int level, ml::In fine, ml::Out coarse) const {
    ml::restrict_nodal(scalars.mesh(), level, mass(level).cwiseProduct(fine), coarse, 2);
    coarse.array() /= mass(level - 1).array();
  }

  void project(int /*level*/, ml::Out z) const { z = z.cwiseMax(-limit).cwiseMin(limit); }
};

class Solver {
 public:
  Solver(const ml::Box<2>& beam, int level, double poisson = 0.3)
      : space_(beam, level, {"left"}),
        shear_(1 / (2 + 2 * poisson)),
        lame_(2 * shear_ * poisson / (1 - 2 * poisson)),
        mass_(space_.lumped_mass()),
        gravity_(space_.load(-1.0, 1)),
        multigrid_(space_.prolongations()) {}

  double solve(const ml::Vector& y, ml::In z) {
    const auto modulus = [&](const Cell& cell) { return std::exp(cell.mean(y)); };
    const auto strain_energy = [&](const Cell& cell, int i, int j) {
      const Eigen::Matrix2d outer =
          cell.measure * cell.gradients[i] * cell.gradients[j].transpose();
      return Eigen::Matrix2d(lame_ * outer +
                             shear_ *
                                 (outer.transpose() + outer.trace() * Eigen::Matrix2d::Identity()));
    };
    multigrid_.compute(space_.constrained(space_.weighted(modulus, strain_energy)));
    u_ = multigrid_.solve(space_.zero_fixed(gravity_ + mass_.cwiseProduct(z)));
    return mass_.dot(u_.cwiseAbs2()) / 2;
  }

  void gradient(ml::Out g) { g = multigrid_.solve(mass_.cwiseProduct(u_)); }

  void state(ml::Vector& u) const { u = u_; }

 private:
  using Cell = ml::P1Cell<2>;

  ml::P1Space<ml::Box<2>, 2> space_;
  double shear_;
  double lame_;
  ml::Vector mass_;
  ml::Vector gravity_;
  ml::SparseMultigrid multigrid_;
  ml::Vector u_;
};

inline auto problem(ml::Index cells = 6) {
  const ml::Box<2> beam({.upper = {2.0, 1.0}, .cells = {2 * cells, cells}});
  return ml::Problem(Forces{ml::Distributed(beam), 1.5},
                     ml::matern(beam, {.variance = 0.25, .smoothness = 2, .length = 0.5}),
                     [beam](int level) { return Solver(beam, level); }, {.cost = 1});
}

}  // namespace elasticity
