#pragma once

#include <mlsgd/fem/box_window.hpp>
#include <mlsgd/fem/mass.hpp>

namespace mlsgd::detail::boxes {

/// A consistent P1 mass matrix, on a rank's nodes.
///
/// A node is coupled with those that lie one step up, or one step down, along any set of axes.
template <int Dim>
class BoxMass {
 public:
  /// The weight 1, in units of the cell volume. Only the rows on the sides differ from the others.
  explicit BoxMass(const BoxGrid<Dim>& grid) : BoxMass(true, grid) {
    // A box with two cells along the axes of the rows' numbers has one row of each kind.
    PerAxis<Index, Dim> cells = 2;
    if (Dim > 1) cells[0] = grid.row_nodes - 1;
    const BoxGrid<Dim> kinds(Box<Dim>({.cells = cells}), 0, 0, 1);
    const DomainOf<Box<Dim>> domain(kinds.box);
    const Patch<Dim> patch = kinds.patch(domain);
    NodalMatrix matrix(patch);
    for (Index number = 0; number < patch.cells.end; ++number)
      matrix.add(patch, domain.cell(0, number),
                 ElementMass::even(Dim + 1, 1.0 / Box<Dim>::simplices_per_cell));
    lay_out(patch, matrix, 1);
  }

  BoxMass(const BoxGrid<Dim>& grid, const Patch<Dim>& patch, const NodalMatrix& matrix, double unit)
      : BoxMass(false, grid) {
    if (unit > 0) lay_out(patch, matrix, unit);
  }

  static double bytes(const BoxGrid<Dim>& grid, bool uniform) {
    return 4.0 * static_cast<double>(stored_rows(grid, uniform) * tables *
                                     (round_up(grid.row_nodes, Dim == 1 ? 1 : width)));
  }

  /// Calls `take(i, product, at)` for each vector of the row of M v / unit: see for_row.
  /// Beyond the row's end the product is arbitrary.
  template <class Take>
  MLSGD_INLINE void multiply(Index sheet, Index row, const Neighbourhood<Dim> v,
                             const Take take) const {
    const float* entries = find(sheet, row);
    const Index pitch = pitch_;
    for_row(row_nodes_, static_cast<int>(v.lanes), [=](Index i, const auto at) MLSGD_INLINE_LAMBDA {
      Floats product = at(entries) * load(v.moved(0) + i);
#pragma GCC unroll 7
      for (int axes = 1; axes < 1 << Dim; ++axes) {
        product += at(entries + (2 * axes - 1) * pitch) * load(v.moved(axes) + i) +
                   at(entries + 2 * axes * pitch) * load(v.moved(0, axes) + i);
      }
      take(i, product, at);
    });
  }

  /// Unit / lumped mass for the nodes of a row; zero where there is no mass.
  [[nodiscard]] const float* inverse_lumped(Index sheet, Index row) const {
    return find(sheet, row) + (tables - 1) * pitch_;
  }

 private:
  /// For each row: the diagonal, each coupling, and the inverse of their sum.
  static constexpr Index tables = 2 << Dim;

  BoxMass(bool uniform, const BoxGrid<Dim>& grid)
      : uniform_(uniform),
        own_(grid.own),
        last_sheet_(grid.sheets.end - 1),
        rows_(grid.rows),
        row_nodes_(grid.row_nodes),
        pitch_(round_up(row_nodes_, Dim == 1 ? 1 : width)),
        entries_(stored_rows(grid, uniform) * tables * pitch_ + width) {}

  static Index stored_rows(const BoxGrid<Dim>& grid, bool uniform) {
    return uniform ? (Dim == 3 ? 9 : 3) : grid.own.size() * grid.rows;
  }

  [[nodiscard]] const float* find(Index sheet, Index row) const {
    const auto kind = [](Index at, Index last) { return at == 0 ? 0 : (at < last ? 1 : 2); };
    const Index number = uniform_
                             ? kind(sheet, last_sheet_) * (Dim == 3 ? 3 : 1) + kind(row, rows_ - 1)
                             : (sheet - own_.begin) * rows_ + row;
    return entries_.data() + number * tables * pitch_;
  }

  void lay_out(const Patch<Dim>& patch, const NodalMatrix& matrix, double unit) {
    constexpr double least = 1e-30;
    for (Index node = 0; node < patch.own.size(); ++node) {
      float* entries = &entries_[node / row_nodes_ * tables * pitch_ + node % row_nodes_];
      const Index at = patch.own.begin - patch.near.begin + node;
      double sum = 0;
      const auto set = [&](Index table, double entry) {
        entries[table * pitch_] = static_cast<float>(entry / unit);
        sum += entry / unit;
      };
      set(0, matrix.diagonal[at]);
      for (int axes = 1; axes < 1 << Dim; ++axes) {
        set(2 * axes - 1, matrix.edges[at * patch.edges_up + axes - 1]);
        // Beyond a side this is an edge that does not exist, and so is zero.
        if (const Index below = at - patch.step(axes); below >= 0)
          set(2 * axes, matrix.edges[below * patch.edges_up + axes - 1]);
      }
      entries[(tables - 1) * pitch_] = sum > least ? static_cast<float>(1 / sum) : 0;
    }
  }

  bool uniform_;
  Range own_;
  Index last_sheet_;
  Index rows_;
  Index row_nodes_;
  Index pitch_;
  Buffer<float> entries_;
};

}  // namespace mlsgd::detail::boxes
