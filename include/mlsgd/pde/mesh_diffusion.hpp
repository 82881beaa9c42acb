#pragma once

#include <mlsgd/core/catalog.hpp>
#include <mlsgd/linalg/piece_passes.hpp>
#include <mlsgd/mesh/partition.hpp>
#include <mlsgd/pde/diffusion_factory.hpp>
#include <mlsgd/pde/mesh_preconditioner.hpp>
#include <mlsgd/pde/mesh_sample.hpp>

namespace mlsgd {

namespace detail {

/// Makes the solvers of the equation of DiffusionOptions on a Mesh. See Factory, TakesFieldMean and
/// OffersPreconditioner for what the methods mean.
template <int Dim>
class MeshDiffusion : public DiffusionFactory<Dim> {
 public:
  /// Below it, all samples are solved in double.
  static constexpr double least_tolerance = 1e-6;

  /// Builds level 0, so that bad data are refused at once.
  MeshDiffusion(const Mesh<Dim>& mesh, const ControlAction<Dim>& action,
                const DiffusionOptions<Dim>& options, const SolverOptions& solver,
                const std::type_identity_t<Function<Dim>>& field_mean = {})
      : DiffusionFactory<Dim>(std::make_shared<detail::DomainOf<Mesh<Dim>>>(mesh), action, options,
                              solver, field_mean),
        mesh_(mesh) {
    detail::require(solver.criterion == Criterion::energy && solver.smoother != Smoother::jacobi,
                    "solver: the residual criterion and the Jacobi smoother serve boxes only");
    tables(0);
  }

  [[nodiscard]] MeshDiffusion with_field_mean(const Function<Dim>& mean) const {
    return {mesh_, equation().action, equation().options, this->solver_options(), mean};
  }

  [[nodiscard]] DiffusionSolver make(const Placement& placement) const {
    namespace meshes = detail::unstructured;
    const Tables& own = tables(placement.level);
    DiffusionSolver::Parts parts =
        this->parts(placement, even_partition(mesh_.nodes(placement.level), placement.team.size()),
                    [wells = &own.wells, alive = shared_] {
                      return [wells](auto visit) { wells->for_each_entry(visit); };
                    });
    parts.whole = true;
    SolverOptions options = this->solver_options();
    if (options.tolerance >= least_tolerance && own.suits_float()) {
      const double across = std::pow(static_cast<double>(mesh_.nodes(placement.level)), 1.0 / Dim);
      if (options.follow_level)
        options.tolerance = std::clamp(options.tolerance * std::min(512 / across, 10.0), 2e-7, 0.5);
      const meshes::PieceStage* cut =
          placement.lanes == 1 ? pieces(placement.level, placement.team) : nullptr;
      parts.make_fast = [&own, cut, options, placement] {
        if (placement.lanes > 1) return sample<simd::Floats>(own, nullptr, options, placement.team);
        return sample<float>(
            own,
            cut != nullptr ? std::make_unique<meshes::PiecePasses>(*cut, placement.team) : nullptr,
            options, placement.team);
      };
    }
    return DiffusionSolver(std::move(parts));
  }

  void prepare(int level, const Team& /*team*/) const { tables(level); }

  /// It has a model for a control that acts everywhere; otherwise H is taken as the identity.
  void precondition(int level, const Team& /*team*/, double damping, In g, Out out) const {
    this->check_preconditioning(level, damping, g, out);
    if (equation().acts_everywhere() && tables(level).suits_float()) {
      detail::require_entries(g.size(), mesh_.nodes(level), level);
      const auto build = [&] {
        return Preconditioner(tables(level), tables(level).stiffness.plain(), Dim);
      };
      if (shared_->preconditioners.get(level, build).apply(damping, g, out)) return;
    }
    detail::dense::scale(out, 1 / (1 + damping), g);
  }

  [[nodiscard]] int lanes(int /*level*/) const { return simd::width; }

  /// Alone a sample takes about three times as long as in lanes, but it can use all threads.
  [[nodiscard]] int lanes(int level, Index samples) const {
    constexpr Index least_nodes = Index{1} << 16;
    return mesh_.nodes(level) >= least_nodes && 3 * samples < simd::width ? 1 : simd::width;
  }

  /// Whole vectors go round the ranks, which soon takes longer than their work.
  [[nodiscard]] int max_ranks(int level) const {
    constexpr Index most = 8;
    return static_cast<int>(std::clamp<Index>(mesh_.nodes(level) >> 15, 1, most));
  }

