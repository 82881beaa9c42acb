#pragma once

#include <mlsgd/core/coarsening.hpp>
#include <mlsgd/pde/definition.hpp>
#include <mlsgd/stepping/equation.hpp>

#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/linalg/precise_solver.hpp>
#include <mlsgd/stepping/march.hpp>
#endif

namespace mlsgd::detail::diffusion {

/// The last resort of all methods.
MLSGD_ENTRY std::unique_ptr<stepping::Samples<double>> solve_precisely(
    const Definition& definition, const Placement& placement, const stepping::TimeGrid& grid,
    std::span<const double> input);

class Method;
using CoarserMethod = std::optional<Coarser<std::shared_ptr<const Method>>>;
/// States an equation anew on a coarser mesh.
using Restate = std::function<CoarserMethod()>;

/// A way to solve a Definition's samples in float. See Factory for what the methods mean.
class Method : public stepping::SteppedEquation {
 public:
  Method(std::shared_ptr<const Definition> stated, Restate restate)
      : SteppedEquation(stated->name, stated->time),
        definition(std::move(stated)),
        restate_(std::move(restate)) {
    datum = definition->datum;
  }

  const std::shared_ptr<const Definition> definition;

  [[nodiscard]] virtual int lanes(int level, Index samples) const = 0;
  [[nodiscard]] virtual int max_ranks(int level) const = 0;
  [[nodiscard]] virtual CoarserMethod coarser() const {
    return restate_ ? restate_() : std::nullopt;
  }

  [[nodiscard]] stepping::Outline outline(int level) const override {
    return definition->outline(level);
  }

  [[nodiscard]] std::vector<Index> candidates(int level) const override {
    std::vector<Index> counts;
    for (Index first = 0; const Output& output : outline(level).outputs) {
      counts.push_back(definition->outputs(level)->entries[first].candidates);
      first += output.entries;
    }
    return counts;
  }

  void check_input(int level, Index given) const override {
    const Index needed = definition->inputs(level);
    require(
        given == needed,
        "{}: {} field(s) and {} parameter(s) are {} entries on level {}, but the sampler gives {}",
        name, definition->fields, definition->parameters, needed, level, given);
  }

  [[nodiscard]] stepping::Sharing sharing(int level, int ranks) const override {
    const Partition nodes = definition->partition(level, ranks);
    const bool spreads = definition->on_box && !definition->has_wells && time.is_steady();
    return {nodes, definition->field_on_cells ? 0 : definition->fields,
            spreads ? nodes : Partition()};
  }

  [[nodiscard]] std::unique_ptr<stepping::Samples<double>> in_double(
      const Placement& placement, const stepping::TimeGrid& grid, stepping::Resort resort,
      std::span<const double> input) const override {
    return resort == stepping::Resort::last ? solve_precisely(*definition, placement, grid, input)
                                            : nullptr;
  }

 protected:
  [[nodiscard]] std::vector<Signal> signals(const Demands& /*demands*/) const override {
    return definition->signals();
  }

  /// Of DiffusionStages, their March and its input, without the linear solver.
  [[nodiscard]] double stage_bytes(const stepping::TimeGrid& grid, int level, int lanes) const {
    const Sizes sizes = definition->sizes(level);
    const stepping::Outline shape = outline(level);
    const double value = lanes > 1 ? 4.0 * lanes : 8, inputs = static_cast<double>(shape.inputs);
    const double vectors = (time.is_steady() ? 1 : 4) + (shape.has_loss ? 1 : 0) +
                           (definition->has_wells || shape.outputs.empty() ? 0 : 2) +
                           (definition->fields > 1 ? definition->fields : 0);
    const double gradient = time.count() * static_cast<double>(shape.controls);
    return value * (vectors * sizes.nodes + (definition->field_on_cells ? sizes.cells : 0) +
                    stepping::marching_values(grid, level, shape, value)) +
           8 * (sizes.nodes + (definition->parameters > 0 ? lanes : 1) * sizes.evaluated) +
           (lanes > 1 ? 0 : 8 * (inputs + std::max(gradient, sizes.nodes))) +
           (definition->changes_shape ? sizes.table_bytes + sizes.output_bytes : 0);
  }

  /// Of the last resort. Its factor's size has been measured.
  [[nodiscard]] double precise_bytes(const stepping::TimeGrid& grid, int level) const {
    const Sizes sizes = definition->sizes(level);
    return stage_bytes(grid, level, 1) + 200 * sizes.nodes + 120 * sizes.edges;
  }

 private:
  Restate restate_;
};

#if MLSGD_DEFINES_ENTRIES
template <Number V>
std::unique_ptr<stepping::March<V>> march(const Definition& definition,
                                          const stepping::TimeGrid& grid, int number, Level level,
                                          std::unique_ptr<LinearSolver<V>> linear, double tolerance,
                                          const Team& team) {
  const std::span<const double> metric = level.tables->metric;
  return std::make_unique<stepping::March<V>>(
      std::make_unique<DiffusionStages<V>>(std::move(level), std::move(linear), definition.time,
                                           tolerance, team),
      definition.outline(number), metric, grid, number);
}

MLSGD_ENTRY std::unique_ptr<stepping::Samples<double>> solve_precisely(
    const Definition& definition, const Placement& placement, const stepping::TimeGrid& grid,
    std::span<const double> input) {
  constexpr double usual_in_double = 1e-7;  // It costs little beside the factorisation.
  SolverOptions options = definition.solver;
  if (options.criterion == Criterion::energy)
    options.tolerance = std::min(options.tolerance, usual_in_double);
  const Level own = definition.level_for(placement.level, input);
  return march<double>(
      definition, grid, placement.level, own,
      std::make_unique<unstructured::PreciseSolver>(own.tables->shape, options, placement.spare),
      options.tolerance, {});
}
#endif

}  // namespace mlsgd::detail::diffusion
