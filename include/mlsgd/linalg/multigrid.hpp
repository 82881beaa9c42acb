#pragma once

#include <memory>
#include <mlsgd/linalg/band_solver.hpp>
#include <mlsgd/linalg/coarsening.hpp>
#include <optional>

namespace mlsgd::detail::boxes {

enum class Role : std::uint8_t { coarse, finest, finest_and_precise };

/// A grid and all coarser ones, with a symmetric V(1,1) cycle of red-black Gauss-Seidel. Its
/// methods are collective.
template <int Dim>
class Multigrid {
 public:
  [[gnu::cold]] Multigrid(const Lattice& lattice, bool reactive, Role role)
      : op(lattice, reactive),
        vectors_(lattice, role != Role::coarse && !is_bottom(lattice, role) ? 4 : 5),
        b(vectors_.pair(0)),
        u(vectors_.pair(2)) {
    if (is_bottom(lattice, role)) {
      direct.emplace(op);
    } else {
      const int axes = axes_to_halve(lattice.shape);
      coarser = std::make_unique<Multigrid>(halve(lattice, axes), reactive, Role::coarse);
      coarsening.emplace(op, coarser->op, axes);
    }
  }
  Multigrid(const Multigrid&) = delete;
  Multigrid& operator=(const Multigrid&) = delete;

  /// With `extra` more fields on each grid.
  [[gnu::cold]] static double bytes(const Lattice& lattice, bool reactive, int extra, Role role) {
    const double own = GridOperator::bytes(lattice, reactive) + Fields<>::bytes(lattice, 4 + extra);
    if (is_bottom(lattice, role))
      return own + Fields<>::bytes(lattice, 1) + BandSolver::bytes(lattice.shape);
    const int axes = axes_to_halve(lattice.shape);
    const Lattice coarse = halve(lattice, axes);
    return own + Fields<>::bytes(lattice, role == Role::coarse ? 1 : 0) +
           Coarsening::bytes(lattice, coarse, axes) + bytes(coarse, reactive, extra, Role::coarse);
  }

  /// Call it when the weights or the reaction of `op` have changed. Overwrites u.
  void set_up() {
    for (const int colour : {red, black}) {
      for (const Pair& weights : op.weights) op.lattice.exchange_halos(weights[colour]);
      op.lattice.exchange_halos(op.reaction[colour]);
    }
    sweep(op.lattice, {[&](Range layers) {
            invert_diagonal<Dim>(op, layers);
            if (coarsening) coarsening->weigh(layers);
          }});
    if (direct) {
      direct->factor();
    } else {
      coarsening->build_coarse_operator(u[red]);
      coarser->set_up();
    }
  }

  /// u ≈ A⁻¹ b. A `full` cycle is one of full multigrid: each grid improves the interpolated
  /// solution of the coarser one by a V-cycle. It is not symmetric.
  void cycle(bool full = false) {
    float* spare = vectors_[4];
    const auto start = [&](Range layers) { divide<Dim>(op, red, b[red], u[red], layers); };
    const auto relax_red = [&](Range layers) { relax<Dim>(op, red, b, u, layers); };
    if (direct) {
      const Range all = {0, op.lattice.layers};
      start(all);
      pull<Dim>(op, black, b[black], u[red], spare, all);
      direct->solve(spare, u[black]);
      relax_red(all);
      return;
    }
    const auto relax_black = [&](Range layers) { relax<Dim>(op, black, b, u, layers); };
    const auto relax_again = [&](Range layers) {
      relax_noting<Dim>(op, b[black], u, spare, layers);
    };
    const auto follow = [&](Range layers) {
      follow_red<Dim>(op, u[red], u[black], Floats{}, u[black], layers);
    };
    descend(u[black], nullptr, u[red], {start, {relax_black, u[red]}});
    coarser->cycle(full);
    if (full) {
      ascend(u[red], {{follow, u[red]}, {relax_red, u[black]}, {relax_again, u[red]}});
      descend(spare, nullptr, u[red], {});
      coarser->cycle();
    }
    ascend(u[red], {{follow, u[red]}, {relax_red, u[black]}});
  }

  /// Runs the stages, and then hands the coarser grid the residual that a change of the black nodes
  /// leaves on the red ones, on top of `residual` unless that is null.
  void descend(float* change, const float* residual, float* scratch, Stages before) {
    const auto find = [&](Range layers) { pull<Dim>(op, red, residual, change, scratch, layers); };
    const auto hand = [&](Range layers) { coarsening->restrict_to(scratch, coarser->b, layers); };
    sweep(op.lattice, before, {{find, change}, {hand, scratch}});
    coarsening->send_down(scratch, coarser->b);
  }

  /// Interpolates the coarser grid's u to a field of red nodes, and then runs the stages.
  void ascend(float* change, Stages after) {
    const auto inject = [&](Range layers) { coarsening->inject(coarser->u, change, layers); };
    const auto interpolate = [&](Range layers) { coarsening->interpolate(change, layers); };
    coarsening->send_up(coarser->u, change);
    sweep(op.lattice, {inject, {interpolate, change, coarsening->black_nodes()}}, after);
  }

  GridOperator op;

 private:
  Fields<> vectors_;

 public:
  Pair b;
  Pair u;
  /// Either the first or the other two are there.
  std::optional<BandSolver> direct;
  std::unique_ptr<Multigrid> coarser;
  std::optional<Coarsening> coarsening;

 private:
  /// In 2D a factorisation pays up to 8 × 8; up to 16 × 16 where it fills the lanes or saves all
  /// iterations; and up to 32 × 32 where it does both and the iterations would be many.
  static bool is_bottom(const Lattice& lattice, Role role) {
    const bool in_lanes = lattice.shape.lanes > 1;
    Index side = in_lanes || role != Role::coarse ? 20 : 9;
    if (in_lanes && role == Role::finest_and_precise) side = 33;
    return !lattice.shared && BandSolver::bandwidth(lattice.shape) <= side &&
           lattice.shape.unknowns() <= side * side;
  }
};

}  // namespace mlsgd::detail::boxes
