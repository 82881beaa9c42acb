#pragma once

#include <mlsgd/linalg/blocks/linear_solver.hpp>
#include <mlsgd/pde/equation/output_table.hpp>
#include <mlsgd/pde/varying/tabulated.hpp>

namespace mlsgd::detail::varied {

/// All that the samples of one level share. States are taken less the datum.
struct LevelTables {
  /// A sample multiplies its weights by exp of the mean of its inputs.
  struct Cell {
    std::array<Id, 4> inputs{};
    int couplings = 0;
    std::array<Id, 6> edges{};
    std::array<double, 6> weights{};
  };

  /// What an entry of the control adds to a node's load.
  struct ControlLoad {
    Id control, node;
    double load;
  };

  /// What leaves through a part of the boundary: what the held nodes' equations leave over, less
  /// the inflow that the other nodes' conditions give.
  struct Flow {
    struct Edge {
      Id edge, high, low;
      double rise;  ///< Of the share, from `low` to `high`.
    };
    std::vector<NodalTerm> shares{};
    std::vector<Edge> edges{};
    std::vector<Id> open{};  ///< The nodes that the two tables are for.
    Tabulated load{}, shift{};
  };

  Index nodes = 0, inputs = 0, parameters = 0;
  int corners = 0;
  double across = 0;  ///< Cells along an axis.
  bool is_lifted = false;

  blocks::SystemShape shape;
  std::vector<Cell> cells;
  Tabulated log_factors;  ///< Of each cell, beyond those in its weights.
  Tabulated load, shift, storage;
  std::vector<FixedNode> fixed;
  Tabulated prescribed;
  std::optional<Tabulated> initial;

  Index controls = 0;
  std::vector<ControlLoad> control_loads;

  /// The loss is ½ u · mass u - u · moments + offset. The mass lies on this graph.
  std::unique_ptr<unstructured::EdgeGraph> graph;
  Tabulated mass, moments, offset;

  OutputTable outputs;
  std::vector<std::optional<Flow>> flows;  ///< For each entry. Only its controls then count.
  Tabulated log_factors_at_wells;
};

}  // namespace mlsgd::detail::varied
