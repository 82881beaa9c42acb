#pragma once

// -Δu + exp(y) u = z, with u = 0 on the left, ∂u/∂n + 2u = 1 on the right and no flux elsewhere.
// A source z in [0, 3] is to bring u near ½ on the lower half of the square.

#include <Eigen/SparseCholesky>
#include <mlsgd/fem/p1_space.hpp>
#include <mlsgd/io/npy.hpp>
#include <mlsgd/io/vtu.hpp>
#include <mlsgd/mlsgd.hpp>

namespace reaction {
namespace ml = mlsgd;

using Controls = ml::Distributed<ml::Box<2>>;
using Cell = ml::P1Cell<2>;

class Solver {
 public:
  Solver(const Controls& controls, int level)
      : controls_(controls),
        space_(controls.mesh(), level, {"left"}),
        mass_(space_.mass()),
        observed_(space_.mass([](const Cell& cell) { return cell.centroid[1] < 0.5 ? 1.0 : 0.0; })),
        fixed_terms_(space_.stiffness() + space_.boundary_mass("right", 2.0)),
        inflow_(space_.boundary_load("right", 1.0)) {
    cholesky_.analyzePattern(mass_);
  }

  double solve(const ml::Vector& y, ml::In z) {
    const auto rate = [&](const Cell& cell) { return std::exp(cell.mean(y)); };
    ml::factorize(cholesky_, space_.constrained(fixed_terms_ + space_.mass(rate)));
    u_ = cholesky_.solve(space_.zero_fixed(mass_ * z + inflow_));
    misfit_ = u_.array() - 0.5;
    return misfit_.dot(observed_ * misfit_) / 2;
  }

  void gradient(ml::Out g) const {
    const ml::Vector adjoint = cholesky_.solve(space_.zero_fixed(observed_ * misfit_));
    g = mass_ * adjoint;
    controls_.to_gradient(space_.level(), g);
  }

  void state(ml::Vector& u) const { u = u_; }

 private:
  Controls controls_;
  ml::P1Space<ml::Box<2>> space_;
  ml::SparseMatrix mass_, observed_, fixed_terms_;
  ml::Vector inflow_, u_, misfit_;
  Eigen::SimplicialLDLT<ml::SparseMatrix> cholesky_;
};

inline auto problem(const ml::Box<2>& mesh) {
  const Controls controls(mesh, {.lower = 0.0, .upper = 3.0});
  return ml::Problem(controls, ml::matern(mesh, {.variance = 1, .smoothness = 1, .length = 0.3}),
                     [controls](int level) { return Solver(controls, level); }, {.cost = 1e-4});
}

inline ml::Figure judge_and_save(const ml::AnyEstimator& estimator, const ml::Box<2>& mesh,
                                 const ml::Result& result, const std::filesystem::path& folder) {
  const auto& [level, control] = result.control;
  const ml::Vector mean = ml::refined_nodal(mesh, result.state.mean, result.state.level, level);
  ml::write_vtu(folder / "control.vtu", mesh, level, {{"control", control}, {"state_mean", mean}});
  ml::write_npy(folder / "control.npy", ml::nodal_shape(mesh, level), control);
  return ml::evaluate(estimator, control, level, {.samples = 200}).objective;
}

}  // namespace reaction
