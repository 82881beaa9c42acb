#pragma once

#include <mlsgd/core/catalog.hpp>
#include <mlsgd/fem/parents.hpp>
#include <mlsgd/mesh/partition.hpp>
#include <mlsgd/pde/method.hpp>

#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/linalg/graph_back_ends.hpp>
#include <mlsgd/pde/projected_definition.hpp>
#endif

namespace mlsgd::detail::diffusion {

/// What multigrid on a graph needs of its mesh.
struct MeshFacts {
  std::function<unstructured::Parents(int level)> parents;
  std::function<std::vector<int>(int level, const unstructured::EdgeGraph&, int count, Partitioner)>
      pieces;

  template <MeshHierarchy M>
  static MeshFacts of(const M& mesh) {
    return {[mesh](int level) { return parents_on(mesh, level); },
            [mesh](int level, const unstructured::EdgeGraph& graph, int count,
                   Partitioner partitioner) {
              std::vector<Point<M::dimension>> points(graph.nodes());
              for (Index node = 0; node < graph.nodes(); ++node)
                points[node] = mesh.point(level, node);
              return unstructured::partitioned<M::dimension>(graph, points, count, partitioner);
            }};
  }

  /// For nodes that have no other level.
  static MeshFacts of_places(std::vector<Point<3>> places) {
    return {[](int) { return unstructured::Parents(); },
            [places = std::move(places)](int, const unstructured::EdgeGraph& graph, int count,
                                         Partitioner partitioner) {
              return unstructured::partitioned<3>(graph, places, count, partitioner);
            }};
  }
};

/// Builds level 0, so that bad data are refused at once.
MLSGD_ENTRY std::shared_ptr<const Method> on_graphs(std::shared_ptr<const Definition> definition,
                                                    MeshFacts mesh, Restate restate = {});

#if MLSGD_DEFINES_ENTRIES
/// Assembles each sample's matrix, and solves it by multigrid on its graph. That serves any
/// Definition.
class GraphMethod final : public Method {
  using GraphStage = unstructured::GraphStage;
  using PieceStage = unstructured::PieceStage;

 public:
  GraphMethod(std::shared_ptr<const Definition> stated, MeshFacts mesh, Restate restate)
      : Method(std::move(stated), std::move(restate)),
        mesh_(std::move(mesh)),
        options_(definition->solver) {
    constexpr Index most_tried = Index{1} << 18;  // A larger box waits for the memory plan.
    require(options_.criterion == Criterion::energy && options_.smoother != Smoother::jacobi,
            "solver: the residual criterion and the Jacobi smoother serve boxes only, with a nodal "
            "field, without time, and with parameters in nothing but loads and the mean");
    has_coarsest_ = !definition->on_box || outline(0).nodes <= most_tried;
    if (has_coarsest_) GraphMethod::prepare(0, {});
  }

  void prepare(int level, const Team& /*team*/) const override {
    definition->note(level, definition->tables(level)->facts);
    static_cast<void>(definition->outputs(level));
    if (iterates_in_float()) cycle(level);
  }

  /// A box stays one, since its matrix is the sparsest. Any other domain is projected.
  [[nodiscard]] CoarserMethod coarser() const override {
    if (definition->on_box) return Method::coarser();
    auto below = ProjectedDefinition::below(*definition);
    if (!below) return {};
    return {{std::move(below->coarsening),
             on_graphs(below->solvers, MeshFacts::of_places(below->solvers->places()))}};
  }

  /// Alone a sample takes about three times as long as in lanes, but it can use all threads.
  [[nodiscard]] int lanes(int level, Index samples) const override {
    const Index least_nodes = Index{1} << (level > 0 ? 14 : 16);  // Aggregates suit pieces less.
    const bool are_few = 3 * samples < simd::width && outline(level).nodes >= least_nodes;
    return suits_lanes() && !are_few && (samples > 1 || time.is_steady()) ? simd::width : 1;
  }

