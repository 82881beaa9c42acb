#pragma once

#include <mlsgd/fem/box_mass.hpp>
#include <mlsgd/fem/box_stiffness.hpp>
#include <mlsgd/fem/box_wells.hpp>
#include <mlsgd/pde/box_boundary.hpp>
#include <optional>

namespace mlsgd::detail::boxes {

/// What all samples of one level share, for one rank's nodes. Building it needs no other rank.
///
/// With e = u - target at the nodes, the loss is `mass_unit` (½ e·M e + e·correction) + `offset`.
/// The last two terms hold what the nodal values miss of the target; all three are small where u
/// is close to it, so nothing cancels in float.
template <int Dim>
class BoxTables {
 public:
  [[gnu::cold]] BoxTables(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& part)
      : grid(part), geometry(grid), plain_mass(grid), boundary(problem, grid) {
    tabulate_loss(problem.options);
    tabulate_control(problem.action);
    if (has_source(problem)) {
      Buffer<double> loads =
          integrate_against_hats(grid, problem.options.source, "the source", true);
      BoxBoundary<Dim>::add_fluxes(problem, grid, loads);
      source = ScaledFloats(loads);
    }
    if (problem.reactive()) {
      reaction = ScaledFloats(
          integrate_against_hats(grid, problem.options.reaction, "the reaction", false));
    }
  }

  /// Building needs more for a while, but less than the solver that is made afterwards.
  static double bytes(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& grid) {
    const auto& options = problem.options;
    const int arrays =
        (options.target.constant() == 0.0 ? 0 : (options.target.constant() ? 1 : 2)) +
        int{has_source(problem)} + int{problem.reactive()};
    double total = 4.0 * arrays * static_cast<double>(grid.near().size() * grid.sheet_nodes()) +
                   BoxMass<Dim>::bytes(grid, true) + BoxBoundary<Dim>::bytes(problem, grid);
    if (!options.weight.constant()) total += BoxMass<Dim>::bytes(grid, false);
    if (const auto* inside = std::get_if<InRegion<Dim>>(&problem.action)) {
      if (!inside->region.constant()) total += BoxMass<Dim>::bytes(grid, false);
    } else if (const auto* at = std::get_if<AtWells<Dim>>(&problem.action)) {
      total += WellLoads<Dim>::bytes(grid, *at);
    }
    return total;
  }

  [[nodiscard]] const BoxMass<Dim>& loss_mass() const {
    return weighted_ ? *weighted_ : plain_mass;
  }
  [[nodiscard]] const BoxMass<Dim>& control_mass() const {
    return regional_ ? *regional_ : plain_mass;
  }

  BoxGrid<Dim> grid;
  EdgeGeometry<Dim> geometry;
  BoxMass<Dim> plain_mass;
  BoxBoundary<Dim> boundary;
  std::optional<WellLoads<Dim>> wells;
  ScaledFloats source;    ///< Its load vector, with that of the fluxes.
  ScaledFloats reaction;  ///< Lumped.
  ScaledFloats target;    ///< On the sheets of `grid.near()`.
  ScaledFloats correction;
  double mass_unit = 0;
  double offset = 0;
  double total_weight = 0;  ///< The weight's integral over this rank's nodes.

 private:
  static bool has_source(const BoxProblem<Dim>& problem) {
    return problem.options.source.constant() != 0.0 || problem.has_data(Condition::flux);
  }

  void tabulate_control(const ControlAction<Dim>& action) {
    if (const auto* at = std::get_if<AtWells<Dim>>(&action)) wells.emplace(grid, *at);
    const auto* inside = std::get_if<InRegion<Dim>>(&action);
    if (inside == nullptr || inside->region.constant()) return;
    regional_.emplace(grid, [&](const Cell<Dim>& cell) {
      return inside->region.finite_at(cell.centroid, "control: the region") != 0 ? 1. : 0.;
    });
  }

