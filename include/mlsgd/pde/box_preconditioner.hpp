#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/linalg/grid_solver.hpp>
#include <mlsgd/pde/box_units.hpp>

namespace mlsgd::detail::boxes {

/// (damping + H / ‖H‖)⁻¹ for a control that acts everywhere, within a factor of about 2.
///
/// The model of the Hessian is H = L⁻², where L = D⁻¹ A is -Δ plus the mean reaction. With
/// s = λ_min(L) / √damping, the inverse is close to [(L + s)⁻¹ L]² / damping: two multigrid solves.
template <int Dim>
class BoxPreconditioner {
 public:
  [[gnu::cold]] BoxPreconditioner(const BoxGrid<Dim>& grid, const std::array<bool, 6>& fixed,
                                  double reaction, const Team& team)
      : grid_(grid),
        geometry_(grid),
        reaction_(reaction),
        lowest_(reaction),
        window_(grid_, 1),
        solver_(Lattice::over_sheets(grid.shape(fixed, 1), team, grid.slabs), true, {}) {
    for (int axis = 0; axis < Dim; ++axis) {
      const double h = shape().spacing[axis];
      const int ends = int{fixed[2 * axis]} + int{fixed[2 * axis + 1]};
      lowest_ += std::pow(
          2 / h *
              std::sin(std::numbers::pi * ends / (4.0 * static_cast<double>(shape().cells[axis]))),
          2);
    }
  }

  /// Collective. False if float cannot resolve the model, which is then of no further use.
  bool apply(double damping, In g, Out out) {
    if (damping != damping_) set_up(damping);
    dense::scale(out, 1 / damping, g);
    for (int pass = 0; pass < 2 && !solver_.gave_up(0); ++pass) filter(out.data());
    return !solver_.gave_up(0);
  }

 private:
  static constexpr double tolerance = 1e-5;

  [[nodiscard]] const Lattice& lattice() const { return solver_.lattice(); }
  [[nodiscard]] const GridShape& shape() const { return lattice().shape; }

  /// The operator A + s D, in the unit of the edges unless the shift is far larger.
  void set_up(double damping) {
    const double shift = (reaction_ + lowest_ / std::sqrt(damping)) * grid_.cell_volume();
    unit_ = std::max(geometry_.unit, 1e-6 * shift);
    const auto root = static_cast<float>(std::pow(geometry_.unit / unit_, 1.0 / (Dim + 1)));
    window_.slide(
        [&](auto, float* t) { std::fill_n(t, grid_.row_nodes, root); },
        [&](auto row, const Neighbourhood<Dim>& t, float* scratch) {
          write_stiffness(geometry_, t, row.start(), solver_.op(), scratch);
          for (Position at = row.start(); at[0] < row.start()[0] + grid_.row_nodes; ++at[0]) {
            scratch[at[0] - row.start()[0]] = static_cast<float>(shift / unit_ * share(at));
          }
          lattice().write_row(scratch, row.start(), solver_.op().reaction);
        });
    solver_.set_up();
    damping_ = damping;
  }

  /// A node's lumped mass over the cell volume. A cell gives each corner its simplices there.
  [[nodiscard]] double share(const Position& at) const {
    constexpr std::array<double, 4> factorial = {1, 1, 2, 6};
    int low = 0;
    int high = 0;
    for (int axis = 0; axis < Dim; ++axis) {
      low += at[axis] == 0 ? 1 : 0;
      high += at[axis] == shape().cells[axis] ? 1 : 0;
    }
    return factorial[low] * factorial[high] / (factorial[low + high] * (low + high + 1));
  }

  /// (A v)_i at a free node, in double because v is smooth.
  [[nodiscard]] double apply_stiffness(const Position& at) const {
    const auto value = [&](const Position& node) {
      if (!shape().is_free(node)) return 0.0;
      const double* sheet = input_.sheet(node[Dim - 1]);
      return sheet[Dim == 1 ? 0 : node[0] + (Dim == 3 ? node[1] * grid_.row_nodes : 0)];
    };
    const double own = value(at);
    double sum = reaction_ * grid_.cell_volume() * share(at) * own;
    for (int axis = 0; axis < Dim; ++axis) {
      for (const Index step : {-1, 1}) {
        Position next = at;
        next[axis] += step;
        if (next[axis] < 0 || next[axis] > shape().cells[axis]) continue;
        const float weight = *lattice().find(solver_.op().weights[axis], std::min(at, next));
        sum += unit_ * weight * (own - value(next));
      }
    }
    return sum;
  }

