#pragma once

#include <mlsgd/pde/equation/boundary.hpp>
#include <mlsgd/pde/equation/conductance.hpp>
#include <mlsgd/pde/equation/misfit.hpp>

namespace mlsgd::detail {

/// What does not multiply the random coefficient, on the nodes near a Patch: the right-hand side
/// without the control, and the lumped reaction and transfer. Either is empty if it is zero.
struct Loads {
  std::vector<double> load;
  std::vector<double> shift;
};

/// What a level's cells show of the conductivity, for the choice of a solver and for warnings.
struct StiffnessFacts {
  double log_range = 0;   ///< Of the conductivity that is not random.
  double stretched = 0;   ///< The share of cells that a point smoother cannot serve.
  double obtuseness = 0;  ///< The mean of that in CellStiffness.
  double jumps = 0;       ///< The cells that have one.
  /// For each material, the cells that it fills, and those that hide it between their corners.
  std::vector<double> held, hidden;
};

/// The bundled equation with P1 elements on any Domain: all its terms, and all checks of its data.
/// Solvers only lay these out and apply them. They solve for u - `datum`, so that a head of
/// 1000 ± 1 is as accurate as one of ± 1.
template <int Dim>
class Equation {
 public:
  Equation(std::shared_ptr<const Domain<Dim>> on, ControlAction<Dim> control,
           DiffusionOptions<Dim> given, const Function<Dim>& field_mean = {})
      : domain(std::move(on)),
        action(std::move(control)),
        options(std::move(given)),
        medium(*domain, options, field_mean),
        boundary(*domain, options, action),
        target_(surveyed(options.target, *domain, false)) {
    if (auto* inside = std::get_if<InRegion<Dim>>(&action))
      inside->region = surveyed(inside->region, *domain);
    find_units();
  }

  std::shared_ptr<const Domain<Dim>> domain;
  ControlAction<Dim> action;
  DiffusionOptions<Dim> options;
  Medium<Dim> medium;
  Boundary<Dim> boundary;
  double datum = 0;
  double log_unit = 0;      ///< A typical mean of the log-conductivity.
  Point<Dim> anisotropy{};  ///< A typical one.

  /// Whether `log_unit` and `anisotropy` hold everywhere.
  [[nodiscard]] bool is_even() const { return medium.is_even(); }
  [[nodiscard]] bool has_shift() const {
    return medium.reaction.constant() != 0.0 || boundary.has(Condition::transfer, 0);
  }
  [[nodiscard]] bool has_uneven_shift() const {
    return !medium.reaction.constant() || boundary.has(Condition::transfer, 0);
  }
  [[nodiscard]] bool has_load() const {
    return medium.source.constant() != 0.0 || boundary.has(Condition::flux, 0) ||
           boundary.has(Condition::transfer, 0) || (has_shift() && datum != 0);
  }
  [[nodiscard]] bool controls(Condition kind) const {
    const auto* control = std::get_if<OnBoundary>(&action);
    return control != nullptr && control->acts_as == kind;
  }
  /// Whether the state may differ from the datum where it is prescribed.
  [[nodiscard]] bool is_lifted() const {
    return controls(Condition::value) || boundary.has(Condition::value, datum);
  }
  [[nodiscard]] bool acts_everywhere() const {
    const auto* inside = std::get_if<InRegion<Dim>>(&action);
    return inside != nullptr && inside->region.constant();
  }

  [[nodiscard]] Loads loads(const Patch<Dim>& patch) const {
    Loads found{std::vector<double>(has_load() ? patch.near.size() : 0),
                std::vector<double>(has_shift() ? patch.near.size() : 0)};
    add_integrals(patch, medium.reaction, found.shift);
    for (std::size_t i = 0; datum != 0 && i < found.shift.size(); ++i)
      found.load[i] = -datum * found.shift[i];
    add_integrals(patch, medium.source, found.load);
    boundary.add_inflow(patch, datum, found.load, found.shift);
    return found;
  }