  void tabulate_loss(const DiffusionOptions<Dim>& options) {
    const auto weight_of = [&](const Cell<Dim>& cell) {
      return not_negative_at(options.weight, cell.centroid, "the weight");
    };
    // Sums and maxima are kept for each sheet of cells, which one thread has to itself.
    std::vector<double> by_sheet(static_cast<std::size_t>(grid.sheets.end));
    const auto sheet_of = [&](const Cell<Dim>& cell) { return cell.nodes[0] / grid.sheet_nodes(); };
    double largest = 0;
    if (options.weight.constant()) {
      largest = not_negative_at(options.weight, grid.box.point(0, 0), "the weight");
    } else {
      for_cells(grid, [&](const Cell<Dim>& cell) {
        by_sheet[sheet_of(cell)] = std::max(by_sheet[sheet_of(cell)], weight_of(cell));
      });
      for (double& value : by_sheet) largest = std::max(largest, std::exchange(value, 0));
      weighted_.emplace(
          grid, [&](const Cell<Dim>& cell) { return largest > 0 ? weight_of(cell) / largest : 0; });
    }
    mass_unit = largest * grid.cell_volume();
    for (Index row = 0; row < grid.own.size() * grid.rows; ++row) {
      const float* inverse =
          loss_mass().inverse_lumped(grid.own.begin + row / grid.rows, row % grid.rows);
      for (Index i = 0; i < grid.row_nodes; ++i)
        total_weight += inverse[i] > 0 ? mass_unit / inverse[i] : 0;
    }

    target = ScaledFloats(nodal_target(options.target));
    if (options.target.constant() || largest == 0) return;
    Buffer<double> missed(grid.own_nodes());
    const Index first = grid.own.begin * grid.sheet_nodes();
    for_cells(grid, [&](const Cell<Dim>& cell) {
      const double weight = weight_of(cell) / (largest * Box<Dim>::simplices_per_cell);
      if (weight == 0) return;
      const std::array<double, Dim + 1> gaps = interpolation_errors(options.target, cell);
      const std::array<double, Dim + 1> loads = cell.mix(gaps);
      double& squares = by_sheet[sheet_of(cell)];
      for (int i = 0; i <= Dim; ++i) {
        squares += weight * gaps[i] * gaps[i] * (0.5 / (Dim + 1));
        const Index node = cell.nodes[i] - first;
        if (node >= 0 && node < missed.size()) missed[node] += weight * loads[i];
      }
    });
    correction = ScaledFloats(missed);
    for (Index sheet = grid.own.begin; sheet < grid.own.end; ++sheet) {
      offset += mass_unit * by_sheet[sheet];
    }
  }

  /// The target's nodal interpolant less the target, at a cell's quadrature points. On a large
  /// grid, where calls of the target would cost many samples, a small error is taken as constant:
  /// its mean over the cell, which for a quadratic follows from its value at the centroid.
  [[nodiscard]] std::array<double, Dim + 1> interpolation_errors(const Function<Dim>& function,
                                                                 const Cell<Dim>& cell) const {
    constexpr Index large = Index{1} << 17;
    const Index first = grid.near().begin * grid.sheet_nodes();
    std::array<double, Dim + 1> values{};
    double mean = 0;
    for (int i = 0; i <= Dim && !target.empty(); ++i) {
      values[i] = (Dim + 1) * target.unit * target.values[cell.nodes[i] - first];
      mean += values[i] * (1.0 / ((Dim + 1) * (Dim + 1)));
    }
    if (grid.sheets.end * grid.sheet_nodes() >= large) {
      const double error = mean - function.finite_at(cell.centroid, "the target");
      if (std::abs(error) < 0.02 * std::abs(mean)) {
        values.fill(error * ((Dim + 1.0) / (Dim + 2)));
        return values;
      }
    }
    values = cell.mix(values);
    for (int i = 0; i <= Dim; ++i) values[i] -= function.finite_at(cell.points[i], "the target");
    return values;
  }

  [[nodiscard]] Buffer<double> nodal_target(const Function<Dim>& function) const {
    if (function.constant() == 0.0) return {};
    const Index nodes = grid.sheet_nodes();
    Buffer<double> values(grid.near().size() * nodes);
    parallel_for(grid.near().size(), [&](Index sheet) {
      for (Index i = sheet * nodes; i < (sheet + 1) * nodes; ++i) {
        const Point<Dim> x = grid.box.point(grid.level, grid.near().begin * nodes + i);
        values[i] = function.finite_at(x, "the target");
      }
    });
    return values;
  }

  std::optional<BoxMass<Dim>> weighted_;
  std::optional<BoxMass<Dim>> regional_;
};

}  // namespace mlsgd::detail::boxes
