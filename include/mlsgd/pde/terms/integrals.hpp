#pragma once

#include <mlsgd/pde/equation/equation.hpp>
#include <mlsgd/pde/terms/pieces.hpp>

namespace mlsgd::detail::diffusion {

/// The ways in which a product of slots becomes a vector of one level.
template <int Dim>
class Integrals {
  using Slots = std::vector<Slot<Dim>>;
  using Values = std::vector<double>;

 public:
  /// The equation gives the materials and the boundary's parts. It refers to the graph.
  Integrals(std::shared_ptr<const Equation<Dim>> equation, int level,
            const unstructured::EdgeGraph* graph)
      : equation_(std::move(equation)),
        patch_{.domain = equation_->domain.get(), .level = level, .graph = graph} {}

  /// Against each node's hat.
  [[nodiscard]] Values over_cells(const Slots& slots) const {
    Values sums(patch_.own.size());
    for_each_cell(slots, [&](const Element<Dim>& cell, const ElementMass& mass) {
      for (int k = 0; k <= Dim; ++k) sums[cell.nodes[k]] += mass.lumped(k);
    });
    return sums;
  }

  [[nodiscard]] Values total(const Slots& slots) const {
    const Values sums = over_cells(slots);
    return {std::accumulate(sums.begin(), sums.end(), 0.0)};
  }

  [[nodiscard]] Values mass(const Slots& slots) const {
    NodalMatrix matrix(patch_);
    for_each_cell(slots, [&](const Element<Dim>& cell, const ElementMass& own) {
      matrix.add(patch_, cell, own);
    });
    return std::move(matrix).entries();
  }

  [[nodiscard]] Values cell_means(const Slots& slots) const {
    Values means(patch_.cells.size());
    for_each_cell(slots, [&](const Element<Dim>& cell, const ElementMass& mass) {
      for (int k = 0; k <= Dim; ++k) means[cell.number] += mass.lumped(k) / cell.measure;
    });
    return means;
  }

  /// Nodal values where the data are smooth, and elsewhere averages, which keep the integral.
  [[nodiscard]] Values interpolated(const Slots& slots) const {
    constexpr double just_inside = 1 - 1e-9;
    const Quadrature<Dim> rule = rule_for(slots);
    Values sums(patch_.own.size()), measures = sums;
    const auto integrate = [&](const Element<Dim>& cell) {
      const bool is_cut = rule.is_cut(cell);
      const ElementMass mass = is_cut ? integral(slots, rule, cell, -1) : ElementMass();
      PerCorner terms{};
      for (int k = 0; k <= Dim; ++k)
        terms[k] = is_cut ? mass.lumped(k)
                          : product(slots, 0, cell.at(cell.towards(k, just_inside))) *
                                cell.measure / (Dim + 1);
      return terms;
    };
    patch_.for_each_cell(integrate, [&](const Element<Dim>& cell, const PerCorner& terms) {
      add_to_nodes(patch_, cell, terms, sums);
      for (int k = 0; k <= Dim; ++k) measures[cell.nodes[k]] += cell.measure / (Dim + 1);
    });
    for (std::size_t i = 0; i < sums.size(); ++i) sums[i] /= measures[i];
    return sums;
  }

  /// Against each node's hat, with a function for each part of this boundary.
  [[nodiscard]] Values over_facets(const Slots& slots, const Boundary<Dim>& boundary) const {
    Values sums(patch_.own.size());
    for (int p = 0; p < std::ssize(boundary.parts); ++p) {
      if (slots[0][p].constant() == 0.0) continue;
      Quadrature<Dim> rule(patch_);
      for (const Slot<Dim>& slot : slots) rule.resolve(slot[p % slot.size()]);
      boundary.for_each_facet(patch_, boundary.parts[p], [&](const Element<Dim>& facet) {
        const ElementMass mass = integral(slots, rule, facet, p);
        for (int k = 0; k < facet.corners; ++k) sums[facet.nodes[k]] += mass.lumped(k);
      });
    }
    return sums;
  }

  /// For each of the equation's fixed nodes.
  [[nodiscard]] Values prescribed(const Slots& slots) const {
    Boundary<Dim> boundary = equation_->boundary;
    for (std::size_t p = 0; p < boundary.parts.size(); ++p)
      boundary.parts[p].condition.data = slots[0][p % slots[0].size()];
    Values values;
    for (const FixedNode& node : boundary.fixed_nodes(patch_, 0)) values.push_back(node.value);
    return values;
  }

  /// Data are only asked for their value where those before them are not 0.
  static double product(const Slots& slots, int part, const Point<Dim>& x) {
    double value = 1;
    for (auto slot = slots.begin(); slot != slots.end() && value != 0; ++slot)
      value *= (*slot)[slot->size() > 1 ? part : 0].finite_at(x, "a function of the equation");
    return value;
  }

 private:
  static bool differ(const Slots& slots) {
    return std::any_of(slots.begin(), slots.end(), [](auto& slot) { return slot.size() > 1; });
  }

  [[nodiscard]] Quadrature<Dim> rule_for(const Slots& slots) const {
    Quadrature<Dim> rule(patch_);
    for (const Slot<Dim>& slot : slots) {
      for (const Function<Dim>& function : slot) rule.resolve(function);
    }
    if (differ(slots)) equation_->medium.resolve_regions(rule);
    return rule;
  }

  /// A negative `part` stands for the material at each point.
  [[nodiscard]] ElementMass integral(const Slots& slots, const Quadrature<Dim>& rule,
                                     const Element<Dim>& element, int part) const {
    const bool by_material = part < 0 && differ(slots);
    ElementMass mass;
    rule.over(element, [&](const QuadraturePoint<Dim>& point) {
      const int own =
          by_material ? equation_->medium.material_at(element, point.x, point.measure > 0) : part;
      mass.add(point.hats, point.measure * product(slots, own, point.x));
    });
    return mass;
  }

  void for_each_cell(const Slots& slots,
                     Callback<const Element<Dim>&, const ElementMass&> take) const {
    const Quadrature<Dim> rule = rule_for(slots);
    patch_.for_each_cell([&](const Element<Dim>& cell) { return integral(slots, rule, cell, -1); },
                         take);
  }

  std::shared_ptr<const Equation<Dim>> equation_;
  Patch<Dim> patch_;
};

}  // namespace mlsgd::detail::diffusion
