#pragma once

#include <mlsgd/fem/box_window.hpp>
#include <mlsgd/linalg/grid_operator.hpp>

// On Kuhn's triangulation the P1 stiffness matrix couples only neighbours along the axes. An edge
// weighs the sum of the coefficients of the simplices that have it, times volume / spacing².
namespace mlsgd::detail::boxes {

/// Volume / spacing² of a simplex for each axis, as `unit` times a number of at most 1.
template <int Dim>
struct EdgeGeometry {
  explicit EdgeGeometry(const BoxGrid<Dim>& grid) : shortest(grid.box.spacing(grid.level, 0)) {
    for (int axis = 1; axis < Dim; ++axis) {
      shortest = std::min(shortest, grid.box.spacing(grid.level, axis));
    }
    unit = grid.cell_volume() / Box<Dim>::simplices_per_cell / (shortest * shortest);
    for (int axis = 0; axis < Dim; ++axis) {
      const double ratio = shortest / grid.box.spacing(grid.level, axis);
      share[axis] = static_cast<float>(ratio * ratio);
    }
  }

  double shortest;  ///< The least spacing.
  double unit;
  std::array<float, Dim> share{};
};

/// The weights of the edges that lead up from a row along one axis. A simplex's coefficient is the
/// product of t at its corners; t is zero outside the box, and so are simplices that stick out.
template <int Dim, int Axis>
MLSGD_INLINE void edge_weights(const Neighbourhood<Dim> t, float share, Index floats, float* out) {
  constexpr int a = 1 << Axis;
  constexpr int b = 1 << (Axis + 1) % Dim;
  constexpr int c = 1 << (Axis + 2) % Dim;
  for (Index i = 0; i < floats; i += width) {
    const auto up = [&](int axes) { return load(t.moved(axes) + i); };
    const auto down = [&](int axes) { return load(t.moved(0, axes) + i); };
    Floats weight = share * up(0) * up(a);
    if constexpr (Dim == 2) weight *= up(a | b) + down(b);
    if constexpr (Dim == 3) {
      weight *= up(a | b | c) * (up(a | b) + up(a | c)) + down(b | c) * (down(b) + down(c)) +
                down(b) * up(a | c) + down(c) * up(a | b);
    }
    store(out + i, weight);
  }
}

/// Fills in the operator's weights for the row that starts at `start`. t is the coefficient's root
/// of order Dim + 1.
template <int Dim>
void write_stiffness(const EdgeGeometry<Dim>& geometry, const Neighbourhood<Dim>& t,
                     const Position& start, const GridOperator& op, float* scratch) {
  const Lattice& lattice = op.lattice;
  if (!lattice.stores(start)) return;
  const Index floats = lattice.stored_row() * lattice.shape.lanes;
  [&]<int... Axis>(std::integer_sequence<int, Axis...>) {
    ((edge_weights<Dim, Axis>(t, geometry.share[Axis], floats, scratch),
      lattice.write_row(scratch, start, op.weights[Axis])),
     ...);
  }
  (std::make_integer_sequence<int, Dim>{});
}

}  // namespace mlsgd::detail::boxes
