#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/mesh/hierarchy.hpp>
#include <mlsgd/mesh/per_axis.hpp>
#include <mlsgd/parallel/transport.hpp>
#include <string_view>

namespace mlsgd {

template <int Dim>
struct BoxOptions {
  PerAxis<double, Dim> lower = 0.0;
  PerAxis<double, Dim> upper = 1.0;
  PerAxis<Index, Dim> cells = 16;  ///< On the coarsest level.
};

namespace detail {

/// Side 2a is the low end of axis a, and side 2a + 1 its high end.
inline constexpr std::array<std::string_view, 6> box_sides = {"left", "right", "bottom",
                                                              "top",  "back",  "front"};

}  // namespace detail

/// Nested grids on a box. Nodes are numbered with x running fastest. Each cell is cut into Dim!
/// simplices around the diagonal from its lowest to its highest corner (Kuhn's triangulation).
template <int Dim>
requires Dimension<Dim>
class Box {
 public:
  static constexpr int dimension = Dim;
  static constexpr int simplices_per_cell = Dim == 3 ? 6 : Dim;
  static constexpr Index max_cells_per_axis = Index{1} << 30;
  using Position = std::array<Index, Dim>;

  explicit Box(const BoxOptions<Dim>& options = {}) : options_(options) {
    for (int axis = 0; axis < Dim; ++axis) {
      detail::require(std::isfinite(length(axis)) && length(axis) > 0,
                      "box: the {} interval [{}, {}] must be finite and not empty", "xyz"[axis],
                      lower(axis), options.upper[axis]);
      detail::require(options.cells[axis] >= 1 && options.cells[axis] <= max_cells_per_axis,
                      "box: the cells along {} must number between 1 and {}, got {}", "xyz"[axis],
                      max_cells_per_axis, options.cells[axis]);
    }
  }

  [[nodiscard]] double lower(int axis) const { return options_.lower[axis]; }
  [[nodiscard]] double length(int axis) const { return options_.upper[axis] - lower(axis); }
  [[nodiscard]] Index cells(int level, int axis) const { return options_.cells[axis] << level; }
  [[nodiscard]] double spacing(int level, int axis) const {
    return length(axis) / static_cast<double>(cells(level, axis));
  }

  [[nodiscard]] Index nodes(int level) const { return count(level, 1, 1); }
  [[nodiscard]] Index cells(int level) const { return count(level, 0, 1); }
  [[nodiscard]] Index simplices(int level) const { return count(level, 0, simplices_per_cell); }

  [[nodiscard]] double measure() const {
    double product = 1;
    for (int axis = 0; axis < Dim; ++axis) product *= length(axis);
    return product;
  }

  /// The difference in node number between neighbours along an axis.
  [[nodiscard]] Index stride(int level, int axis) const {
    Index product = 1;
    for (int before = 0; before < axis; ++before) product *= cells(level, before) + 1;
    return product;
  }

  [[nodiscard]] Position position(int level, Index node) const { return unravel(level, node, 1); }

  [[nodiscard]] Index node(int level, const Position& position) const {
    Index number = 0;
    for (int axis = 0; axis < Dim; ++axis) number += position[axis] * stride(level, axis);
    return number;
  }

  [[nodiscard]] double coordinate(int level, int axis, Index position) const {
    if (position == cells(level, axis)) return options_.upper[axis];
    return lower(axis) +
           length(axis) * static_cast<double>(position) / static_cast<double>(cells(level, axis));
  }

  [[nodiscard]] Point<Dim> point(int level, Index node) const {
    const Position at = position(level, node);
    Point<Dim> x{};
    for (int axis = 0; axis < Dim; ++axis) x[axis] = coordinate(level, axis, at[axis]);
    return x;
  }

