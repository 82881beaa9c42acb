#pragma once

#include <mlsgd/linalg/multigrid.hpp>

namespace mlsgd::detail::boxes {

/// A V(2,2) cycle of damped Jacobi on the grids of a Multigrid. A correction reaches the black
/// nodes as the weighted mean of their red neighbours.
template <int Dim>
class JacobiCycle {
 public:
  static constexpr int fields_per_grid = 4;

  explicit JacobiCycle(Multigrid<Dim>& finest) : finest_(&finest) {
    for (Multigrid<Dim>* grid = finest_; grid != nullptr; grid = grid->coarser.get()) {
      fields_.emplace_back(grid->op.lattice, fields_per_grid);
    }
  }

  /// z ≈ the black part of A⁻¹ r, for an r that is zero on the red nodes. Collective.
  void precondition(float* r, float* z) { cycle(*finest_, 0, {zeros(), r}, {fields_[0][2], z}); }

  [[nodiscard]] float* zeros() { return fields_[0][3]; }

 private:
  static constexpr int sweeps = 2;
  static constexpr float damping = 2.F * Dim / (2 * Dim + 1);

  void cycle(Multigrid<Dim>& grid, std::size_t depth, const Pair& b, const Pair& x) {
    if (grid.direct) return grid.cycle();
    const GridOperator& op = grid.op;
    const Pair r = fields_[depth].pair(0);
    const auto find_residual = [&](Range layers) {
      for (const int colour : {red, black}) {
        for_nodes<Dim>(op, colour, layers, [=](const Star<Dim>& star, Index i) MLSGD_INLINE_LAMBDA {
          const Floats applied = star.apply(i, load(x[colour] + i), x[1 - colour]);
          store(r[colour] + i, load(b[colour] + i) - applied);
        });
      }
    };
    const auto step = [&](Range layers) {
      for (const int colour : {red, black}) {
        for_nodes<Dim>(op, colour, layers, [=](const Star<Dim>& star, Index i) MLSGD_INLINE_LAMBDA {
          const Floats change = damping * load(star.inverse + i) * load(r[colour] + i);
          store(x[colour] + i, load(x[colour] + i) + change);
        });
      }
    };
    const Stage residual(find_residual, x[red], x[black]);
    const auto smooth = [&] {
      for (int i = 0; i < sweeps; ++i) sweep(op.lattice, {residual, step});
    };

    for (float* field : x) std::fill_n(field, op.lattice.layers * op.lattice.pitch, 0.F);
    smooth();
    const auto scale = [&](Range layers) { divide<Dim>(op, black, r[black], r[black], layers); };
    grid.descend(r[black], r[red], r[red], {residual, scale});
    cycle(*grid.coarser, depth + 1, grid.coarser->b, grid.coarser->u);
    const auto correct = [&](Range layers) {
      follow_red<Dim>(op, r[red], x[black], Floats{}, x[black], layers);
      for_nodes<Dim>(op, red, layers, [=](const Star<Dim>&, Index i) MLSGD_INLINE_LAMBDA {
        store(x[red] + i, load(x[red] + i) + load(r[red] + i));
      });
    };
    grid.ascend(r[red], {{correct, r[red]}});
    smooth();
  }

  Multigrid<Dim>* finest_;
  std::vector<Fields<>> fields_;
};

}  // namespace mlsgd::detail::boxes
