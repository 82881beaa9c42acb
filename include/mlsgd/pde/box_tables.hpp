#pragma once

#include <mlsgd/fem/box_mass.hpp>
#include <mlsgd/fem/box_stiffness.hpp>
#include <mlsgd/fem/box_wells.hpp>
#include <mlsgd/pde/box_boundary.hpp>

namespace mlsgd::detail::boxes {

/// The equation's terms on one rank's nodes of one level, in float and in the layout of the box's
/// kernels. Building them needs no other rank.
template <int Dim>
class BoxTables {
 public:
  [[gnu::cold]] BoxTables(const Equation<Dim>& equation, const BoxGrid<Dim>& part,
                          const Patch<Dim>& patch)
      : grid(part),
        geometry(grid),
        plain_mass(grid),
        boundary(equation, grid, patch),
        log_unit(equation.log_unit) {
    const auto own = [&](const std::vector<double>& table) {
      return table.empty() ? ScaledFloats()
                           : ScaledFloats(std::span(table).subspan(
                                 patch.own.begin - patch.near.begin, patch.own.size()));
    };
    {
      const Misfit misfit = equation.misfit(patch);
      if (!misfit.mass.empty()) {
        const double largest =
            *std::max_element(misfit.mass.diagonal.begin(), misfit.mass.diagonal.end());
        weighted_.emplace(grid, patch, misfit.mass, mass_unit = 2 * largest);
      } else {
        mass_unit = misfit.even_weight * grid.cell_volume();
      }
      target = ScaledFloats(misfit.near);
      correction = own(misfit.correction);
      offset = misfit.offset;
      total_weight = misfit.total_weight;
    }
    const Loads loads = equation.loads(patch);
    source = own(loads.load);
    shift = own(loads.shift);
    for (Index i = 0; !shift.empty() && i < patch.own.size(); ++i)
      total_shift += shift.unit * shift.values[i];
    if (const auto* at = std::get_if<AtWells<Dim>>(&equation.action)) wells.emplace(grid, *at);
    if (has_region(equation))
      regional_.emplace(grid, patch, equation.control_mass(patch), grid.cell_volume());
    if (equation.is_even()) return;
    uneven.emplace(grid, equation.medium.fields);
    facts = equation.stiffness(patch, [&](const Element<Dim>& cell, const CellStiffness& found) {
      uneven->set(grid, cell, found.weights, geometry.unit, found.field);
    });
  }

  /// Building needs more for a while, but about as much as the solver that is made afterwards.
  static double bytes(const Equation<Dim>& equation, const BoxGrid<Dim>& grid) {
    const bool even_weight = equation.medium.weight.constant().has_value();
    const int arrays = (equation.options.target.constant() && even_weight ? 1 : 2) +
                       int{equation.has_load()} + int{equation.has_shift()};
    const int masses = int{!even_weight} + int{has_region(equation)};
    double total = 4.0 * arrays * static_cast<double>(grid.near().size() * grid.sheet_nodes()) +
                   BoxMass<Dim>::bytes(grid, true) + masses * BoxMass<Dim>::bytes(grid, false) +
                   BoxBoundary<Dim>::bytes(equation, grid);
    if (!equation.is_even()) total += UnevenStiffness<Dim>::bytes(grid, equation.medium.fields);
    if (const auto* at = std::get_if<AtWells<Dim>>(&equation.action))
      total += WellLoads<Dim>::bytes(grid, *at);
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
  double log_unit;
  std::optional<UnevenStiffness<Dim>> uneven;
  StiffnessFacts facts;
  std::optional<WellLoads<Dim>> wells;
  ScaledFloats source;
  ScaledFloats shift;
  double total_shift = 0;
  // See Misfit. The loss's matrix is `mass_unit` times `loss_mass()`.
  ScaledFloats target;  ///< On the sheets of `grid.near()`.
  ScaledFloats correction;
  double mass_unit = 0;
  double offset = 0;
  double total_weight = 0;

 private:
  static bool has_region(const Equation<Dim>& equation) {
    return std::holds_alternative<InRegion<Dim>>(equation.action) && !equation.acts_everywhere();
  }

  std::optional<BoxMass<Dim>> weighted_;
  std::optional<BoxMass<Dim>> regional_;
};

}  // namespace mlsgd::detail::boxes
