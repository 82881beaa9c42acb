#pragma once

// A semilinear equation with a lognormal coefficient, after an example of SOUPy:
//
//     -div(exp(y) ∇u) + u³ = Σ z_i well_i,   u = 0 on the boundary.
//
// 7 × 7 wells with rates in [-4, 4] are to keep ∫ (u - sin 2πx sin 2πy)² small. Newton's method
// finds the state, and its Jacobian there is the adjoint's matrix.

#include <Eigen/SparseCholesky>
#include <mlsgd/fem/p1_space.hpp>
#include <mlsgd/mlsgd.hpp>

namespace wells {
namespace ml = mlsgd;

using Wells = ml::Wells<ml::Box<2>>;

constexpr double width = 0.08;

inline double target(ml::Point<2> x) {
  return std::sin(2 * std::numbers::pi * x[0]) * std::sin(2 * std::numbers::pi * x[1]);
}

class Solver {
 public:
  Solver(const Wells& wells, int level)
      : space_(wells.mesh(), level, {ml::whole_boundary}),
        mass_(space_.lumped_mass()),
        target_(ml::nodal_values(wells.mesh(), level, target)),
        wells_(space_.size(), wells.size(level)) {
    for (ml::Index i = 0; i < wells_.cols(); ++i)
      wells_.col(i) = space_.zero_fixed(space_.load(wells.shape(i)));
    wells_ /= 2 * std::numbers::pi * width * width;  // So that z is the volume that a well pumps.
    jacobian_.analyzePattern(space_.mass());
  }

  double solve(const ml::Vector& y, ml::In z) {
    const ml::SparseMatrix diffusion = space_.constrained(
        space_.stiffness([&](const ml::P1Cell<2>& cell) { return std::exp(cell.mean(y)); }));
    const ml::Vector load = wells_ * z;
    // Never the last sample's state: results must not depend on the order.
    u_.setZero(space_.size());
    for (int iteration = 0; iteration < 50; ++iteration) {
      ml::SparseMatrix jacobian = diffusion;
      jacobian.diagonal().array() += 3 * mass_.array() * u_.array().square();
      ml::factorize(jacobian_, jacobian);
      const ml::Vector residual =
          diffusion * u_ + ml::Vector(mass_.array() * u_.array().cube()) - load;
      if (residual.norm() <= 1e-7 * load.norm()) return mass_.dot((u_ - target_).cwiseAbs2());
      u_ -= jacobian_.solve(residual);
    }
    throw ml::SolveFailed("Newton's method did not converge");
  }

  void gradient(ml::Out g) const {
    const ml::Vector adjoint = jacobian_.solve(ml::Vector(2 * mass_.cwiseProduct(u_ - target_)));
    g = wells_.transpose() * adjoint;
  }

  void state(ml::Vector& u) const { u = u_; }

 private:
  ml::P1Space<ml::Box<2>> space_;
  ml::Vector mass_;
  ml::Vector target_;
  Eigen::MatrixXd wells_;
  Eigen::SimplicialLDLT<ml::SparseMatrix> jacobian_;
  ml::Vector u_;
};

inline auto problem(ml::Index cells = 16) {
  const ml::Box<2> mesh({.cells = cells});
  std::vector<ml::Point<2>> centres;
  for (int j = 0; j < 7; ++j) {
    for (int i = 0; i < 7; ++i) centres.push_back({0.1 + 0.8 * i / 6, 0.1 + 0.8 * j / 6});
  }
  const Wells wells(mesh, {.centres = centres, .width = width, .lower = -4.0, .upper = 4.0});
  return ml::Problem(wells, ml::matern(mesh, {.variance = 1, .smoothness = 1, .length = 0.3}),
                     [wells](int level) { return Solver(wells, level); }, {.cost = 1e-6});
}

}  // namespace wells
