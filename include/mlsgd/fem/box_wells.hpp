#pragma once

#include <mlsgd/fem/box_grid.hpp>
#include <mlsgd/fem/control_action.hpp>
#include <numbers>
#include <vector>

namespace mlsgd::detail::boxes {

/// The load vectors of Gaussian wells. Each is a product over the axes of exact integrals against
/// one-dimensional hat functions, so a well keeps its rate and place however narrow it is.
template <int Dim>
class WellLoads {
 public:
  /// A well's load on one row of nodes is `factor` times `profile`, which is zero outside `nodes`.
  struct OnRow {
    float factor;
    const float* profile;
    Range nodes;
  };

  [[gnu::cold]] WellLoads(const BoxGrid<Dim>& grid, const AtWells<Dim>& wells) {
    for (const Point<Dim>& centre : wells.centres) {
      Well& well = wells_.emplace_back();
      for (int axis = 0; axis < Dim; ++axis) {
        well.profiles[axis] = ScaledFloats(integrals(grid, axis, centre[axis], wells.width));
        well.unit *= well.profiles[axis].unit;
      }
      for (Index i = 0; Dim > 1 && well.unit > 0 && i < grid.row_nodes; ++i) {
        if (well.profiles[0].values[i] == 0) continue;
        well.nodes = {well.nodes.empty() ? i / width * width : well.nodes.begin, i + 1};
      }
    }
  }

  static double bytes(const BoxGrid<Dim>& grid, const AtWells<Dim>& wells) {
    const Index nodes = grid.row_nodes + grid.rows + grid.sheets.end + 128;
    return 4.0 * static_cast<double>(nodes * std::ssize(wells.centres));
  }

  [[nodiscard]] Index count() const { return std::ssize(wells_); }
  [[nodiscard]] double unit(Index well) const { return wells_[well].unit; }

  [[nodiscard]] OnRow on_row(Index number, const Position& start) const {
    static constexpr std::array<float, width> single = {1};
    const Well& well = wells_[number];
    if (well.unit == 0) return {0, nullptr, {}};
    float factor = 1;
    for (int axis = Dim > 1 ? 1 : 0; axis < Dim; ++axis) {
      factor *= well.profiles[axis].values[start[axis]];
    }
    if (factor == 0) return {0, nullptr, {}};
    if (Dim == 1) return {factor, single.data(), {0, 1}};
    return {factor, well.profiles[0].values.data() + well.nodes.begin, well.nodes};
  }

 private:
  struct Well {
    std::array<ScaledFloats, Dim> profiles;
    Range nodes;
    double unit = 1;
  };

  static Buffer<double> integrals(const BoxGrid<Dim>& grid, int axis, double centre,
                                  double spread) {
    constexpr double negligible = 1e-9;
    const Index cells = grid.box.cells(grid.level, axis);
    const double scale = std::numbers::sqrt2 * spread;
    const double h = grid.box.spacing(grid.level, axis) / scale;
    Buffer<double> loads(cells + 1);
    double largest = 0;
    for (Index i = 0; i < cells; ++i) {
      const double a = (grid.box.coordinate(grid.level, axis, i) - centre) / scale;
      const double b = a + h;
      const double tails = a > 0 ? std::erfc(a) - std::erfc(b) : std::erfc(-b) - std::erfc(-a);
      // On short cells the closed forms cancel, and Simpson's rule is as good.
      const bool fine = h < 1e-2;
      const double middle = std::exp(-(a + b) * (a + b) / 4);
      const double mass = fine ? h * (std::exp(-a * a) + 4 * middle + std::exp(-b * b)) / 6
                               : tails / (2 * std::numbers::inv_sqrtpi);
      const double upper = fine ? h * (2 * middle + std::exp(-b * b)) / 6
                                : ((std::exp(-a * a) - std::exp(-b * b)) / 2 - a * mass) / h;
      loads[i] += scale * (mass - upper);
      loads[i + 1] += scale * upper;
      largest = std::max(largest, scale * mass);
    }
    for (Index i = 0; i <= cells; ++i) {
      if (loads[i] < negligible * largest) loads[i] = 0;
    }
    return loads;
  }

  std::vector<Well> wells_;
};

}  // namespace mlsgd::detail::boxes