  [[nodiscard]] std::vector<FixedNode> fixed_nodes(const Patch<Dim>& patch) const {
    return boundary.fixed_nodes(patch, datum);
  }

  [[nodiscard]] Misfit misfit(const Patch<Dim>& patch) const {
    return {patch, medium, target_, datum};
  }

  /// Calls `take` with the mass matrix of each cell or facet on which a nodal control lives.
  void for_control_masses(const Patch<Dim>& patch,
                          Callback<const Element<Dim>&, const ElementMass&> take) const {
    const auto* inside = std::get_if<InRegion<Dim>>(&action);
    if (inside == nullptr) {
      return boundary.for_each_control_facet(patch, [&](const Element<Dim>& facet) {
        take(facet, ElementMass::even(facet.corners, facet.measure));
      });
    }
    for_cells_in(inside->region, patch, [&](const Element<Dim>& cell, const CellInRegion& part) {
      take(cell, part.mass);
    });
  }

  [[nodiscard]] NodalMatrix control_mass(const Patch<Dim>& patch) const {
    NodalMatrix matrix(patch);
    for_control_masses(patch, [&](const Element<Dim>& element, const ElementMass& mass) {
      matrix.add(patch, element, mass);
    });
    return matrix;
  }

  /// Calls `take` for each cell, in order. The weights are in units of exp(`log_unit`).
  StiffnessFacts stiffness(const Patch<Dim>& patch,
                           Callback<const Element<Dim>&, const CellStiffness&> take) const {
    constexpr double long_cell = 8;
    StiffnessFacts facts;
    facts.held.resize(medium.kinds.size());
    facts.hidden.resize(medium.kinds.size());
    const double share = 1 / static_cast<double>(patch.cells.size());
    double least = 0, most = 0;
    patch.for_each_cell(Conductance<Dim>(medium, patch, log_unit), [&](const Element<Dim>& cell,
                                                                       const CellStiffness& found) {
      take(cell, found);
      least = std::min(least, found.log_factors.lower[0]);
      most = std::max(most, found.log_factors.upper[0]);
      facts.stretched += found.stretch > long_cell ? share : 0;
      facts.obtuseness += share * found.obtuseness;
      if (!patch.own.contains(*std::min_element(cell.nodes.begin(), cell.nodes.begin() + Dim + 1)))
        return;
      facts.jumps += found.has_jump ? 1 : 0;
      facts.held[found.material] += 1;
      if (found.hides >= 0) facts.hidden[found.hides] += 1;
      if (found.hides < 0 && found.thin >= 0 && found.thin != found.material)
        facts.held[found.thin] += 1;
    });
    facts.log_range = most - least;
    return facts;
  }

  /// Of a result on a level, from the facts of all its cells.
  [[nodiscard]] std::vector<std::string> warnings(int level, const StiffnessFacts& facts) const {
    // The curved rim of a large lens slips between corners too, but in few of its cells.
    constexpr double notable_share = 0.15;
    std::vector<std::string> all = domain->warnings;
    all.insert(all.end(), boundary.warnings.begin(), boundary.warnings.end());
    for (std::size_t m = 0; m < facts.held.size(); ++m) {
      const double held = facts.held[m], hidden = facts.hidden[m];
      const std::string& key = medium.kinds[m].key;
      if (hidden > notable_share * facts.jumps || (m > 0 && hidden > held)) {
        all.push_back(fmt::format(
            "{} has features that are thinner than the cells of level {}. Their conductivity was "
            "upscaled, which suits single barriers and channels, but not lenses, dense slanted "
            "layers or a field of their own. Refine the mesh, or let it follow them.",
            key, level));
      } else if (m > 0 && held == 0) {
        all.push_back(fmt::format(
            "{} fills no cell of level {}: its region is empty, or smaller than a cell.", key,
            level));
      }
    }
    // That is about the share by which such cells are too stiff for a wave as long as the domain.
    constexpr double notable_stiffness = 0.005;
    constexpr double ordinary_obtuseness = 3;
    const double cells_across = std::pow(static_cast<double>(domain->nodes(level)), 1.0 / Dim);
    if (facts.obtuseness >
        std::max(notable_stiffness * cells_across * cells_across, ordinary_obtuseness)) {
      all.push_back(fmt::format(
          "On level {} many cells have angles near 180°, as the anisotropy sees them. Such cells "
          "are too stiff, and the state may be far too flat. Mesh in layers, with Extrude or "
          "Transfinite.",
          level));
    }
    return all;
  }