  /// The same along a row, quickly where all neighbours are free and all weights alike.
  void apply_stiffness(const Position& start, double scale, float* out) const {
    Position at = start;
    const auto slowly = [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        at[0] = start[0] + i;
        out[i] = shape().is_free(at) ? static_cast<float>(scale * apply_stiffness(at)) : 0;
      }
    };
    bool inner = Dim > 1 && grid_.row_nodes > 4;
    for (int axis = 1; axis < Dim; ++axis) {
      inner = inner && start[axis] >= 2 && start[axis] <= shape().cells[axis] - 2;
    }
    if (!inner) return slowly(0, grid_.row_nodes);
    slowly(0, 2);
    slowly(grid_.row_nodes - 2, grid_.row_nodes);
    const auto row_at = [&](Index step) {
      return input_.sheet(start[Dim - 1] + step) + (Dim == 3 ? start[1] * grid_.row_nodes : 0);
    };
    const double* v = row_at(0);
    std::array<std::array<const double*, 2>, 3> beside = {
        {{v - 1, v + 1},
         {v - (Dim == 3 ? grid_.row_nodes : 0), v + (Dim == 3 ? grid_.row_nodes : 0)}}};
    beside[Dim - 1] = {row_at(-1), row_at(1)};
    const double edge = scale * geometry_.unit * Box<Dim>::simplices_per_cell;
    for (Index i = 2; i < grid_.row_nodes - 2; ++i) {
      double sum = 0;
#pragma GCC unroll 3
      for (int axis = 0; axis < Dim; ++axis) {
        sum += geometry_.share[axis] * (2 * v[i] - beside[axis][0][i] - beside[axis][1][i]);
      }
      out[i] = static_cast<float>(edge * sum + scale * reaction_ * grid_.cell_volume() * v[i]);
    }
  }

  /// v becomes (L + s)⁻¹ L v on the free nodes. On a fixed side the control acts only through the
  /// mass matrix, like boundary values of h² z / 6, which gives H a diagonal block of (h √λ)³ / 12.
  void filter(double* v) {
    const double size = lattice().team.max(Extremes(v, grid_.own_nodes(), 1).magnitude());
    if (size == 0) return;
    input_.point_at(v, 1, grid_, lattice().team);
    const auto nothing = [](auto, float*) {};
    window_.slide(nothing, [&](auto row, const Neighbourhood<Dim>&, float* scratch) {
      apply_stiffness(row.start(), 1 / (unit_ * size), scratch);
      lattice().write_row(scratch, row.start(), solver_.rhs());
    });
    solver_.solve(tolerance);
    const double h = *std::max_element(shape().spacing.begin(), shape().spacing.end());
    const double block = std::min(std::pow(h * std::sqrt(lowest_), 3) / 12, 1.0);
    const double on_sides = std::sqrt(damping_ / (damping_ + block));
    window_.slide(nothing, [&](auto row, const Neighbourhood<Dim>&, float* scratch) {
      Position at = row.start();
      lattice().read_row(solver_.solution(), at, scratch);
      double* to = v + grid_.row_offset(row.sheet, row.number);
      const GridShape grid = shape();
      for (Index i = 0; i < grid_.row_nodes; ++i, ++at[0]) {
        to[i] = grid.is_free(at) ? size * scratch[i] : on_sides * to[i];
      }
    });
  }

  BoxGrid<Dim> grid_;
  EdgeGeometry<Dim> geometry_;
  double reaction_;
  double lowest_;  ///< λ_min(L)
  double damping_ = 0;
  double unit_ = 1;
  Window<Dim> window_;
  GridSolver<Dim> solver_;
  NodalInput<double> input_;
};

}  // namespace mlsgd::detail::boxes