  /// Whole vectors go round the ranks, which soon takes longer than their work.
  [[nodiscard]] int max_ranks(int level) const override {
    constexpr Index most = 8;
    return definition->changes_shape
               ? 1
               : static_cast<int>(std::clamp<Index>(outline(level).nodes >> 15, 1, most));
  }

  [[nodiscard]] std::unique_ptr<stepping::Samples<float>> in_float(
      const Placement& placement, const stepping::TimeGrid& grid) const override {
    if (placement.lanes == 1 || !suits_lanes()) return nullptr;
    Level level = definition->level_for(placement.level, {});
    const Cycle& own = cycle(placement.level);
    if (!own.stage) return nullptr;
    level.parents = own.parents.empty() ? nullptr : &own.parents;
    const LevelTables& tables = *level.tables;
    return march<simd::Floats>(*definition, grid, placement.level, std::move(level),
                               std::make_unique<unstructured::GraphLanes>(
                                   own.stage, tables.shape.shifted, options_.max_iterations),
                               tolerance_on(tables), placement.team);
  }

  [[nodiscard]] std::unique_ptr<stepping::Samples<double>> in_double(
      const Placement& placement, const stepping::TimeGrid& grid, stepping::Resort resort,
      std::span<const double> input) const override {
    if (resort == stepping::Resort::last || !iterates_in_float())
      return Method::in_double(placement, grid, resort, input);
    Level level = definition->level_for(placement.level, input);
    const LevelTables& tables = *level.tables;
    const Cycle* const shared = definition->changes_shape ? nullptr : &cycle(placement.level);
    const std::shared_ptr<const GraphStage> stage =
        shared != nullptr ? shared->stage : stage_of(tables, placement.level);
    if (!stage) return nullptr;
    const bool is_alone = shared != nullptr && placement.lanes == 1;
    if (is_alone && !shared->parents.empty()) level.parents = &shared->parents;
    return march<double>(*definition, grid, placement.level, std::move(level),
                         std::make_unique<unstructured::GraphAlone>(
                             stage, tables.shape.shifted, options_.max_iterations,
                             is_alone ? pieces(placement) : nullptr, placement.team),
                         tolerance_on(tables), placement.team);
  }

  [[nodiscard]] Footprint footprint(const stepping::TimeGrid& grid, int level, int lanes,
                                    int ranks) const override {
    const Sizes sizes = definition->sizes(level);
    const double nodes = sizes.nodes, edges = sizes.edges;
    // Of all stages of the cycle. Aggregates have many neighbours.
    const bool aggregates =
        (level == 0 && !definition->on_box) || is_stretched(definition->facts(0));
    const double below = 1.2 / ((1 << definition->dimension) - 1);
    const double all_nodes = nodes * (1 + (aggregates ? 0.5 : below)),
                 all_edges = edges * (1 + (aggregates ? 1 : below));
    const double shifts = !has_coarsest_ || definition->tables(0)->shape.shifted ? all_nodes : 0;
    const double swept = 4 * nodes + 3.25 * all_nodes + shifts + all_edges + factor_entries(level);
    // Rows hold each edge at both ends, and are padded by a tenth.
    const double entries = 2.2 * all_edges / ranks;
    const double in_pieces =
        (5 * nodes + 4 * all_nodes + 2 * shifts) * 1.2 + nodes + all_edges + entries;
    const double alone = stage_bytes(grid, level, 1) + 8 * (edges + shifts + 2 * nodes) +
                         4 * std::max(swept, in_pieces);
    const double solving = !iterates_in_float() ? precise_bytes(grid, level)
                           : lanes > 1 ? stage_bytes(grid, level, lanes) + 4 * lanes * swept
                                       : alone;
    const double galerkin =
        aggregates ? 32 * nodes + 96 * edges
                   : (1 + below) * (16 * nodes + 4 * (definition->dimension + 1) * edges);
    const double building = 64 * nodes + 24 * edges + 4 * (definition->dimension + 2) * sizes.cells;
    const double controls = 16 * nodes + 4 * sizes.cells;  // They cannot tell theirs.
    const double rows = lanes > 1 ? 0 : (16 + 36.0 / ranks) * all_nodes + 8 * entries;
    const bool is_built = level == 0 && has_coarsest_;
    return {.each = std::max(solving + (definition->changes_shape ? galerkin : 0),
                             is_built ? 0 : building) +
                    (ranks > 1 ? 4.0 * lanes * definition->fields * nodes : 0),
            .shared = controls + rows +
                      (is_built ? 0 : sizes.table_bytes + sizes.output_bytes + galerkin),
            .preconditioner =
                definition->acts_everywhere
                    ? 4 * (swept + 2 * all_edges) + 12 * edges + (88 + 8 * time.count()) * nodes
                    : 0,
            .in_double = std::max(alone, precise_bytes(grid, level))};
  }

