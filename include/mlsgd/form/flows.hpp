#pragma once

#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/form/geometry.hpp>

namespace mlsgd::detail::forms {

/// At each node, a part's share of the facets on which a component is fixed.
inline std::vector<double> shares_of(const Outlet& outlet, const std::vector<std::string>& fixed,
                                     const Geometry& geometry, int level) {
  std::vector<double> own = geometry.measures_on(level, {outlet.part});
  const std::vector<double> all = geometry.measures_on(level, fixed);
  for (std::size_t node = 0; node < own.size(); ++node) {
    if (own[node] > 0) own[node] /= all[node];
  }
  return own;
}

/// The expression with a nodal function for one component's test function, and 0 for the others.
/// `values` is the number of its corners' values in `Statement::integrated`.
inline Ref tested_with(Statement& statement, int component, int values, Ref expression) {
  Graph& graph = statement.graph;
  return Transform::substitution(graph, [&](const Node& node) {
    const Leaf& leaf = node.leaf;
    if (node.op != Op::leaf)
      return graph.make(node.op, tested_with(statement, component, values, node.arguments[0]),
                        node.arguments[1]);
    if (leaf.source != Source::test) return graph.leaf(leaf);
    Ref sum = Graph::zero;
    for (int k = 0; leaf.index == component && k <= statement.dimension; ++k) {
      const Ref hat = graph.leaf(
          {leaf.axis < 0 ? Source::hat : Source::hat_slope, k, site::anywhere, leaf.axis});
      sum = graph.add(
          sum, graph.times(hat, graph.leaf({Source::integrated, values, site::anywhere, k})));
    }
    return sum;
  })(expression);
}

/// Writes each flow as what the equations of its part's nodes leave over, so that the flows balance
/// the sources on every level. The statement then refers to the geometry.
inline Statement with_flows(Statement statement, const Geometry& geometry) {
  for (Functional& functional : statement.functionals) {
    for (const Outlet& outlet : functional.outlets) {
      std::vector<std::string> fixed;
      for (const Prescribed& given : statement.fixed) {
        if (!given.region && (given.components >> outlet.component & 1) != 0)
          fixed.push_back(given.part);
      }
      const std::vector<double> held = geometry.measures_on(0, fixed);
      fixed.push_back(outlet.part);
      require(held == geometry.measures_on(0, fixed),
              "weak form: the flow \"{}\" needs component {} fixed on all of \"{}\". Elsewhere, "
              "make the boundary's own term an output",
              functional.name, outlet.component, outlet.part);

      const auto values = static_cast<int>(statement.integrated.size());
      statement.integrated.push_back(
          [=, &geometry,
           levels = std::make_shared<LazyLevels<std::vector<double>>>()](const Entity& entity) {
            const std::vector<double>& shares = levels->get(
                entity.level, [&] { return shares_of(outlet, fixed, geometry, entity.level); });
            CellValues corners{};
            for (std::size_t k = 0; k < entity.nodes.size(); ++k)
              corners[k] = -shares[entity.nodes[k]];
            return corners;
          });
      for (const auto& [place, integrand] : statement.equation)
        functional.integrals.push_back(
            {place, tested_with(statement, outlet.component, values, integrand)});
    }
  }
  return statement;
}

}  // namespace mlsgd::detail::forms
