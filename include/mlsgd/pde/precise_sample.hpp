#pragma once

#include <mlsgd/core/compiled.hpp>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/linalg/solver_options.hpp>
#include <mlsgd/pde/equation/output_table.hpp>

#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/linalg/precise_solver.hpp>
#endif

// The equation as it reads, in double and on any domain, for the samples that float cannot resolve.

namespace mlsgd::detail {

/// A whole level's terms.
struct PreciseLevel {
  using Id = unstructured::Id;

  struct Cell {
    std::array<Id, 4> nodes;
    std::array<Id, 6> edges;
    std::array<double, 6> weights;
    int field;
  };

  template <int Dim>
  [[gnu::cold]] PreciseLevel(const Equation<Dim>& equation, int level, WellEntries well_entries)
      : corners(Dim + 1),
        log_unit(equation.log_unit),
        as_value(equation.controls(Condition::value)),
        wells(std::move(well_entries)) {
    constexpr Index most_nodes = Index{1} << 28;  // Their edges are still numbered by an Id.
    const Domain<Dim>& domain = *equation.domain;
    require<SolveFailed>(domain.nodes(level) <= most_nodes,
                         "the sample needs double precision, which serves at most {} nodes",
                         most_nodes);
    graph = domain.graph(level);
    const Patch<Dim> patch{.domain = &domain, .level = level, .graph = &graph};
    cells.reserve(domain.cells(level));
    obtuseness =
        equation
            .stiffness(patch,
                       [&](const Element<Dim>& element, const CellStiffness& found) {
                         Cell& cell = cells.emplace_back(Cell{{}, {}, found.weights, found.field});
                         for (int a = 0, edge = 0; a <= Dim; ++a) {
                           cell.nodes[a] = static_cast<Id>(element.nodes[a]);
                           for (int b = 0; b < a; ++b)
                             cell.edges[edge++] = graph.edge(cell.nodes[a], cell.nodes[b]);
                         }
                       })
            .obtuseness;
    fixed = equation.fixed_nodes(patch);
    loads = equation.loads(patch);
    loads.load.resize(graph.nodes());
    loads.shift.resize(graph.nodes());
    misfit.emplace(equation.misfit(patch));
    if (wells) return;
    control_mass = equation.control_mass(patch);
    lumped_control_mass = times(control_mass, dense::filled(graph.nodes(), 1));
  }

  static dense::Read view(const std::vector<double>& table) {
    return {table.data(), std::ssize(table)};
  }

  [[nodiscard]] Vector times(const NodalMatrix& matrix, const Vector& x) const {
    Vector product(x.size());
    dense::multiply(product, x, view(matrix.diagonal));
    graph.for_each_edge([&](Index e, Index a, Index b) {
      product[a] += matrix.edges[e] * x[b];
      product[b] += matrix.edges[e] * x[a];
    });
    return product;
  }

  int corners;
  double log_unit;
  bool as_value;
  WellEntries wells;
  unstructured::EdgeGraph graph;
  std::vector<Cell> cells;
  double obtuseness = 0;
  std::vector<FixedNode> fixed;
  Loads loads;
  std::optional<Misfit> misfit;
  NodalMatrix control_mass;
  Vector lumped_control_mass;
};

struct PreciseAnswer {
  double loss = 0;
  Vector state;  ///< Less the datum.
  Vector gradient;
  int iterations = 0;
};

/// For whole vectors. With `weights`, the gradient is that of weights · u. Throws SolveFailed.
MLSGD_ENTRY PreciseAnswer solve_precisely(const PreciseLevel& level, const Vector& y,
                                          const Vector& z, const Vector* weights,
                                          const SolverOptions& options);

#if MLSGD_DEFINES_ENTRIES

class PreciseSample {
 public:
  PreciseSample(const PreciseLevel& level, const Vector& y, const SolverOptions& options)
      : level_(level),
        nodes_(level.graph.nodes()),
        middle_(middle_of(y)),
        unit_(std::exp(middle_ + level.log_unit)),
        solver_(assemble(y, options)) {
    constexpr double most_obtuseness = 10;  // Beyond it, the negative weights cannot be left out.
    if (level.obtuseness > most_obtuseness) solver_.go_direct();
  }