 private:
  struct Cycle {
    std::shared_ptr<const GraphStage> stage;  ///< Null where float is of no use.
    unstructured::Parents parents;            ///< For a steady problem's first guess.
  };

  /// Halving all edges leaves errors that a point smoother misses on long cells. Aggregates follow
  /// the strong edges alone.
  static bool is_stretched(const StiffnessFacts& facts) {
    constexpr double many = 0.02;  // As a share of the cells.
    return facts.stretched >= many;
  }

  /// In time, refinement reaches any tolerance, and the last resort would be far slower.
  [[nodiscard]] bool iterates_in_float() const {
    return !time.is_steady() || options_.tolerance >= 1e-6;
  }
  [[nodiscard]] bool suits_lanes() const {
    return !definition->changes_shape && options_.tolerance >= (time.is_steady() ? 1e-6 : 1e-5);
  }

  [[nodiscard]] double tolerance_on(const LevelTables& tables) const {
    if (!options_.follow_level) return options_.tolerance;
    if (!time.is_steady()) return options_.tolerance * leniency_of(tables.across);
    return std::clamp(options_.tolerance * std::min(512 / tables.across, 10.0), 2e-7, 0.5);
  }

  [[nodiscard]] std::shared_ptr<const GraphStage> stage_of(const LevelTables& tables,
                                                           int level) const {
    // Beyond it the weights cancel so far that float loses what is left, and no cycle converges.
    constexpr double most_obtuseness = 100;
    if (tables.facts.obtuseness > most_obtuseness) return nullptr;
    return std::make_shared<const GraphStage>(
        *tables.shape.graph, tables.shape.free, tables.stiffness.plain(*tables.shape.graph),
        [&](int depth) {
          return is_stretched(tables.facts) ? unstructured::Parents()
                                            : mesh_.parents(level - depth);
        },
        factor_limits());
  }

  const Cycle& cycle(int level) const {
    return cycles_.get(level, [&] {
      return Cycle{stage_of(*definition->tables(level), level),
                   level > 0 && time.is_steady() ? mesh_.parents(level) : unstructured::Parents()};
    });
  }

  [[nodiscard]] const SourcePreconditioner* model(int level) const override {
    if (!definition->acts_everywhere || !cycle(level).stage) return nullptr;
    return &preconditioners_.get(level, [&] {
      const LevelTables& tables = *definition->tables(level);
      SourcePreconditioner::Model found{[this, level] { return typical_solver(level); },
                                        tables.nodes,
                                        {},
                                        tables.metric,
                                        definition->dimension};
      for (Index i = 0; i < tables.nodes; ++i)
        found.places.push_back({i, i, tables.shape.free[i] != 0});
      return SourcePreconditioner(std::move(found));
    });
  }

