#pragma once

#include <mlsgd/pde/diffusion_factory.hpp>
#include <mlsgd/pde/mesh_preconditioner.hpp>
#include <mlsgd/pde/mesh_sample.hpp>

namespace mlsgd {

/// The DiffusionSolver of a Mesh.
template <int Dim>
class MeshDiffusionSolver : public DiffusionSolver {
 public:
  using DiffusionSolver::DiffusionSolver;
};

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

  [[nodiscard]] MeshDiffusionSolver<Dim> make(const Placement& placement) const {
    namespace meshes = detail::unstructured;
    detail::require(placement.team.size() == 1,
                    "a sample on an unstructured mesh cannot be split over ranks");
    const Tables& own = tables(placement.level);
    DiffusionSolver::Parts parts = this->parts(
        placement, {{0, mesh_.nodes(placement.level)}}, [wells = &own.wells, alive = shared_] {
          return [wells](auto visit) { wells->for_each_entry(visit); };
        });
    SolverOptions options = this->solver_options();
    if (options.tolerance >= least_tolerance && own.suits_float()) {
      const double across = std::pow(static_cast<double>(mesh_.nodes(placement.level)), 1.0 / Dim);
      if (options.follow_level)
        options.tolerance = std::clamp(options.tolerance * std::min(512 / across, 10.0), 2e-7, 0.5);
      parts.make_fast = [&own, options,
                         lanes = placement.lanes]() -> std::unique_ptr<detail::FastSample> {
        if (lanes == 1) return std::make_unique<meshes::MeshSample<float>>(own, options);
        return std::make_unique<meshes::MeshSample<simd::Floats>>(own, options);
      };
    }
    return MeshDiffusionSolver<Dim>(std::move(parts));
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

  [[nodiscard]] Footprint footprint(int level, int lanes, int /*ranks*/) const {
    const auto count = [](Index value) { return static_cast<double>(value); };
    const double own_nodes = count(mesh_.nodes(level));
    const double edges = count(mesh_.edges(level));
    const int aggregated = tables(0).facts.stretched < Tables::many_stretched ? 0 : level;
    // Conjugate gradients, the aggregates, the factor, and the cycle on each level.
    double values = (6 + (this->fields() > 1 ? this->fields() : 0)) * own_nodes +
                    count(3 * mesh_.nodes(aggregated) + mesh_.edges(aggregated)) +
                    factor_entries(level);
    for (int below = 0; below <= level; ++below)
      values += 3.5 * count(mesh_.nodes(below)) + count(mesh_.edges(below));

    const double for_each_well =
        this->wells() != nullptr ? 9.0 * count(std::ssize(this->wells()->centres)) : 0;
    const double galerkin_terms = level == aggregated ? 8 : Dim - 1;
    // The tables, and about as much again for building them or for preconditioning.
    const double shared =
        (96 + for_each_well) * own_nodes + (24 + 24 * galerkin_terms) * edges +
        detail::unstructured::Stiffness<Dim>::bytes_per_cell * count(mesh_.cells(level));
    return {.each = 4 * lanes * values + 12 * own_nodes,
            .shared = shared + mesh_.bytes(level) - (level > 0 ? mesh_.bytes(level - 1) : 0)};
  }

 private:
  using DiffusionFactory<Dim>::equation;
  using Tables = detail::unstructured::MeshTables<Dim>;
  using Preconditioner = detail::unstructured::MeshPreconditioner;

  struct Shared {
    detail::LazyLevels<Tables> tables;
    detail::LazyLevels<Preconditioner> preconditioners;
  };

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

/// The bundled PDE for controls on an unstructured mesh.
template <class Controls,
          int Dim = std::decay_t<decltype(std::declval<Controls>().mesh())>::dimension>
requires std::same_as<std::decay_t<decltype(std::declval<Controls>().mesh())>, Mesh<Dim>>
    MeshDiffusion<Dim> lognormal_diffusion(
        const Controls& controls, const std::type_identity_t<DiffusionOptions<Dim>>& options = {},
        const SolverOptions& solver = {}) {
  return {controls.mesh(), controls.action(), options, solver};
}

}  // namespace mlsgd
