#pragma once

#include <bit>
#include <mlsgd/fem/domain.hpp>
#include <mlsgd/io/raster.hpp>

namespace mlsgd {

namespace detail {

/// A raster's values by place, and where they jump.
class RasterLookup {
 public:
  /// `missing` is the value where there are no data.
  RasterLookup(Raster raster, double missing, const Extent<2>& domain)
      : raster_(std::move(raster)), missing_(missing) {
    // A header's rounded numbers may leave a sliver of the domain outside. A mask ends at its edge
    // unless that is the domain's.
    constexpr double sliver = 0.02;
    for (int axis = 0; axis < 2; ++axis) {
      const auto count = static_cast<double>(raster_.cells[axis]);
      const auto overhang = [&](double left_out) {
        return std::isnan(missing) || left_out <= sliver ? sliver : 0;
      };
      reach_.lower[axis] = -overhang(-in_cells(axis, domain.lower[axis]));
      reach_.upper[axis] = count + overhang(in_cells(axis, domain.upper[axis]) - count);
    }
    for (double& value : raster_.values) value = std::isnan(value) ? missing : value;
    for (int scale = 0; blocks(0, scale) * blocks(1, scale) > 1; ++scale) {
      std::vector<bool> even(blocks(0, scale + 1) * blocks(1, scale + 1), true);
      for (Index j = 0; j < blocks(1, scale); ++j) {
        for (Index i = 0; i < blocks(0, scale); ++i) {
          if (!is_all(scale, i, j, value(i / 2 * 2 << scale, j / 2 * 2 << scale)))
            even[j / 2 * blocks(0, scale + 1) + i / 2] = false;
        }
      }
      even_.push_back(std::move(even));
    }
  }

  [[nodiscard]] double at(double x, double y) const {
    const Index i = cell_of(0, x, 0), j = cell_of(1, y, 0);
    return is_inside(0, i) && is_inside(1, j) ? value(i, j) : missing_;
  }

  /// See FunctionTraits. A line that all but touches the box's side does not count.
  [[nodiscard]] std::optional<GridLine> jump_in(const Extent<2>& box) const {
    constexpr double touching = 1e-5;
    std::array<Index, 2> first{}, last{};
    for (int axis = 0; axis < 2; ++axis) {
      first[axis] = cell_of(axis, box.lower[axis], touching);
      last[axis] = std::max(first[axis], cell_of(axis, box.upper[axis], -touching));
      if (last[axis] < 0 || first[axis] == raster_.cells[axis]) return std::nullopt;
    }
    const auto line = [&](int axis, double cells) -> std::optional<GridLine> {
      const double x = raster_.lower[axis] + cells * raster_.spacing[axis];
      if (box.lower[axis] < x && x < box.upper[axis]) return GridLine{axis, x};
      return std::nullopt;
    };
    for (int axis = 0; axis < 2; ++axis) {
      if (first[axis] < 0) return line(axis, reach_.lower[axis]);
      if (!is_inside(axis, last[axis])) return line(axis, reach_.upper[axis]);
    }
    if (is_even(first, last)) return std::nullopt;
    // Between the largest blocks, so that even ones stay whole.
    const int axis = last[1] - first[1] > last[0] - first[0] ? 1 : 0;
    const auto block = std::bit_floor(static_cast<std::size_t>(first[axis] ^ last[axis]));
    return line(axis, static_cast<double>(last[axis] - last[axis] % static_cast<Index>(block)));
  }

 private:
  [[nodiscard]] double in_cells(int axis, double x) const {
    return (x - raster_.lower[axis]) / raster_.spacing[axis];
  }
  [[nodiscard]] double value(Index i, Index j) const {
    return raster_.values[j * raster_.cells[0] + i];
  }
  [[nodiscard]] Index blocks(int axis, int scale) const {
    return divide_up(raster_.cells[axis], Index{1} << scale);
  }
  [[nodiscard]] bool is_inside(int axis, Index cell) const {
    return cell >= 0 && cell < raster_.cells[axis];
  }

  /// Whether a block of 2^scale cells a side has this value throughout.
  [[nodiscard]] bool is_all(int scale, Index i, Index j, double wanted) const {
    const double found = value(i << scale, j << scale);
    return (found == wanted || (std::isnan(found) && std::isnan(wanted))) &&
           (scale == 0 || even_[scale - 1][j * blocks(0, scale) + i]);
  }

  [[nodiscard]] bool is_even(const std::array<Index, 2>& first,
                             const std::array<Index, 2>& last) const {
    const auto widest = static_cast<std::size_t>(std::max(last[0] - first[0], last[1] - first[1]));
    const int scale = std::max(static_cast<int>(std::bit_width(widest + 1)) - 2, 0);
    for (Index j = first[1] >> scale; j <= last[1] >> scale; ++j) {
      for (Index i = first[0] >> scale; i <= last[0] >> scale; ++i) {
        if (!is_all(scale, i, j, value(first[0], first[1]))) return false;
      }
    }
    return true;
  }