  /// A path along the axes, in one of their orders, from a cell's lowest corner to its highest.
  [[nodiscard]] Simplex<Dim> simplex(int level, Index number) const {
    std::array<int, Dim> order{};
    for (int axis = 0; axis < Dim; ++axis) order[axis] = axis;
    for (Index i = 0; i < number % simplices_per_cell; ++i) {
      std::next_permutation(order.begin(), order.end());
    }
    Simplex<Dim> path{node(level, unravel(level, number / simplices_per_cell, 0))};
    for (int i = 0; i < Dim; ++i) path[i + 1] = path[i] + stride(level, order[i]);
    return path;
  }

  [[nodiscard]] std::array<Index, 2> parents(int level, Index number) const {
    Position below = position(level, number);
    Position above = below;
    for (int axis = 0; axis < Dim; ++axis) {
      below[axis] /= 2;
      above[axis] -= below[axis];
    }
    return {node(level - 1, below), node(level - 1, above)};
  }

  [[nodiscard]] std::vector<std::string> boundary_names() const {
    return {detail::box_sides.begin(), detail::box_sides.begin() + std::ptrdiff_t{2} * Dim};
  }

  [[nodiscard]] std::vector<Simplex<Dim - 1>> facets(int level, const std::string& name) const {
    std::vector<Simplex<Dim - 1>> found;
    for (int side = 0; side < 2 * Dim; ++side) {
      if (name.empty() || name == detail::box_sides[side]) add_facets(level, side, found);
    }
    return found;
  }

  /// For each rank, the layers of nodes across the last axis that it owns; some may own none. Cuts
  /// fall on multiples of a power of two, so that they hold on several coarser grids.
  [[nodiscard]] detail::Partition slabs(int level, int ranks) const {
    const Index layers = cells(level, Dim - 1);
    const auto eighth = static_cast<std::size_t>(std::max<Index>(layers / (Index{8} * ranks), 2));
    const auto step = static_cast<Index>(std::bit_floor(eighth));
    const auto cut = [&](int rank) {
      return rank == ranks ? layers + 1 : (layers * rank / ranks + step / 2) / step * step;
    };
    detail::Partition parts;
    for (int rank = 0; rank < ranks; ++rank) parts.push_back({cut(rank), cut(rank + 1)});
    return parts;
  }

  /// The node numbers of `slabs`.
  [[nodiscard]] detail::Partition partition(int level, int ranks) const {
    detail::Partition parts = slabs(level, ranks);
    const Index layer = stride(level, Dim - 1);
    for (Range& part : parts) part = {part.begin * layer, part.end * layer};
    return parts;
  }

 private:
  [[nodiscard]] Index count(int level, Index extra, Index product) const {
    for (int axis = 0; axis < Dim; ++axis) {
      const Index factor = cells(level, axis) + extra;
      product = product > detail::too_many / factor ? detail::too_many : product * factor;
    }
    return product;
  }

  [[nodiscard]] Position unravel(int level, Index number, Index extra) const {
    Position at{};
    for (int axis = 0; axis < Dim; ++axis) {
      at[axis] = number % (cells(level, axis) + extra);
      number /= cells(level, axis) + extra;
    }
    return at;
  }

  void add_facets(int level, int side, std::vector<Simplex<Dim - 1>>& found) const {
    const int normal = side / 2;
    const Index first = side % 2 == 0 ? 0 : cells(level, normal) * stride(level, normal);
    if constexpr (Dim == 1) {
      found.push_back({first});
    } else {
      const int a = (normal + 1) % Dim;
      const Index along = stride(level, a);
      for (Index i = 0; i < cells(level, a); ++i) {
        if constexpr (Dim == 2) {
          found.push_back({first + i * along, first + (i + 1) * along});
        } else {
          const int b = (normal + 2) % Dim;
          const Index across = stride(level, b);
          for (Index j = 0; j < cells(level, b); ++j) {
            const Index corner = first + i * along + j * across;
            found.push_back({corner, corner + along, corner + along + across});
            found.push_back({corner, corner + across, corner + along + across});
          }
        }
      }
    }
  }

  BoxOptions<Dim> options_;
};

}  // namespace mlsgd
