#pragma once

#include <mlsgd/pde/box_tables.hpp>
#include <mlsgd/simd/extremes.hpp>
#include <mlsgd/stepping/samples.hpp>

namespace mlsgd::detail::boxes {

using stepping::LaneSet;

/// The units in which a batch of samples is computed, the same on all ranks. They keep floats near
/// 1 whatever the sizes of the box, the data and the coefficient.
struct Units {
  /// In float the coefficient may vary by a factor of exp(this) within a sample.
  static constexpr double widest_range = 80;

  Units() = default;

  /// `shared_load` is the size of the load vector that all lanes have, and `own_loads` that of each
  /// one's own on all ranks. `values` is that of the fixed sides. Collective.
  template <int Dim>
  Units(const BoxTables<Dim>& tables, const Extremes& y, const PerLane& y_offsets,
        double shared_load, const PerLane& own_loads, double values, int lanes, const Team& team) {
    constexpr std::size_t shared = 6;
    const double missed = tables.mass_unit > 0 ? tables.correction.unit / tables.mass_unit : 0;
    std::array<double, shared + std::size_t{2}* width> sizes = {
        shared_load,       values,
        tables.shift.unit, std::max(tables.target.unit, missed),
        tables.mass_unit,  tables.facts.log_range};
    for (int lane = 0; lane < lanes; ++lane) {
      sizes[shared + 2 * lane] = -y.lowest[lane];
      sizes[shared + 2 * lane + 1] = y.highest[lane];
    }
    team.max(std::span(sizes.data(), shared + 2 * lanes));
    load = sizes[0];
    boundary = sizes[1];
    target = sizes[3];
    mean_range = sizes[5];
    mass = sizes[4] > 0 ? sizes[4] : 1;
    if (!std::isfinite(load + boundary)) throw SolveFailed("the control is not finite");

    for (int lane = 0; lane < lanes; ++lane) {
      const double log_geometry =
          std::log(tables.geometry.unit) + tables.log_unit + y_offsets[lane];
      const double log_shift = std::log(sizes[2]) - log_geometry;
      const double low = -sizes[shared + 2 * lane];
      const double high = sizes[shared + 2 * lane + 1];
      range[lane] = high - low + mean_range;
      // A reaction that dwarfs the diffusion sets the unit itself.
      middle[lane] = static_cast<float>(std::max((low + high) / 2, log_shift - 20));
      matrix[lane] = std::exp(log_geometry + middle[lane]);
      if (!(range[lane] <= widest_range && std::isnormal(matrix[lane]))) {
        beyond_float.set(lane);
        matrix[lane] = 1;
      }
      state[lane] = std::max(std::max(load, own_loads[lane]) / matrix[lane], boundary);
      if (state[lane] == 0) state[lane] = std::numeric_limits<double>::min();
    }
  }

  LaneSet beyond_float;
  double mean_range = 0;  ///< The part of `range` that is not random.
  PerLane range{};        ///< Of the log-conductivity.
  PerLane middle{};       ///< Taken off y.
  PerLane matrix{};       ///< Of the operator.
  PerLane state{};        ///< Of the linear solver's solution.
  double load = 0;        ///< The size of the control's and the source's load vectors.
  double boundary = 0;    ///< The largest value on a fixed side.
  double target = 0;
  double mass = 0;  ///< Of the loss's mass matrix.
};

/// `value(lane)` for each lane, as a vector that applies to a whole row.
template <std::invocable<int> Value>
Floats each_lane(int lanes, const Value& value) {
  PerLane values{};
  for (int lane = 0; lane < lanes; ++lane) values[lane] = value(lane);
  return to_vector(values, lanes);
}

}  // namespace mlsgd::detail::boxes
