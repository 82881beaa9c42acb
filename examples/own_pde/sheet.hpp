#pragma once

// A sheet loses heat at a random rate: -Δu + exp(y) u = z, with no flux at its rim. Its solver has
// one mesh, and gets the levels below it from its own matrix.

#include <Eigen/SparseCholesky>
#include <mlsgd/fem/p1_space.hpp>
#include <mlsgd/linalg/coarsen_matrix.hpp>
#include <mlsgd/mlsgd.hpp>

namespace sheet {
namespace ml = mlsgd;

class Solver {
 public:
  Solver(const ml::SparseMatrix& stiffness, ml::Vector mass, ml::Vector target)
      : stiffness_(stiffness), mass_(std::move(mass)), target_(std::move(target)) {
    cholesky_.analyzePattern(stiffness_);
  }

  double solve(const ml::Vector& y, ml::In z) {
    ml::SparseMatrix matrix = stiffness_;
    matrix.diagonal().array() += mass_.array() * y.array().exp();
    ml::factorize(cholesky_, matrix);
    misfit_ = cholesky_.solve(mass_.cwiseProduct(z)) - target_;
    return misfit_.dot(mass_.cwiseProduct(misfit_)) / 2;
  }

  void gradient(ml::Out g) const { g = cholesky_.solve(mass_.cwiseProduct(misfit_)); }

 private:
  ml::SparseMatrix stiffness_;
  ml::Vector mass_, target_, misfit_;
  Eigen::SimplicialLDLT<ml::SparseMatrix> cholesky_;
};

struct Solvers {
  std::vector<ml::Point<3>> places;
  ml::SparseMatrix stiffness;
  ml::Vector mass, target;

  Solver operator()(int /*level*/) const { return {stiffness, mass, target}; }
  static int finest_level() { return 0; }

  [[nodiscard]] std::optional<ml::Coarser<Solvers>> coarser() const {
    const std::optional<ml::Coarsening> below = ml::coarsen(places, stiffness);
    if (!below) return {};
    const ml::SparseMatrix p = ml::interpolation(*below);
    const ml::Vector lumped = p.transpose() * mass;
    const ml::Vector mean = (p.transpose() * mass.cwiseProduct(target)).cwiseQuotient(lumped);
    return {{*below, {below->places, p.transpose() * stiffness * p, lumped, mean}}};
  }
};

inline auto problem(ml::Index cells = 64) {
  const ml::Box<2> mesh({.cells = cells});
  const ml::P1Space space(mesh, 0, {});
  Solvers solvers{{}, space.stiffness(), space.lumped_mass(), ml::Vector(mesh.nodes(0))};
  for (ml::Index node = 0; node < mesh.nodes(0); ++node) {
    const auto [x, y] = mesh.point(0, node);
    solvers.places.push_back({x, y, 0});
    solvers.target[node] = x * y;
  }
  return ml::Problem(ml::Distributed(mesh, {.lower = 0.0}),
                     ml::matern(mesh, {.variance = 1, .smoothness = 1, .length = 0.3}), solvers,
                     {.cost = 1e-3});
}

}  // namespace sheet