  /// `where` has no prescribed value, no transfer and no reaction.
  [[noreturn]] static void refuse_as_singular(const std::string& where) {
    fail(
        "the problem is singular: {} has only flux conditions and no reaction. Prescribe a value "
        "or a transfer on some boundary, or give a positive reaction",
        where);
  }

 private:
  void add_integrals(const Patch<Dim>& patch, const typename Medium<Dim>::Datum& data,
                     std::vector<double>& table) const {
    if (data.constant() == 0.0) return;
    const Quadrature<Dim> quadrature = medium.quadrature(patch, data);
    const auto evaluate = [&](const Element<Dim>& cell) {
      PerCorner terms{};
      quadrature.over(cell, [&](const QuadraturePoint<Dim>& point) {
        add_hats(terms, point.measure * medium.value(data, cell, point), point.hats);
      });
      return terms;
    };
    patch.for_each_cell(evaluate, [&](const Element<Dim>& cell, const PerCorner& terms) {
      add_to_nodes(patch, cell, terms, table);
    });
  }

  /// From a few cells of level 0. They only set what is subtracted or divided by, so any would do.
  void find_units() {
    constexpr Index most_probes = 1001;
    const Index cells = domain->cells(0), probes = std::min(cells, most_probes);
    std::vector<double> means, targets;
    anisotropy.fill(1);
    for (Index k = 0; k < probes; ++k) {
      const Element<Dim> cell = domain->cell(0, cells / probes * k + cells % probes * k / probes);
      // Off the centroid, where a formula's author may well have put a pole.
      const Point<Dim> x = cell.at(cell.towards(0, 1 / std::numbers::pi));
      const int material = medium.material_at(cell, x, false);
      means.push_back(medium.mean_at(material, x));
      for (int axis = 0; axis < Dim; ++axis)
        anisotropy[axis] *=
            std::pow(medium.kinds[material].anisotropy[axis], 1 / static_cast<double>(probes));
      if (medium.value(medium.weight, cell, {x, {}, 0}) > 0)
        targets.push_back(target_.finite_at(x, "the target"));
    }
    if (is_even()) anisotropy = medium.kinds[0].anisotropy;
    log_unit = median(means);

    // The state lies between these, but for sources and for what a reaction takes. Of all between
    // them the value nearest to 0 is the datum, so that no state loses digits to it.
    Extent<1> values;
    const Patch<Dim> coarsest{domain.get(), 0};
    for (const auto& part : boundary.parts) {
      const BoundaryCondition<Dim>& condition = part.condition;
      const bool is_value = condition.kind == Condition::value;
      const Function<Dim>& level = is_value ? condition.data : condition.ambient;
      if (condition.kind == Condition::flux ||
          (part.rank == Boundary<Dim>::Rank::control && level.constant() == 0.0))
        continue;
      const auto include = [&](const Element<Dim>& facet) {
        if (const double value = level(facet.points[0]);
            std::isfinite(value) && (is_value || condition.data(facet.points[0]) > 0))
          values.include({value});
      };
      if (level.constant()) {
        if (std::isfinite(*level.constant())) values.include({*level.constant()});
      } else {
        boundary.for_each_facet(coarsest, part, include);
      }
    }
    if (!targets.empty() && (medium.reaction.constant() != 0.0 || values.length(0) < 0))
      values.include({median(targets)});
    if (values.length(0) >= 0) datum = std::clamp(0.0, values.lower[0], values.upper[0]);
  }

  static double median(std::vector<double>& values) {
    std::sort(values.begin(), values.end());
    return values[values.size() / 2];
  }

  Function<Dim> target_;
};

}  // namespace mlsgd::detail
