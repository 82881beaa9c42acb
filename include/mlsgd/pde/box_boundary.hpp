#pragma once

#include <mlsgd/fem/box_grid.hpp>
#include <mlsgd/pde/equation/equation.hpp>

namespace mlsgd::detail::boxes {

template <int Dim>
std::array<bool, 6> fixed_sides(const Equation<Dim>& equation) {
  std::array<bool, 6> fixed{};
  for (const auto& part : equation.boundary.parts) {
    for (const Index side : part.pieces) fixed[side] = part.condition.kind == Condition::value;
  }
  return fixed;
}

/// The nodes near a rank's sheets that have a value other than the datum, or a boundary control,
/// with their places in the lattice.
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

  /// A term of the mass matrix of the control's facets, between two of `nodes`.
  struct Coupling {
    Index row;
    Index column;
    double mass;
  };

  [[gnu::cold]] BoxBoundary(const Equation<Dim>& equation, const BoxGrid<Dim>& grid,
                            const Patch<Dim>& patch) {
    const std::vector<FixedNode> fixed =
        equation.is_lifted() ? equation.fixed_nodes(patch) : std::vector<FixedNode>();
    std::vector<std::pair<std::array<Index, 2>, double>> terms;
    if (std::holds_alternative<OnBoundary>(equation.action)) {
      equation.for_control_masses(patch, [&](const Element<Dim>& facet, const ElementMass& mass) {
        for (int a = 0; a < Dim; ++a) {
          for (int b = 0; b < Dim && patch.near.contains(facet.nodes[a]); ++b)
            terms.push_back({{facet.nodes[a], facet.nodes[b]}, mass.entries[a][b]});
        }
      });
    }
    std::sort(terms.begin(), terms.end());
    std::vector<Index> numbers;
    numbers.reserve(fixed.size() + terms.size());
    for (const FixedNode& node : fixed) numbers.push_back(node.node);
    for (const auto& term : terms) numbers.push_back(term.first[0]);
    std::sort(numbers.begin(), numbers.end());
    numbers.erase(std::unique(numbers.begin(), numbers.end()), numbers.end());

    const GridShape shape = grid.shape(fixed_sides(equation), 1);
    for (const Index number : numbers)
      find_free_neighbour(shape, nodes.emplace_back(Node{number, grid.position(number)}));
    for (const FixedNode& node : fixed) nodes[index_of(node.node)].value = node.value;
    for (const auto& [ends, mass] : terms) {
      const Index row = index_of(ends[0]), column = index_of(ends[1]);
      nodes[row].mass += mass;
      if (!equation.controls(Condition::flux) || !patch.own.contains(ends[0])) continue;
      if (couplings.empty() || couplings.back().row != row || couplings.back().column != column)
        couplings.push_back({row, column, 0});
      couplings.back().mass += mass;
    }
  }

  /// With what building it takes.
  static double bytes(const Equation<Dim>& equation, const BoxGrid<Dim>& grid) {
    double total = 0;
    for (const auto& part : equation.boundary.parts) {
      const bool controlled = part.rank == Boundary<Dim>::Rank::control;
      if (!controlled && !(part.condition.kind == Condition::value && equation.is_lifted()))
        continue;
      for (const Index side : part.pieces) {
        const Index across = grid.box.cells(grid.level, static_cast<int>(side / 2)) + 1;
        total += (controlled ? 1000 : 400) * static_cast<double>(side / 2 == Dim - 1
                                                                     ? grid.sheet_nodes()
                                                                     : grid.own_nodes() / across);
      }
    }
    return total;
  }

  /// The first of `nodes` whose number is at least this.
  [[nodiscard]] Index index_of(Index number) const {
    const auto before = [](const Node& node, Index other) { return node.number < other; };
    return std::lower_bound(nodes.begin(), nodes.end(), number, before) - nodes.begin();
  }

  std::vector<Node> nodes;          ///< By number.
  std::vector<Coupling> couplings;  ///< By row.

 private:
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
