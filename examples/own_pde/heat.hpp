#pragma once

// The heat equation with a lognormal conductivity and a control in space and time:
//
//     u_t - div(exp(y) ∇u) = z  on (-1, 1)² × (0, 1),   u = 0 on the boundary.
//
// The loss is ½ ∫∫ (u - target)². The control lives on a box whose third axis is time, so each
// level halves the time step too. At variance 0 this is problem mpdist2 of the OPTPDE collection.

#include <Eigen/SparseCholesky>
#include <mlsgd/fem/p1_space.hpp>
#include <mlsgd/mlsgd.hpp>

namespace heat {
namespace ml = mlsgd;
using std::numbers::e;
using std::numbers::pi;

constexpr double cost = 0.05;
constexpr double decay = pi * pi / 2;

inline double bump(ml::Point<3> x) { return std::cos(pi * x[0] / 2) * std::cos(pi * x[1] / 2); }

/// The optimal state at variance 0. Its value at time 0 is the initial condition.
inline double plain_state(ml::Point<3> x) {
  return (e / decay - std::exp(x[2]) / (1 + decay)) / cost * bump(x);
}

inline double target(ml::Point<3> x) {
  return plain_state(x) + (std::exp(x[2]) + decay * (e - std::exp(x[2]))) * bump(x);
}

/// The steps below lump the control's mass, so the control's cost must lump it too.
struct LumpedControls : ml::Distributed<ml::Box<3>> {
  using Distributed::Distributed;
  void mass(int /*level*/, ml::In z, ml::Out out) const { out = z; }
};

/// Crank–Nicolson steps. A function of space and time is a matrix with a column for each time.
class Solver {
 public:
  Solver(const ml::Box<2>& plate, const ml::Box<3>& space_time, int level)
      : space_(plate, level, {ml::whole_boundary}),
        steps_(space_time.cells(level, 2)),
        half_step_(space_time.spacing(level, 2) / 2),
        mass_(space_.zero_fixed(space_.lumped_mass())),
        target_(ml::nodal_values(space_time, level, target).reshaped(space_.size(), steps_ + 1)),
        u_(ml::nodal_values(space_time, level, plain_state).reshaped(space_.size(), steps_ + 1)) {
    implicit_.analyzePattern(space_.mass());
  }

  double solve(const ml::Vector& y, ml::In control) {
    ml::SparseMatrix a = space_.stiffness(
        [&](const ml::P1Cell<2>& cell) { return half_step_ * std::exp(cell.mean(y)); });
    a.diagonal() += mass_;
    ml::factorize(implicit_, space_.constrained(a));
    const Eigen::Map<const Eigen::MatrixXd> z(control.data(), space_.size(), steps_ + 1);
    double loss = 0;
    for (ml::Index n = 0; n <= steps_; ++n) {
      if (n > 0) u_.col(n) = step(u_.col(n - 1), half_step_ * (z.col(n - 1) + z.col(n)));
      loss += duration(n) * mass_.dot((u_.col(n) - target_.col(n)).cwiseAbs2()) / 2;
    }
    return loss;
  }

  /// The adjoint takes the same steps backwards. The mass cancels against the inner product's.
  void gradient(ml::Out gradient) const {
    Eigen::Map<Eigen::MatrixXd> g(gradient.data(), space_.size(), steps_ + 1);
    ml::Vector later = ml::Vector::Zero(space_.size());
    for (ml::Index n = steps_; n > 0; --n) {
      const ml::Vector adjoint = step(later, duration(n) * (u_.col(n) - target_.col(n)));
      g.col(n) = half_step_ / duration(n) * (adjoint + later);
      later = adjoint;
    }
    g.col(0) = later;
  }

 private:
  /// Solves (M + τ/2 K) next = (M - τ/2 K) last + M source.
  [[nodiscard]] ml::Vector step(const ml::Vector& last, const ml::Vector& source) const {
    return implicit_.solve(ml::Vector(mass_.cwiseProduct(2 * last + source))) - last;
  }

  /// The trapezoidal rule's weight of time n.
  [[nodiscard]] double duration(ml::Index n) const {
    return (n == 0 || n == steps_ ? 1 : 2) * half_step_;
  }

  ml::P1Space<ml::Box<2>> space_;
  ml::Index steps_;
  double half_step_;
  ml::Vector mass_;  ///< Lumped, and zero on the boundary.
  Eigen::MatrixXd target_;
  Eigen::MatrixXd u_;
  Eigen::SimplicialLDLT<ml::SparseMatrix> implicit_;
};

inline auto problem(ml::Index cells = 8, double variance = 1) {
  const ml::Box<2> plate({.lower = -1.0, .cells = cells});
  const ml::Box<3> space_time({.lower = {-1.0, -1.0, 0.0}, .cells = cells});
  return ml::Problem(LumpedControls(space_time),
                     ml::matern(plate, {.variance = variance, .smoothness = 1, .length = 0.3}),
                     [=](int level) { return Solver(plate, space_time, level); }, {.cost = cost});
}

}  // namespace heat