  /// That of diffusion across the smaller cells.
  [[nodiscard]] double fastest_time(const Demands& demands) const override {
    if (!has_coarsest_) return 0;
    const LevelTables& tables = *definition->tables(0);
    const Vector y = demands.typical_input ? demands.typical_input() : Vector();
    const Index values = std::min(y.size(), tables.inputs - tables.parameters);
    const double mean =
        values > 0 ? std::accumulate(y.data(), y.data() + values, 0.0) / static_cast<double>(values)
                   : 0;
    const std::vector<double>& weights = tables.stiffness.weights;
    return definition->dimension * tables.usual_total_storage /
           (std::accumulate(weights.begin(), weights.end(), 0.0) * tables.geometry_unit *
            std::exp(tables.log_unit + mean));
  }

  /// For y = 0, and with what holds the state over the whole time.
  [[nodiscard]] std::unique_ptr<LinearSolver<double>> typical_solver(int level) const {
    const LevelTables& tables = *definition->tables(level);
    const double conduction = tables.geometry_unit * std::exp(tables.log_unit);
    double unit = conduction;
    for (const double hold : tables.usual_hold) unit = std::max(unit, hold);
    auto solver = std::make_unique<unstructured::GraphAlone>(
        cycle(level).stage, true, SolverOptions().max_iterations, nullptr, Team());
    double *weight = solver->weights(), *shift = solver->shifts();
    for (const float plain : tables.stiffness.plain(*tables.shape.graph))
      *weight++ = plain * conduction / unit;
    for (const double hold : tables.usual_hold) *shift++ = hold / unit;
    return solver;
  }

  /// Null where the level is too small or too narrow to gain from them.
  const PieceStage* pieces(const Placement& placement) const {
    const GraphStage& stage = *cycle(placement.level).stage;
    if (PieceStage::is_tail(stage)) return nullptr;
    const Team& team = placement.team;
    std::unique_lock lock(mutex_);
    LazyLevels<PieceStage>& levels = pieces_[{team.rank(), team.size()}];
    lock.unlock();
    return &levels.get(placement.level, [&] {
      const int count = PieceStage::pieces_for(stage.graph->nodes());
      return PieceStage(stage,
                        mesh_.pieces(placement.level, *stage.graph, count, options_.partitioner),
                        even_partition(count, team.size()), team.rank());
    });
  }

  [[nodiscard]] unstructured::FactorLimits factor_limits() const {
    using unstructured::FactorLimits;
    return outline(0).series_tolerance > 0 ? FactorLimits::for_many() : FactorLimits::for_a_few();
  }

  /// About those of the direct solve, which serves a small or narrow level and else ends its cycle.
  [[nodiscard]] double factor_entries(int level) const {
    using unstructured::FactorLimits;
    if (!has_coarsest_ || !iterates_in_float() || !cycle(0).stage) return 0;
    const double nodes = definition->sizes(level).nodes;
    const GraphStage& coarsest = *cycle(0).stage;
    const int dimension = definition->dimension;
    if (level == 0 && coarsest.direct) return coarsest.direct->fill.rows.edges() + 4 * nodes;
    const double band = std::ldexp(static_cast<double>(coarsest.band), level * (dimension - 1));
    if (band <= FactorLimits::narrow) return (band + 4) * nodes;
    const double usual = nodes * (dimension == 2 ? 2 * std::log2(nodes) : 6 * std::cbrt(nodes));
    return std::min(usual, factor_limits().entries);
  }

  MeshFacts mesh_;
  const SolverOptions& options_;
  bool has_coarsest_ = false;
  mutable LazyLevels<Cycle> cycles_;
  mutable LazyLevels<SourcePreconditioner> preconditioners_;
  mutable std::mutex mutex_;
  mutable Catalog<LazyLevels<PieceStage>> pieces_;  ///< By rank and team size.
};

MLSGD_ENTRY std::shared_ptr<const Method> on_graphs(std::shared_ptr<const Definition> definition,
                                                    MeshFacts mesh, Restate restate) {
  return std::make_shared<const GraphMethod>(std::move(definition), std::move(mesh),
                                             std::move(restate));
}
#endif

}  // namespace mlsgd::detail::diffusion
