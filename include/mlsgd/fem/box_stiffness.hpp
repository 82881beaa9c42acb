#pragma once

#include <mlsgd/fem/box_window.hpp>
#include <mlsgd/linalg/grid_operator.hpp>

// On Kuhn's triangulation the P1 stiffness matrix couples only neighbours along the axes. An edge
// weighs the sum of the coefficients of the simplices that have it, times volume / spacing².
namespace mlsgd::detail::boxes {

/// Volume / spacing² of a simplex for each axis, as `unit` times a number of at most 1.
template <int Dim>
struct EdgeGeometry {
  explicit EdgeGeometry(const BoxGrid<Dim>& grid) : shortest(grid.spacing(0)) {
    for (int axis = 1; axis < Dim; ++axis) {
      shortest = std::min(shortest, grid.spacing(axis));
    }
    unit = grid.cell_volume() / Box<Dim>::simplices_per_cell / (shortest * shortest);
    for (int axis = 0; axis < Dim; ++axis) {
      const double ratio = shortest / grid.spacing(axis);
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

/// The same where the simplices differ in more than y: a table of what each adds to each edge.
template <int Dim>
class UnevenStiffness {
 public:
  UnevenStiffness(const BoxGrid<Dim>& grid, int fields)
      : pitch_(pitch_of(grid)), weights_(size(grid)), fields_(fields > 1 ? size(grid) : 0) {}

  static double bytes(const BoxGrid<Dim>& grid, int fields) {
    return (fields > 1 ? 8 : 4) * static_cast<double>(size(grid));
  }

  /// A cell's corners are a path along the axes, whose steps are the edges that have weight.
  void set(const BoxGrid<Dim>& grid, const Element<Dim>& cell, const std::array<double, 6>& weights,
           double unit, int field) {
    std::array<int, Dim> path{};
    for (int k = 0; k < Dim; ++k) {
      while (grid.box.stride(grid.level, path[k]) != cell.nodes[k + 1] - cell.nodes[k]) ++path[k];
    }
    for (int k = 0; k < Dim; ++k) {
      const Index node = cell.nodes[k] - grid.own.begin * grid.sheet_nodes();
      if (node < 0 || node >= grid.own_nodes()) continue;
      const int term = Dim < 3 ? k : 2 * k + (path[k == 0 ? 1 : 0] == (path[k] + 1) % Dim ? 0 : 1);
      const Index at =
          start(node / grid.row_nodes, path[k]) + term * pitch_ + node % grid.row_nodes;
      weights_[at] = static_cast<float>(weights[k * (k + 3) / 2] / unit);
      if (fields_.size() > 0) fields_[at] = static_cast<float>(field);
    }
  }

  /// Adds the simplices of one field, whose roots are t, to the weights of a rank's row.
  void write(int field, const Neighbourhood<Dim>& t, Index row, const Position& first,
             const GridOperator& op, float* scratch) const {
    if (!op.lattice.stores(first)) return;
    for (int axis = 0; axis < Dim; ++axis) {
      if (field > 0) op.lattice.read_row(op.weights[axis], first, scratch);
      const int a = 1 << axis, b = 1 << (axis + 1) % Dim, c = 1 << (axis + 2) % Dim;
      // The other corners of the simplices around the edge, as `set` numbers them.
      const float* const none = t.moved(0);
      std::array<std::array<const float*, 2>, 6> others = {
          {{t.moved(a | b), none}, {t.moved(0, b), none}}};
      if constexpr (Dim == 3) {
        others = {{{t.moved(a | b), t.moved(7)},
                   {t.moved(a | c), t.moved(7)},
                   {t.moved(0, b), t.moved(a | c)},
                   {t.moved(0, c), t.moved(a | b)},
                   {t.moved(0, b | c), t.moved(0, c)},
                   {t.moved(0, b | c), t.moved(0, b)}}};
      }
      const float* const weights = weights_.data() + start(row, axis);
      const float* const fields = fields_.size() > 0 ? fields_.data() + start(row, axis) : nullptr;
      for_row(op.lattice.stored_row(), static_cast<int>(t.lanes),
              [&, far = t.moved(a), pitch = pitch_](Index i, auto at) {
                Floats sum{};
#pragma GCC unroll 6
                for (int term = 0; term < terms; ++term) {
                  Floats product = at(weights + term * pitch);
                  for (int k = 0; k < Dim - 1; ++k) product *= load(others[term][k] + i);
                  sum += fields == nullptr
                             ? product
                             : (at(fields + term * pitch) == static_cast<float>(field) ? product
                                                                                       : Floats{});
                }
                sum *= load(none + i) * load(far + i);
                store(scratch + i, field > 0 ? sum + load(scratch + i) : sum);
              });
      op.lattice.write_row(scratch, first, op.weights[axis]);
    }
  }

 private:
  static constexpr int terms = Box<Dim>::simplices_per_cell;

  static Index pitch_of(const BoxGrid<Dim>& grid) {
    return round_up(grid.row_nodes, Dim == 1 ? 1 : width);
  }
  static Index size(const BoxGrid<Dim>& grid) {
    return grid.own.size() * grid.rows * Dim * terms * pitch_of(grid) + width;
  }
  [[nodiscard]] Index start(Index row, int axis) const {
    return (row * Dim + axis) * terms * pitch_;
  }

  Index pitch_;
  Buffer<float> weights_;
  Buffer<float> fields_;  ///< Each term's, if there are several.
};

}  // namespace mlsgd::detail::boxes
