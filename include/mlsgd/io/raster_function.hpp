#pragma once

#include <mlsgd/io/raster.hpp>
#include <mlsgd/mesh/locator.hpp>

namespace mlsgd {

namespace detail {

/// A raster's values by place, and whether they change within a box.
class RasterLookup {
 public:
  explicit RasterLookup(Raster raster) : raster_(std::move(raster)) {
    for (std::array<Index, 2> size = raster_.cells; size[0] * size[1] > 1;) {
      const int scale = static_cast<int>(pyramid_.size());
      const std::array<Index, 2> half = {divide_up(size[0], 2), divide_up(size[1], 2)};
      std::vector<Span> spans(half[0] * half[1]);
      for (Index j = 0; j < size[1]; ++j) {
        for (Index i = 0; i < size[0]; ++i)
          spans[j / 2 * half[0] + i / 2].include(span(scale, i, j));
      }
      pyramid_.push_back(std::move(spans));
      size = half;
    }
    // Steps below this share of the range count as smooth, or every cell would be cut.
    constexpr double small_step = 0.01, most_of_the_least = 0.1;
    Extent<1> range;
    for (const double value : raster_.values) {
      if (!std::isnan(value)) range.include({value});
    }
    tolerance_ = small_step * range.length(0);
    if (range.lower[0] > 0) tolerance_ = std::min(tolerance_, most_of_the_least * range.lower[0]);
  }

  [[nodiscard]] double at(double x, double y) const {
    const Index i = cell_of(0, x), j = cell_of(1, y);
    return i < 0 || j < 0 ? NAN : raster_.values[j * raster_.cells[0] + i];
  }

  [[nodiscard]] bool is_even_in(const Extent<2>& box) const {
    const Index left = cell_of(0, box.lower[0]), right = cell_of(0, box.upper[0]);
    const Index low = cell_of(1, box.lower[1]), high = cell_of(1, box.upper[1]);
    if (std::min({left, right, low, high}) < 0) return false;
    const int scale = std::max(std::ilogb(std::max(right - left, high - low) + 1) - 1, 0);
    Span all;
    for (Index j = low >> scale; j <= high >> scale; ++j) {
      for (Index i = left >> scale; i <= right >> scale; ++i) all.include(span(scale, i, j));
    }
    return all.least > all.most || (!all.has_gap && all.most - all.least <= tolerance_);
  }

 private:
  struct Span {
    double least = HUGE_VAL, most = -HUGE_VAL;
    bool has_gap = false;

    void include(const Span& other) {
      *this = {std::min(least, other.least), std::max(most, other.most), has_gap || other.has_gap};
    }
  };

  [[nodiscard]] Span span(int scale, Index i, Index j) const {
    if (scale > 0)
      return pyramid_[scale - 1][j * divide_up(raster_.cells[0], Index{1} << scale) + i];
    const double value = raster_.values[j * raster_.cells[0] + i];
    return std::isnan(value) ? Span{.has_gap = true} : Span{value, value};
  }

  /// -1 outside. A header's rounded numbers may leave a sliver of the domain there.
  [[nodiscard]] Index cell_of(int axis, double x) const {
    constexpr double sliver = 0.02;
    const double at = (x - raster_.lower[axis]) / raster_.spacing[axis];
    const auto count = static_cast<double>(raster_.cells[axis]);
    return at >= -sliver && at <= count + sliver
               ? static_cast<Index>(std::clamp(at, 0.0, count - 1))
               : -1;
  }

  Raster raster_;
  std::vector<std::vector<Span>> pyramid_;
  double tolerance_ = 0;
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
/// and its name then says why, for the message of whatever needs a value there.
template <MeshHierarchy M>
Function<M::dimension> raster_function(const M& mesh, Raster raster,
                                       const std::string& name = "the raster") {
  constexpr int dim = M::dimension;
  if constexpr (dim == 1) {
    fail("a raster needs a domain of two or three dimensions");
  } else {
    require(raster.cells[0] >= 1 && raster.cells[1] >= 1 &&
                std::ssize(raster.values) == raster.cells[0] * raster.cells[1],
            "{}: its values do not fill its cells", name);
    const std::string axes = axes_of(mesh);
    const auto along = [&](int axis) {
      return fmt::format(
          "{} = {:.10g} to {:.10g}", axes[axis], raster.lower[axis],
          raster.lower[axis] + static_cast<double>(raster.cells[axis]) * raster.spacing[axis]);
    };
    const std::string told = fmt::format(
        "{} does not cover the domain, or has no data where they count. It spans {} and {}, and",
        name, along(0), along(1));
    detail::fill_rim(mesh, raster);
    const auto lookup = std::make_shared<const detail::RasterLookup>(std::move(raster));
    const auto smooth_in = [lookup](const Extent<dim>& box) {
      return lookup->is_even_in({{box.lower[0], box.lower[1]}, {box.upper[0], box.upper[1]}});
    };
    return Function<dim>([lookup](const Point<dim>& x) { return lookup->at(x[0], x[1]); })
        .with({.smooth_in = smooth_in, .name = told, .axes = axes});
  }
}

}  // namespace mlsgd
