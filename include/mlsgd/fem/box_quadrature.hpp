#pragma once

#include <mlsgd/fem/box_grid.hpp>
#include <mlsgd/mesh/function.hpp>

namespace mlsgd::detail::boxes {

/// A simplex of a box, with the quadrature rule of degree 2 that has one point near each corner.
template <int Dim>
struct Cell {
  static constexpr int corners = Dim + 1;
  /// A point's barycentric coordinate for each other corner, and for its own.
  static constexpr double far =
      std::array{0.21132486540518712, 1. / 6, 0.13819660112501052}[Dim - 1];
  static constexpr double close = 1 - Dim * far;

  Simplex<Dim> nodes;
  std::array<int, corners> bits;  ///< The axes along which a corner lies above the first.
  std::array<Point<Dim>, corners> points;
  Point<Dim> centroid;

  /// Turns values at the points into the means of their products with each hat function, or values
  /// at the corners, times `corners`, into those at the points.
  static std::array<double, corners> mix(std::array<double, corners> values) {
    double sum = 0;
    for (const double value : values) sum += value;
    for (double& value : values) value = (far * sum + (close - far) * value) * (1.0 / corners);
    return values;
  }
};

template <int Dim>
using CellVisitor = std::type_identity_t<Callback<const Cell<Dim>&>>;

/// Calls `visit(cell)` for each simplex between a sheet and the next.
template <int Dim>
void for_cells_above(const BoxGrid<Dim>& grid, Index sheet, CellVisitor<Dim> visit) {
  const Box<Dim>& box = grid.box;
  const Index across = Dim == 1 ? 1 : grid.row_nodes - 1;
  for (Index k = 0; k < across * (Dim == 3 ? grid.rows - 1 : 1); ++k) {
    Position at = {k % across, k / across, 0};
    at[Dim - 1] = sheet;
    std::array<Point<Dim>, 2> ends{};
    std::array<int, Dim> order{};
    Cell<Dim> cell{};
    for (int axis = 0; axis < Dim; ++axis) {
      order[axis] = axis;
      cell.nodes[0] += at[axis] * box.stride(grid.level, axis);
      for (const int end : {0, 1})
        ends[end][axis] = box.coordinate(grid.level, axis, at[axis] + end);
    }
    do {
      for (int i = 0; i < Dim; ++i) {
        cell.nodes[i + 1] = cell.nodes[i] + box.stride(grid.level, order[i]);
        cell.bits[i + 1] = cell.bits[i] | 1 << order[i];
      }
      for (int axis = 0; axis < Dim; ++axis) {
        double sum = 0;
        for (const int bits : cell.bits) sum += ends[bits >> axis & 1][axis];
        cell.centroid[axis] = sum * (1.0 / cell.corners);
        for (int i = 0; i < cell.corners; ++i) {
          const double corner = ends[cell.bits[i] >> axis & 1][axis];
          cell.points[i][axis] = cell.far * sum + (cell.close - cell.far) * corner;
        }
      }
      visit(cell);
    } while (std::next_permutation(order.begin(), order.end()));
  }
}

/// Calls `visit(cell)` for each simplex that touches this rank's nodes. Simplices that share a node
/// are never visited at once, and their order does not depend on the threads.
template <int Dim>
void for_cells(const BoxGrid<Dim>& grid, CellVisitor<Dim> visit) {
  if (grid.own.empty()) return;
  const Range bases = {grid.near().begin, grid.near().end - 1};
  for (const Index parity : {0, 1}) {
    const Index first = bases.begin + (bases.begin + parity) % 2;
    parallel_for((bases.end - first + 1) / 2,
                 [&](Index i) { for_cells_above(grid, first + 2 * i, visit); });
  }
}

/// The value at x. Throws InvalidInput unless it is finite and at least 0.
template <int Dim>
double not_negative_at(const Function<Dim>& f, const std::type_identity_t<Point<Dim>>& x,
                       std::string_view name) {
  const double value = f.finite_at(x, name);
  if (value < 0) {
    fail("{} must not be negative, but is {:g} at {}", name, value, Function<Dim>::describe(x));
  }
  return value;
}

/// ∫ f φ_i for each node of this rank. Messages call f by `name`.
template <int Dim>
Buffer<double> integrate_against_hats(const BoxGrid<Dim>& grid, const Function<Dim>& f,
                                      std::string_view name, bool may_be_negative) {
  Buffer<double> loads(grid.own_nodes());
  const Index first = grid.own.begin * grid.sheet_nodes();
  const double volume = grid.cell_volume() / Box<Dim>::simplices_per_cell;
  for_cells(grid, [&](const Cell<Dim>& cell) {
    std::array<double, Dim + 1> values{};
    for (int i = 0; i <= Dim; ++i)
      values[i] = may_be_negative ? f.finite_at(cell.points[i], name)
                                  : not_negative_at(f, cell.points[i], name);
    values = cell.mix(values);
    for (int i = 0; i <= Dim; ++i) {
      const Index node = cell.nodes[i] - first;
      if (node >= 0 && node < loads.size()) loads[node] += volume * values[i];
    }
  });
  return loads;
}

}  // namespace mlsgd::detail::boxes