  PreciseAnswer solve(const Vector& z, const Vector* weights) {
    const Misfit& misfit = *level_.misfit;
    const Vector zero = dense::filled(nodes_, 0);
    Vector load = dense::copy_of(PreciseLevel::view(level_.loads.load));
    Vector values = zero;
    if (level_.wells)
      level_.wells([&](Index well, Index node, double entry) { load[node] += entry * z[well]; });
    if (!level_.wells && !level_.as_value)
      dense::add(load, 1, level_.times(level_.control_mass, z));
    for (const FixedNode& fixed : level_.fixed)
      values[fixed.node] = fixed.value + (fixed.controlled ? z[fixed.node] : 0);

    PreciseAnswer answer;
    answer.state = solved(dense::scaled(1 / unit_, load), values);
    answer.iterations = solver_.iterations();
    const Vector error = dense::plus(answer.state, -1, PreciseLevel::view(misfit.near));
    const dense::Read correction = PreciseLevel::view(misfit.correction);
    Vector slope = dense::plus(level_.times(misfit.mass, error), 1, correction);
    answer.loss = dense::dot(error, dense::plus(slope, 1, correction)) / 2 + misfit.offset;
    require<SolveFailed>(std::isfinite(answer.loss), "the loss is not finite");
    answer.loss = std::max(answer.loss, 0.0);

    if (weights != nullptr) slope = *weights;
    const Vector adjoint = solved(slope, zero);  // Times the unit.
    answer.gradient = dense::filled(z.size(), 0);
    if (level_.wells) {
      level_.wells([&](Index well, Index node, double entry) {
        answer.gradient[well] += entry * adjoint[node] / unit_;
      });
      return answer;
    }
    const Vector derivative =
        level_.as_value ? dense::plus(slope, -1, solver_.times(adjoint))
                        : dense::scaled(1 / unit_, level_.times(level_.control_mass, adjoint));
    const Vector& lumped = level_.lumped_control_mass;
    for (Index i = 0; i < nodes_; ++i)
      answer.gradient[i] = lumped[i] > 0 ? derivative[i] / lumped[i] : 0;
    return answer;
  }

 private:
  [[nodiscard]] double middle_of(const Vector& y) const {
    constexpr double widest_range = 400;
    require<SolveFailed>(dense::all_finite(y), "the field y is not finite");
    const auto [low, high] = std::minmax_element(y.data(), y.data() + y.size());
    const double middle = (*low + *high) / 2;
    require<SolveFailed>(
        *high - *low <= widest_range && std::isnormal(std::exp(middle + level_.log_unit)),
        "the field y ranges from {:g} to {:g}, and the solver cannot represent exp(y) over a range "
        "wider than {:g} or beyond ±700",
        *low + level_.log_unit, *high + level_.log_unit, widest_range);
    return middle;
  }

  [[nodiscard]] unstructured::PreciseSolver assemble(const Vector& y,
                                                     const SolverOptions& options) const {
    std::vector<double> weights(level_.graph.edges());
    const int corners = level_.corners;
    for (const PreciseLevel::Cell& cell : level_.cells) {
      double sum = 0;
      for (int k = 0; k < corners; ++k) sum += y[cell.field * nodes_ + cell.nodes[k]] - middle_;
      const double factor = std::exp(sum / corners);
      for (int e = 0; e < corners * (corners - 1) / 2; ++e)
        weights[cell.edges[e]] += factor * cell.weights[e];
    }
    std::vector<double> shifts = level_.loads.shift;
    for (double& shift : shifts) shift /= unit_;
    std::vector<std::uint8_t> free(nodes_, 1);
    for (const FixedNode& fixed : level_.fixed) free[fixed.node] = 0;
    return {level_.graph, std::move(weights), std::move(shifts), std::move(free), options};
  }

  /// In units in which the data are about 1, so that their squares are numbers.
  Vector solved(const Vector& b, const Vector& values) {
    const double size =
        std::max({dense::largest_magnitude(b), dense::largest_magnitude(values), 1e-290});
    return dense::scaled(
        size, solver_.solve(dense::scaled(1 / size, b), dense::scaled(1 / size, values)));
  }

  const PreciseLevel& level_;
  Index nodes_;
  double middle_;
  double unit_;  ///< Of the operator.
  unstructured::PreciseSolver solver_;
};

MLSGD_ENTRY PreciseAnswer solve_precisely(const PreciseLevel& level, const Vector& y,
                                          const Vector& z, const Vector* weights,
                                          const SolverOptions& options) {
  require<SolveFailed>(dense::all_finite(z), "the control is not finite");
  return PreciseSample(level, y, options).solve(z, weights);
}
#endif

}  // namespace mlsgd::detail
