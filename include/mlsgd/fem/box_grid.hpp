#pragma once

#include <mlsgd/fem/domain.hpp>
#include <mlsgd/linalg/sweep.hpp>
#include <span>

namespace mlsgd::detail::boxes {

/// One level of a box as one rank of a team sees it. Its nodes come in sheets across the last axis,
/// and a sheet in rows along x; in 1D a sheet is a single node.
template <int Dim>
struct BoxGrid {
  BoxGrid(const Box<Dim>& mesh, int refinements, int rank, int ranks,
          const PerAxis<double, Dim>& factors = 1.0)
      : box(mesh),
        anisotropy(factors),
        level(refinements),
        slabs(mesh.slabs(level, ranks)),
        own(slabs[rank]),
        sheets{0, mesh.cells(level, Dim - 1) + 1},
        row_nodes(Dim == 1 ? 1 : mesh.cells(level, 0) + 1),
        rows(Dim == 3 ? mesh.cells(level, 1) + 1 : 1) {}

  [[nodiscard]] Index sheet_nodes() const { return row_nodes * rows; }
  [[nodiscard]] Index own_nodes() const { return own.size() * sheet_nodes(); }

  /// The sheets that this rank owns, and one more on either side.
  [[nodiscard]] Range near() const {
    return own.empty() ? own : sheets.overlap({own.begin - 1, own.end + 1});
  }

  /// As the operator sees it.
  [[nodiscard]] double spacing(int axis) const {
    return box.spacing(level, axis) / std::sqrt(anisotropy[axis]);
  }

  [[nodiscard]] Patch<Dim> patch(const Domain<Dim>& domain) const {
    const auto times = [](Range layers, Index each) {
      return Range{layers.begin * each, layers.end * each};
    };
    const Range layers =
        own.empty() ? Range{} : Range{near().begin - 1, near().end}.overlap({0, sheets.end - 1});
    Patch<Dim> found{&domain, level, times(own, sheet_nodes()), times(near(), sheet_nodes()),
                     times(layers, box.simplices(level) / (sheets.end - 1))};
    for (int axis = 0; axis < Dim; ++axis) found.strides[axis] = box.stride(level, axis);
    return found;
  }

  [[nodiscard]] double cell_volume() const {
    return box.measure() / static_cast<double>(box.cells(level));
  }

  [[nodiscard]] static Position row_start(Index sheet, Index row) {
    Position at = {0, row, 0};
    at[Dim - 1] = sheet;
    return at;
  }

  /// Where a row starts among this rank's nodes.
  [[nodiscard]] Index row_offset(Index sheet, Index row) const {
    return ((sheet - own.begin) * rows + row) * row_nodes;
  }

  [[nodiscard]] Position position(Index node) const {
    Position at{};
    std::copy_n(box.position(level, node).begin(), Dim, at.begin());
    return at;
  }

  [[nodiscard]] GridShape shape(const std::array<bool, 6>& fixed, int lanes) const {
    GridShape grid{.dim = Dim, .fixed = fixed, .lanes = lanes};
    for (int axis = 0; axis < Dim; ++axis) {
      grid.cells[axis] = box.cells(level, axis);
      grid.spacing[axis] = spacing(axis);
    }
    return grid;
  }

  Box<Dim> box;
  Point<Dim> anisotropy;
  int level;
  Partition slabs;
  Range own;
  Range sheets;
  Index row_nodes;
  Index rows;  ///< In a sheet.
};

/// Numbers of any magnitude as `unit` times floats of at most 1. Empty if all are zero.
struct ScaledFloats {
  Buffer<float> values;
  double unit = 0;

  ScaledFloats() = default;
  explicit ScaledFloats(std::span<const double> exact) {
    for (const double value : exact) unit = std::max(unit, std::abs(value));
    if (unit == 0) return;
    values = Buffer<float>(std::ssize(exact) + width);
    for (Index i = 0; i < std::ssize(exact); ++i) values[i] = static_cast<float>(exact[i] / unit);
  }

  [[nodiscard]] bool empty() const { return unit == 0; }
};

/// A rank's part of a vector of nodal values, with the sheets next to it.
template <std::floating_point T>
class NodalInput {
 public:
  /// Collective.
  template <int Dim>
  void point_at(const T* values, int lanes, const BoxGrid<Dim>& grid, const Team& team) {
    values_ = values;
    own_ = grid.own;
    sheet_size_ = grid.sheet_nodes() * lanes;
    if (team.size() == 1) return;
    if (halos_.size() < 2 * sheet_size_ + width) halos_ = Buffer<T>(2 * sheet_size_ + width);
    for (const Index side : {0, 1}) {
      wanted_ = grid.slabs;
      for (Range& part : wanted_) {
        const Index sheet = side == 0 ? part.begin - 1 : part.end;
        if (!part.empty()) part = {sheet, sheet + 1};
      }
      redistribute(team, grid.slabs, wanted_, values, halos_.data() + side * sheet_size_,
                   sheet_size_);
    }
  }

  [[nodiscard]] const T* sheet(Index number) const {
    if (own_.contains(number)) return values_ + (number - own_.begin) * sheet_size_;
    return halos_.data() + (number < own_.begin ? 0 : sheet_size_);
  }

 private:
  const T* values_ = nullptr;
  Range own_;
  Index sheet_size_ = 0;
  Partition wanted_;
  Buffer<T> halos_;
};

/// Calls `body(i, at)` for each vector of a row, where i counts floats and `at(values)` loads the
/// matching entries of a table that has one value for each node.
template <class Body>
MLSGD_INLINE void for_row(Index nodes, int lanes, const Body body) {
  if (lanes == 1) {
    for (Index i = 0; i < nodes; i += width) {
      body(i, [i](const float* values) { return load(values + i); });
    }
  } else {
    for (Index i = 0; i < nodes; ++i) {
      body(i * width, [i](const float* values) { return simd::broadcast(values[i]); });
    }
  }
}

/// Writes (from - shift) * scale as floats, the same into every lane.
inline void narrow_row(const double* from, double shift, double scale, float* to, Index nodes,
                       int lanes) {
  Index i = 0;
  for (; lanes == 1 && i + width / 2 <= nodes; i += width / 2) {
    simd::store_narrowed(to + i, (load(from + i) - shift) * scale);
  }
  for (; i < nodes; ++i) {
    const auto value = static_cast<float>((from[i] - shift) * scale);
    simd::store_node(to + i * lanes, simd::broadcast(value), lanes);
  }
}

}  // namespace mlsgd::detail::boxes