  /// Of the place that lies `shift` cells further on. Outside it is -1, or the number of cells.
  [[nodiscard]] Index cell_of(int axis, double x, double shift) const {
    const double at = in_cells(axis, x) + shift;
    const auto count = static_cast<double>(raster_.cells[axis]);
    if (!(at >= reach_.lower[axis])) return -1;
    return static_cast<Index>(at > reach_.upper[axis] ? count : std::clamp(at, 0.0, count - 1));
  }

  Raster raster_;
  double missing_;
  Extent<2> reach_;                      ///< In cells.
  std::vector<std::vector<bool>> even_;  ///< For blocks of 2, 4, ... cells a side.
};

/// A raster that was clipped to the domain lacks the cells that the rim cuts beside their centre.
/// Those take the value of a neighbour.
template <MeshHierarchy M>
void fill_rim(const M& mesh, Raster& raster) {
  const auto [columns, rows] = raster.cells;
  std::vector<std::pair<Index, double>> fills;
  std::optional<Locator<M>> locate;
  for (Index k = 0; k < columns * rows; ++k) {
    if (!std::isnan(raster.values[k])) continue;
    const Index i = k % columns, j = k / columns;
    double near = NAN;
    for (const Index around : {1, 3, 5, 7, 0, 2, 6, 8}) {
      const Index a = i + around % 3 - 1, b = j + around / 3 - 1;
      if (std::isnan(near) && a >= 0 && a < columns && b >= 0 && b < rows)
        near = raster.values[b * columns + a];
    }
    if (std::isnan(near)) continue;
    if (!locate) locate.emplace(mesh, 0);
    Point<M::dimension> centre = mesh.point(0, 0);
    for (int axis = 0; axis < 2; ++axis)
      centre[axis] = raster.lower[axis] +
                     (static_cast<double>(axis == 0 ? i : j) + 0.5) * raster.spacing[axis];
    // In 3D, straight above or below the nearest point of the domain is inside too.
    const Location<M::dimension> at = (*locate)(centre);
    Point<2> away{};
    for (int corner = 0; corner <= M::dimension; ++corner) {
      for (int axis = 0; axis < 2; ++axis)
        away[axis] += at.weights[corner] * (mesh.point(0, at.nodes[corner])[axis] - centre[axis]);
    }
    constexpr double rounding = 1e-6;
    if (std::hypot(away[0], away[1]) > rounding * raster.spacing[0]) fills.emplace_back(k, near);
  }
  for (const auto& [k, value] : fills) raster.values[k] = value;
}

}  // namespace detail

/// A raster as a function of the mesh's first two coordinates. It is NaN where there are no data,
/// and its name then says why, for the message of whatever needs a value there. For a mask, give
/// a `missing` of 0.
template <MeshHierarchy M>
Function<M::dimension> raster_function(const M& mesh, Raster raster,
                                       const std::string& name = "the raster",
                                       double missing = NAN) {
  constexpr int dim = M::dimension;
  if constexpr (dim == 1) {
    fail("a raster needs a domain of two or three dimensions");
  } else {
    require(raster.cells[0] >= 1 && raster.cells[1] >= 1 &&
                std::ssize(raster.values) == raster.cells[0] * raster.cells[1],
            "{}: its values do not fill its cells", name);
    const std::string axes = detail::axes_of(mesh);
    const auto along = [&](int axis) {
      return fmt::format(
          "{} = {:.10g} to {:.10g}", axes[axis], raster.lower[axis],
          raster.lower[axis] + static_cast<double>(raster.cells[axis]) * raster.spacing[axis]);
    };
    const std::string told = fmt::format(
        "{} does not cover the domain, or has no data where they count{}. It spans {} and {}, and",
        name, raster.stray_mark ? fmt::format(" ({:g} is taken for none)", *raster.stray_mark) : "",
        along(0), along(1));
    detail::fill_rim(mesh, raster);
    const auto flat = [](const Extent<dim>& box) {
      return Extent<2>{{box.lower[0], box.lower[1]}, {box.upper[0], box.upper[1]}};
    };
    const auto lookup = std::make_shared<const detail::RasterLookup>(
        std::move(raster), missing, flat(detail::DomainOf<M>(mesh).extent));
    const auto jump_in = [lookup, flat](const Extent<dim>& box) {
      return lookup->jump_in(flat(box));
    };
    return Function<dim>([lookup](const Point<dim>& x) { return lookup->at(x[0], x[1]); })
        .with({.smooth_in = [jump_in](const Extent<dim>& box) { return !jump_in(box); },
               .name = std::isnan(missing) ? told : name,
               .axes = axes,
               .jump_in = jump_in});
  }
}

}  // namespace mlsgd