  [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const {
    const auto count = [](Index value) { return static_cast<double>(value); };
    const double own_nodes = count(mesh_.nodes(level)), edges = count(mesh_.edges(level));
    const double cells = count(mesh_.cells(level));
    const int aggregated = tables(0).facts.stretched < Tables::many_stretched ? 0 : level;
    // Of all stages of the cycle. Aggregates have many neighbours.
    double all_nodes = count(mesh_.nodes(aggregated)) / 2,
           all_edges = count(mesh_.edges(aggregated));
    for (int below = aggregated; below <= level; ++below) {
      all_nodes += count(mesh_.nodes(below));
      all_edges += count(mesh_.edges(below));
    }
    const double swept = 4 * own_nodes + 3.25 * all_nodes + all_edges + factor_entries(level);
    // Rows hold each edge at both ends, and are padded by a tenth.
    const double entries = 2.2 * all_edges / ranks;
    const double in_pieces =
        (5 * own_nodes + 4 * all_nodes) * 1.2 + 2 * own_nodes + all_edges + entries;
    const double inputs = this->fields() * (int{this->fields() > 1} + int{ranks > 1}) * own_nodes;
    const double values = 2 * own_nodes + inputs + (lanes > 1 ? swept : std::max(swept, in_pieces));
    const double building = 64 * own_nodes + 24 * edges + 4 * (Dim + 2) * cells;

    const double for_each_well =
        this->wells() != nullptr ? 4.5 * count(std::ssize(this->wells()->centres)) : 0;
    const double galerkin =
        level == aggregated ? 32 * own_nodes + 96 * edges : 4 * (Dim + 1) * edges;
    const double equations = (28 + for_each_well) * own_nodes + 8 * edges + galerkin +
                             detail::unstructured::Stiffness<Dim>::bytes_per_cell * cells;
    const double controls = 16 * own_nodes + 4 * cells;  // They cannot tell theirs.
    const double rows = lanes > 1 ? 0 : (16 + 36.0 / ranks) * all_nodes + 8 * entries;
    // The constructor has built level 0.
    return this->with_outputs(
        {.each = std::max(4 * lanes * values + 8 * own_nodes, level > 0 ? building : 0),
         .shared = controls + rows +
                   (level > 0 ? equations + mesh_.bytes(level) - mesh_.bytes(level - 1) : 0),
         .preconditioner =
             equation().acts_everywhere() ? 4 * (swept + all_edges) + 48 * own_nodes : 0},
        level, lanes);
  }

 private:
  using DiffusionFactory<Dim>::equation;
  using Tables = detail::unstructured::MeshTables<Dim>;
  using PieceStage = detail::unstructured::PieceStage;
  using Preconditioner = detail::unstructured::MeshPreconditioner;

  struct Shared {
    detail::LazyLevels<Tables> tables;
    detail::LazyLevels<Preconditioner> preconditioners;
    std::mutex mutex;
    detail::Catalog<detail::LazyLevels<PieceStage>> pieces;  ///< By rank and team size.
  };

  /// Without `passes`, it sweeps.
  template <detail::unstructured::LaneValue V>
  static std::unique_ptr<detail::FastSample> sample(
      const Tables& own, std::unique_ptr<detail::unstructured::GraphPasses<V>> passes,
      const SolverOptions& options, const Team& team) {
    namespace meshes = detail::unstructured;
    if (!passes) passes = std::make_unique<meshes::SweptPasses<V>>(*own.stage, own.shifts);
    return std::make_unique<meshes::MeshSample<V>>(own, std::move(passes), options, team);
  }

  /// Null where the level is too small or too narrow to gain from them.
  const PieceStage* pieces(int level, const Team& team) const {
    const Tables& own = tables(level);
    if (PieceStage::is_tail(*own.stage)) return nullptr;
    std::unique_lock lock(shared_->mutex);
    detail::LazyLevels<PieceStage>& levels = shared_->pieces[{team.rank(), team.size()}];
    lock.unlock();
    return &levels.get(level, [&] {
      const int count = PieceStage::pieces_for(mesh_.nodes(level));
      return PieceStage(*own.stage, own.shifts,
                        partitioned(mesh_.tables(level), count, this->solver_options().partitioner),
                        even_partition(count, team.size()), team.rank());
    });
  }

  const Tables& tables(int level) const {
    return shared_->tables.get(level, [&] {
      Tables built(equation(), mesh_.tables(level), level, [&] { return tables(level - 1).stage; });
      this->note_facts(level, built.facts);
      return built;
    });
  }

  /// A bound for the direct solve, which serves the finest level on which the mesh is narrow.
  [[nodiscard]] double factor_entries(int level) const {
    using detail::unstructured::Envelope;
    const auto& envelope = tables(0).stage->envelope;
    if (!envelope) return 0;
    double width = std::max(
        static_cast<double>(envelope->start.back()) / static_cast<double>(mesh_.nodes(0)), 0.5);
    int direct = 0;
    for (; direct < level && (width *= 2) <= Envelope::widest;) ++direct;
    return (Envelope::widest + 2) * static_cast<double>(mesh_.nodes(direct));
  }

  Mesh<Dim> mesh_;
  std::shared_ptr<Shared> shared_ = std::make_shared<Shared>();
};

}  // namespace detail

/// The bundled PDE for controls on an unstructured mesh.
template <class Controls,
          int Dim = std::decay_t<decltype(std::declval<Controls>().mesh())>::dimension>
requires std::same_as<std::decay_t<decltype(std::declval<Controls>().mesh())>, Mesh<Dim>>
    detail::MeshDiffusion<Dim> lognormal_diffusion(
        const Controls& controls, const std::type_identity_t<DiffusionOptions<Dim>>& options = {},
        const SolverOptions& solver = {}) {
  return {controls.mesh(), controls.action(), options, solver};
}

}  // namespace mlsgd
