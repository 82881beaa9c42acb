#pragma once

#include <map>
#include <mlsgd/fem/box_grid.hpp>
#include <mlsgd/pde/box_problem.hpp>
#include <span>

namespace mlsgd::detail::boxes {

/// The nodes on a rank's sheets, and next to them, at which a boundary condition has something to
/// say. It is empty for the value 0 and the flux 0.
template <int Dim>
class BoxBoundary {
 public:
  struct Node {
    Index number = 0;
    Position at{};
    double value = 0;  ///< What the data prescribe, on a fixed side.
    double mass = 0;   ///< Lumped, over the control's facets; 0 off them.
    int axis = -1;     ///< Along which a fixed node has a free neighbour, if it has.
    Position inward{};
  };

  /// An entry of the mass matrix of the control's facets, between two of `nodes`.
  struct Coupling {
    Index row;
    Index column;
    double mass;
  };

  [[gnu::cold]] BoxBoundary(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& grid) {
    std::map<Index, Node> found;
    std::map<std::array<Index, 2>, double> entries;
    if (problem.lifted()) {
      // Where sides meet, the last has its way.
      for (const int precedence : {0, 1, 2}) {
        for (int side = 2 * Dim - 1; side >= 0; --side) {
          const auto& rule = problem.sides[side];
          if (problem.fixed[side] && precedence == (rule.controlled ? 2 : int{rule.named})) {
            add_values(problem, grid, side, found);
          }
        }
      }
    }
    for (int side = 0; side < 2 * Dim; ++side) {
      if (problem.sides[side].controlled) add_control(grid, side, found, entries);
    }
    const GridShape shape = grid.shape(problem.fixed, 1);
    for (auto& entry : found) {
      Node& node = nodes.emplace_back(entry.second);
      node.number = entry.first;
      node.at = grid.position(entry.first);
      largest_value = std::max(largest_value, std::abs(node.value));
      find_free_neighbour(shape, node);
    }
    for (const auto& entry : entries) {
      if (problem.controls(Condition::flux)) {
        couplings.push_back({index_of(entry.first[0]), index_of(entry.first[1]), entry.second});
      }
    }
  }

  /// With the maps that build it.
  static double bytes(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& grid) {
    double count = 0;
    for (int side = 0; side < 2 * Dim; ++side) {
      if (!(problem.fixed[side] && problem.lifted()) && !problem.sides[side].controlled) continue;
      const Index across = grid.box.cells(grid.level, side / 2) + 1;
      count +=
          static_cast<double>(side / 2 == Dim - 1 ? grid.sheet_nodes() : grid.own_nodes() / across);
    }
    return count * (problem.controls(Condition::flux) ? 1000 : 400);
  }

  /// The first of `nodes` whose number is at least this.
  [[nodiscard]] Index index_of(Index number) const {
    const auto before = [](const Node& node, Index other) { return node.number < other; };
    return std::lower_bound(nodes.begin(), nodes.end(), number, before) - nodes.begin();
  }

  /// Adds ∫ flux φ_i to the loads of this rank's nodes, with the flux as a P1 function.
  [[gnu::cold]] static void add_fluxes(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& grid,
                                       Buffer<double>& loads) {
    const Index first = grid.own.begin * grid.sheet_nodes();
    for (int side = 0; side < 2 * Dim; ++side) {
      const auto& rule = problem.sides[side];
      if (problem.fixed[side] || rule.condition.data.constant() == 0.0) continue;
      for_couplings(grid, side, [&](Index row, Index column, double mass) {
        loads[row - first] +=
            mass * rule.condition.data.finite_at(grid.box.point(grid.level, column), rule.name);
      });
    }
  }

  std::vector<Node> nodes;  ///< By number.
  std::vector<Coupling> couplings;
  double largest_value = 0;

 private:
  static bool within(const BoxGrid<Dim>& grid, Range sheets, Index node) {
    return sheets.contains(node / grid.sheet_nodes());
  }

  /// Each facet's share of each mass entry in the rows of this rank.
  template <class Visit>
  static void for_couplings(const BoxGrid<Dim>& grid, int side, const Visit& visit) {
    for (const auto& facet : grid.box.facets(grid.level, std::string(box_sides[side]))) {
      const double share = measure_of(grid.box, grid.level, facet) / (Dim * (Dim + 1));
      for (const Index row : facet) {
        if (!within(grid, grid.own, row)) continue;
        for (const Index column : facet) visit(row, column, row == column ? 2 * share : share);
      }
    }
  }

  static void add_values(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& grid, int side,
                         std::map<Index, Node>& found) {
    const auto& rule = problem.sides[side];
    for (const auto& facet : grid.box.facets(grid.level, std::string(box_sides[side]))) {
      for (const Index node : facet) {
        if (!within(grid, grid.near(), node)) continue;
        found[node].value =
            rule.condition.data.finite_at(grid.box.point(grid.level, node), rule.name);
      }
    }
  }

  static void add_control(const BoxGrid<Dim>& grid, int side, std::map<Index, Node>& found,
                          std::map<std::array<Index, 2>, double>& entries) {
    for (const auto& facet : grid.box.facets(grid.level, std::string(box_sides[side]))) {
      for (const Index node : facet) {
        if (!within(grid, grid.near(), node)) continue;
        found[node].mass += measure_of(grid.box, grid.level, facet) / Dim;
      }
    }
    for_couplings(grid, side, [&](Index row, Index column, double mass) {
      entries[{row, column}] += mass;
    });
  }

  static void find_free_neighbour(const GridShape& shape, Node& node) {
    for (int axis = 0; axis < Dim && !shape.is_free(node.at); ++axis) {
      for (const Index step : {-1, 1}) {
        Position next = node.at;
        next[axis] += step;
        if (!shape.is_free(next)) continue;
        node.axis = axis;
        node.inward = next;
      }
    }
  }
};

}  // namespace mlsgd::detail::boxes
