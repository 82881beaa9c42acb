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
  /// A well's load on one row of nodes is `factor` times `profile` on `nodes`, and zero elsewhere.
  /// Zeros follow the profile, to the end of a vector.
  struct OnRow {
    Index well;
    float factor;
    const float* profile;
    Range nodes;
  };

  [[gnu::cold]] WellLoads(const BoxGrid<Dim>& grid, const AtWells<Dim>& wells)
      : on_sheet_(static_cast<std::size_t>(grid.sheets.end)) {
    for (const Point<Dim>& centre : wells.centres) {
      std::array<ScaledFloats, Dim> profiles;
      double& unit = units_.emplace_back(1);
      for (int axis = 0; axis < Dim; ++axis) {
        std::vector<double> loads = wells.width > 0
                                        ? integrals(grid, axis, centre[axis], wells.width)
                                        : hats(grid, axis, centre[axis]);
        const double sum = wells.total ? std::accumulate(loads.begin(), loads.end(), 0.0) : 1;
        for (double& entry : loads) entry *= axis == Dim - 1 ? wells.sign : 1;
        profiles[axis] = ScaledFloats(loads);
        unit *= profiles[axis].unit / sum;
      }
      if (unit > 0) add(profiles, grid);
    }
    // Loops of one length in a row spare the processor's branch predictor.
    const auto length = [](const Crossing& at) { return at.spans[0].end - at.spans[0].begin; };
    for (std::vector<Crossing>& sheet : on_sheet_) {
      std::sort(sheet.begin(), sheet.end(), [&](const Crossing& a, const Crossing& b) {
        return std::pair(length(a), a.well) < std::pair(length(b), b.well);
      });
    }
  }

  static double bytes(const BoxGrid<Dim>& grid, const AtWells<Dim>& wells) {
    double each = 8;
    for (int axis = 0; axis < Dim; ++axis) {
      const double nodes =
          std::min(2 * reach * wells.width / grid.box.spacing(grid.level, axis) + 3,
                   static_cast<double>(grid.box.cells(grid.level, axis) + 1));
      // Growing vectors hold up to twice their entries.
      each += 2 * (axis == Dim - 1 ? sizeof(Crossing) * nodes : sizeof(float) * (nodes + width));
    }
    return each * static_cast<double>(wells.centres.size());
  }

  [[nodiscard]] Index count() const { return std::ssize(units_); }
  [[nodiscard]] double unit(Index well) const { return units_[well]; }

  /// Calls `visit(OnRow)` for the wells that reach a row, so that many narrow ones cost little.
  template <class Visit>
  void for_wells_on_row(const Position& start, const Visit visit) const {
    const float* values = values_.data();
    for (const Crossing& at : on_sheet_[start[Dim - 1]]) {
      float factor = at.factor;
      if constexpr (Dim == 3) {
        const Span& rows = at.spans[1];
        if (start[1] < rows.begin || start[1] >= rows.end) continue;
        factor *= values[rows.offset + start[1] - rows.begin];
      }
      const Span& row = at.spans[0];
      visit(OnRow{at.well, factor, values + row.offset, {row.begin, row.end}});
    }
  }

  /// Calls `visit(well, node, load)` for each entry.
  void for_each_entry(const BoxGrid<Dim>& grid, Callback<Index, Index, double> visit) const {
    for (Index row = grid.own.begin * grid.rows; row < grid.own.end * grid.rows; ++row) {
      for_wells_on_row(grid.row_start(row / grid.rows, row % grid.rows), [&](const OnRow& part) {
        for (Index i = 0; i < part.nodes.size(); ++i)
          visit(part.well, row * grid.row_nodes + part.nodes.begin + i,
                unit(part.well) * part.factor * part.profile[i]);
      });
    }
  }

 private:
  /// In widths. Beyond it a load is below a billionth of the largest.
  static constexpr double reach = 7;

  /// The nodes along an axis where a profile is not zero, and where its values are kept.
  struct Span {
    std::int32_t begin = 0;
    std::int32_t end = 1;
    Index offset = 0;
  };

  /// A well on one sheet.
  struct Crossing {
    std::int32_t well;
    float factor;
    std::array<Span, Dim == 3 ? 2 : 1> spans;
  };

  void add(const std::array<ScaledFloats, Dim>& profiles, const BoxGrid<Dim>& grid) {
    Crossing crossing{static_cast<std::int32_t>(count() - 1), 0, {}};
    for (int axis = 0; axis < Dim - 1; ++axis) {
      const float* values = profiles[axis].values.data();
      Span& span = crossing.spans[axis];
      span = {0, static_cast<std::int32_t>(grid.box.cells(grid.level, axis) + 1),
              std::ssize(values_)};
      while (values[span.begin] == 0) ++span.begin;
      while (values[span.end - 1] == 0) --span.end;
      values_.insert(values_.end(), values + span.begin, values + span.end);
      values_.resize(values_.size() + width);
    }
    for (Index sheet = grid.own.begin; sheet < grid.own.end; ++sheet) {
      crossing.factor = profiles[Dim - 1].values[sheet];
      if (crossing.factor != 0) on_sheet_[sheet].push_back(crossing);
    }
  }

  static std::vector<double> hats(const BoxGrid<Dim>& grid, int axis, double centre) {
    const Index cells = grid.box.cells(grid.level, axis);
    const double at =
        std::clamp((centre - grid.box.lower(axis)) / grid.box.length(axis), 0.0, 1.0) *
        static_cast<double>(cells);
    const Index below = std::min(static_cast<Index>(at), cells - 1);
    std::vector<double> loads(cells + 1);
    loads[below + 1] = at - static_cast<double>(below);
    loads[below] = 1 - loads[below + 1];
    return loads;
  }

  static std::vector<double> integrals(const BoxGrid<Dim>& grid, int axis, double centre,
                                       double spread) {
    constexpr double negligible = 1e-9;
    const Index cells = grid.box.cells(grid.level, axis);
    const double scale = std::numbers::sqrt2 * spread;
    const double h = grid.box.spacing(grid.level, axis) / scale;
    std::vector<double> loads(cells + 1);
    double largest = 0;
    const double outside = std::max({grid.box.lower(axis) - centre,
                                     centre - grid.box.coordinate(grid.level, axis, cells), 0.0});
    const double far = (outside + reach * spread) / scale;
    for (Index i = 0; i < cells; ++i) {
      const double a = (grid.box.coordinate(grid.level, axis, i) - centre) / scale;
      const double b = a + h;
      if (a > far || b < -far) continue;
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

  std::vector<double> units_;
  std::vector<std::vector<Crossing>> on_sheet_;
  /// It starts with the profile of a row that is a single node.
  std::vector<float> values_ = [] {
    std::vector<float> single(width + 1);
    single[0] = 1;
    return single;
  }();
};

}  // namespace mlsgd::detail::boxes
