#pragma once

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
    list_nodes(problem, grid);
    if (problem.lifted()) {
      // Where sides meet, the last has its way.
      for (const int precedence : {0, 1, 2}) {
        for (int side = 2 * Dim - 1; side >= 0; --side) {
          const auto& rule = problem.sides[side];
          if (problem.fixed[side] && precedence == (rule.controlled ? 2 : int{rule.named})) {
            add_values(problem, grid, side);
          }
        }
      }
    }
    for (int side = 0; side < 2 * Dim; ++side) {
      if (problem.sides[side].controlled) add_masses(grid, side);
    }
    if (problem.controls(Condition::flux)) list_couplings(problem, grid);
    for (const Node& node : nodes) largest_value = std::max(largest_value, std::abs(node.value));
  }

  /// With what building it takes.
  static double bytes(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& grid) {
    double count = 0;
    for (int side = 0; side < 2 * Dim; ++side) {
      if (!has_nodes(problem, side)) continue;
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

  std::vector<Node> nodes;          ///< By number.
  std::vector<Coupling> couplings;  ///< By row.
  double largest_value = 0;

 private:
  static bool within(const BoxGrid<Dim>& grid, Range sheets, Index node) {
    return sheets.contains(node / grid.sheet_nodes());
  }

  /// Each facet's share of each mass entry in the rows of this rank.
  static void for_couplings(const BoxGrid<Dim>& grid, int side,
                            Callback<Index, Index, double> visit) {
    for (const auto& facet : grid.box.facets(grid.level, std::string(box_sides[side]))) {
      const double share = measure_of(grid.box, grid.level, facet) / (Dim * (Dim + 1));
      for (const Index row : facet) {
        if (!within(grid, grid.own, row)) continue;
        for (const Index column : facet) visit(row, column, row == column ? 2 * share : share);
      }
    }
  }

  static bool has_nodes(const BoxProblem<Dim>& problem, int side) {
    return problem.sides[side].controlled || (problem.fixed[side] && problem.lifted());
  }

  void list_nodes(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& grid) {
    const GridShape shape = grid.shape(problem.fixed, 1);
    std::array<bool, std::size_t{2} * Dim> listed{};
    for (int side = 0; side < 2 * Dim; ++side) listed[side] = has_nodes(problem, side);
    if (listed == decltype(listed){}) return;
    const Range near = grid.near();
    for (Index row = near.begin * grid.rows; row < near.end * grid.rows; ++row) {
      Position at = grid.row_start(row / grid.rows, row % grid.rows);
      for (Index x = 0; x < grid.row_nodes; ++x, ++at[0]) {
        bool wanted = false;
        for (int side = 0; side < 2 * Dim; ++side)
          wanted |= listed[side] && at[side / 2] == side % 2 * shape.cells[side / 2];
        if (!wanted) continue;
        nodes.push_back({.number = row * grid.row_nodes + x, .at = at});
        find_free_neighbour(shape, nodes.back());
      }
    }
  }

  void add_values(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& grid, int side) {
    const auto& rule = problem.sides[side];
    const Index place = side % 2 * grid.box.cells(grid.level, side / 2);
    for (Node& node : nodes) {
      if (node.at[side / 2] != place) continue;
      node.value =
          rule.condition.data.finite_at(grid.box.point(grid.level, node.number), rule.name);
    }
  }

  void add_masses(const BoxGrid<Dim>& grid, int side) {
    for (const auto& facet : grid.box.facets(grid.level, std::string(box_sides[side]))) {
      for (const Index node : facet) {
        if (!within(grid, grid.near(), node)) continue;
        nodes[index_of(node)].mass += measure_of(grid.box, grid.level, facet) / Dim;
      }
    }
  }

  void list_couplings(const BoxProblem<Dim>& problem, const BoxGrid<Dim>& grid) {
    constexpr Index most_in_a_row = (2 << Dim) - 1;
    Buffer<Coupling> rows(std::ssize(nodes) * most_in_a_row);
    for (int side = 0; side < 2 * Dim; ++side) {
      if (!problem.sides[side].controlled) continue;
      for_couplings(grid, side, [&](Index row_node, Index column_node, double mass) {
        const Index row = index_of(row_node);
        const Index column = index_of(column_node);
        Coupling* entry = &rows[row * most_in_a_row];
        while (entry->mass > 0 && entry->column != column) ++entry;
        *entry = {row, column, entry->mass + mass};
      });
    }
    for (Index i = 0; i < rows.size(); ++i) {
      if (rows[i].mass > 0) couplings.push_back(rows[i]);
    }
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
