#pragma once

#include <mlsgd/fem/well_runs.hpp>
#include <mlsgd/linalg/laplacian_solver.hpp>
#include <mlsgd/pde/equation/output_table.hpp>
#include <mlsgd/pde/terms/stiffness_table.hpp>
#include <mlsgd/pde/terms/tabulated.hpp>

// All that the samples of one level share. States are taken less the datum.
namespace mlsgd::detail::diffusion {

/// A symmetric matrix on a graph, whose entries are the nodes' and then the edges'.
struct MassPattern {
  std::shared_ptr<const unstructured::EdgeGraph> graph;
  Index band = 0;

  /// out = M x, on some nodes. The rows after these add their part too.
  template <Number V, std::invocable<Index> Entry>
  void multiply(const Entry entry, const V* x, V* out, Range rows) const {
    const Id *const start = graph->start.data(), *const lower = graph->lower.data();
    const Index nodes = graph->nodes();
    for (Index i = rows.begin, end = std::min(rows.end + band, nodes); i < end; ++i) {
      const V own = x[i];
      V sum = entry(i) * own;
      for (Index e = start[i], last = start[i + 1]; e < last; ++e) {
        const V coupling = entry(nodes + e);
        sum += coupling * x[lower[e]];
        if (rows.contains(lower[e])) out[lower[e]] += coupling * own;
      }
      if (i < rows.end) out[i] = sum;
    }
  }
};

/// What the box kernel lacks of an equation with parameters.
struct Changes {
  Tabulated load;
  Tabulated mean;  ///< From what it is at the usual moment, everywhere.
};

struct OutputTables : OutputTable {
  /// The terms of a flow beside conduction and the control's: the sum of load - shift u -
  /// storage ∂u/∂t over some nodes.
  struct Balance {
    std::vector<Id> nodes{};
    std::vector<double> shares{};  ///< Of each one's equation.
    Tabulated load{}, shift{}, storage{};
  };

  std::vector<std::optional<Balance>> balances{};  ///< For each entry.
  Tabulated mean_changes{};                        ///< At the sites of the factors.
  std::vector<double> starts{};                    ///< Of the periods, in time.
};

/// What a coarse space takes over from the finer level.
struct LevelTraits {
  Index parameters = 0, fields = 1;
  StiffnessFacts facts;
  bool is_lifted = false, has_uneven_shift = false;
  bool is_grounded = false;  ///< Whether the datum is prescribed somewhere, and no other value.
  /// The stiffness's weights are to be multiplied by one and exp of the other.
  double geometry_unit = 1, log_unit = 0;
  double usual_total_shift = 0, usual_total_storage = 0;
};

struct LevelTables : LevelTraits {
  Index nodes = 0, inputs = 0;
  /// Where the fields have a value for each of the mesh's cells, the simplices in one; else 0.
  Index simplices_in_a_cell = 0;
  double across = 0;  ///< Cells along an axis.

  unstructured::LaplacianShape shape;
  StiffnessTable stiffness;
  /// From the usual moment: one for all, or one for each cell.
  Tabulated mean_changes;
  Tabulated load, shift, storage;
  std::vector<FixedNode> fixed;
  Tabulated prescribed;
  std::optional<Tabulated> initial;

  MassPattern pattern;         ///< Without a graph if no matrix needs it.
  std::vector<double> metric;  ///< The weights of the controls' inner product.
  double control_unit = 1;
  std::vector<double> control_mass;  ///< In that unit, for a source or a flux.
  WellRuns<double> wells;            ///< In that unit.
  bool controls_value = false;

  /// The loss is ½ u · mass u - u · moments + offset or, if it does not vary, as in Misfit.
  Tabulated mass, moments, offset;
  std::vector<double> near, correction;
  double misfit_offset = 0;

  /// What holds the state beside diffusion over the whole time, for a control that acts everywhere.
  std::vector<double> usual_hold;
};

}  // namespace mlsgd::detail::diffusion
