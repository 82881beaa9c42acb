#pragma once

#include <memory>
#include <mlsgd/linalg/solver_options.hpp>
#include <mlsgd/parallel/placement.hpp>
#include <mlsgd/pde/mesh_preconditioner.hpp>
#include <mlsgd/pde/mesh_workspace.hpp>

namespace mlsgd {

/// Solves -div(exp(y) ∇u) + c u = f + z with P1 elements on one level of a Mesh, for y at its
/// nodes. The scalar methods need one lane. Throws SolveFailed where it misses its tolerance.
template <int Dim>
class MeshDiffusionSolver {
 public:
  using Model = detail::unstructured::DiffusionModel<Dim>;

  MeshDiffusionSolver(std::shared_ptr<const Model> model, const Placement& placement,
                      const SolverOptions& options)
      : model_(std::move(model)), level_(&model_->at(placement.level)) {
    const double across =
        std::pow(static_cast<double>(model_->mesh().nodes(placement.level)), 1.0 / Dim);
    const double tolerance =
        options.follow_level
            ? std::clamp(options.tolerance * std::min(512 / across, 10.0), 2e-7, 0.5)
            : options.tolerance;
    if (placement.lanes == 1) {
      single_ =
          std::make_unique<Workspace<float>>(level_->tables, tolerance, options.max_iterations);
    } else {
      wide_ = std::make_unique<Workspace<simd::Floats>>(level_->tables, tolerance,
                                                        options.max_iterations);
    }
  }

  /// The next solve and its gradient start from the last ones of `coarse`, which must be one level
  /// down, have as many lanes, and stay as it is until then.
  void start_from(const MeshDiffusionSolver& coarse) {
    detail::require(coarse.model_ == model_ &&
                        coarse.level_->tables.level + 1 == level_->tables.level &&
                        !coarse.single_ == !single_,
                    "start_from needs a solver of the same problem and lanes, one level down");
    single_ ? single_->start_from(*coarse.single_) : wide_->start_from(*coarse.wide_);
  }

  void solve_lanes(const Lanes& y, In z, std::span<double> losses) {
    const auto& tables = level_->tables;
    const int lanes = single_ ? 1 : simd::width;
    detail::require(y.lanes() == lanes && std::ssize(losses) >= lanes,
                    "this solver was made for {} lanes, but got {} inputs and room for {} losses",
                    lanes, y.lanes(), losses.size());
    detail::require_entries(y.size(), tables.load.size(), tables.level);
    detail::require_entries(z.size(), tables.control_size, tables.level);
    visit([&](auto& work) { work.solve(level_->stiffness, y, z, losses); });
  }

  void gradient_lanes(ScaledLanes& g) {
    visit([&](auto& work) { work.gradient(g); });
  }
  void state_lanes(ScaledLanes& u) {
    visit([&](auto& work) { work.state(u); });
  }

  double solve(const Vector& y, In z) {
    buffer_.values.resize(y.size(), 1);
    floats() = y.cast<float>();
    double loss = 0;
    solve_lanes(buffer_.values, z, {&loss, 1});
    return loss;
  }

  void gradient(Out g) {
    detail::require(single_ != nullptr, "a solver for several lanes needs gradient_lanes");
    detail::require_entries(g.size(), level_->tables.control_size, level_->tables.level);
    gradient_lanes(buffer_);
    g = buffer_.unit[0] * floats().template cast<double>();
  }

  void state(Vector& u) {
    detail::require(single_ != nullptr, "a solver for several lanes needs state_lanes");
    state_lanes(buffer_);
    u = buffer_.unit[0] * floats().template cast<double>();
  }

  /// Those of the last state or adjoint solve.
  [[nodiscard]] int iterations(int lane = 0) const {
    return single_ ? single_->iterations(lane) : wide_->iterations(lane);
  }

 private:
  template <class V>
  using Workspace = detail::unstructured::DiffusionWorkspace<V>;

  template <class Action>
  void visit(const Action& action) {
    single_ ? action(*single_) : action(*wide_);
  }

  Eigen::Map<Eigen::VectorXf> floats() { return {buffer_.values.data(), buffer_.values.size()}; }

  std::shared_ptr<const Model> model_;
  const typename Model::Level* level_;
  std::unique_ptr<Workspace<float>> single_;
  std::unique_ptr<Workspace<simd::Floats>> wide_;
  ScaledLanes buffer_;
};

/// Makes the solvers of the lognormal diffusion problem on a Mesh. Copies share their tables.
template <int Dim>
class MeshDiffusion {
 public:
  static constexpr double least_tolerance = 1e-6;

  /// Builds level 0, so that bad data are refused at once.
  MeshDiffusion(const Mesh<Dim>& mesh, const ControlAction<Dim>& action,
                const DiffusionOptions<Dim>& options, const SolverOptions& solver)
      : model_(std::make_shared<Model>(mesh, action, options)), solver_(solver) {
    detail::validate(solver);
    detail::require(solver.criterion == Criterion::energy && solver.smoother != Smoother::jacobi,
                    "solver: the residual criterion and the Jacobi smoother serve boxes only");
    detail::require(solver.tolerance >= least_tolerance,
                    "solver: on an unstructured mesh the tolerance must be at least {:g}, got {:g}",
                    least_tolerance, solver.tolerance);
    model_->at(0);
  }

  [[nodiscard]] MeshDiffusionSolver<Dim> make(const Placement& placement) const {
    detail::require(placement.team.size() == 1,
                    "a sample on an unstructured mesh cannot be split over ranks");
    detail::require(placement.lanes == 1 || placement.lanes == simd::width,
                    "the lanes must be 1 or {}, got {}", simd::width, placement.lanes);
    return {model_, placement, solver_};
  }

  void prepare(int level, const Team& /*team*/) const { model_->at(level); }

  /// It has a model for a control that acts everywhere; otherwise H is taken as the identity.
  void precondition(int level, const Team& /*team*/, double damping, In g, Out out) const {
    detail::require(std::isfinite(damping) && damping > 0,
                    "precondition: the damping must be finite and positive, got {}", damping);
    detail::require_entries(out.size(), g.size(), level);
    const auto* inside = std::get_if<InRegion<Dim>>(&model_->action());
    if (inside == nullptr || !inside->region.constant()) {
      out = g / (1 + damping);
      return;
    }
    detail::require_entries(g.size(), nodes(level), level);
    const auto build = [&] {
      return Preconditioner(model_->at(level).tables, model_->at(level).stiffness.plain(), Dim);
    };
    preconditioners_->get(level, build).apply(damping, g, out);
  }

  [[nodiscard]] Index nodes(int level) const { return model_->mesh().nodes(level); }
  [[nodiscard]] static double least_loss() { return 0; }
  [[nodiscard]] int lanes(int /*level*/) const { return simd::width; }

  [[nodiscard]] Footprint footprint(int level, int lanes, int /*ranks*/) const {
    const Mesh<Dim>& mesh = model_->mesh();
    const auto count = [](Index value) { return static_cast<double>(value); };
    const double own_nodes = count(mesh.nodes(level));
    const double edges = count(mesh.edges(level));
    // Conjugate gradients, the aggregates below level 0, the factor, and the cycle on each level.
    double values =
        6 * own_nodes + count(3 * mesh.nodes(0) + mesh.edges(0)) + factor_entries(level);
    for (int below = 0; below <= level; ++below)
      values += 3.5 * count(mesh.nodes(below)) + count(mesh.edges(below));

    const auto* wells = std::get_if<AtWells<Dim>>(&model_->action());
    const double for_each_well = wells != nullptr ? 9.0 * count(std::ssize(wells->centres)) : 0;
    const double galerkin_terms = level == 0 ? 8 : Dim - 1;
    // The tables, and about as much again for building them or for preconditioning.
    const double tables =
        (96 + for_each_well) * own_nodes + (24 + 24 * galerkin_terms) * edges +
        detail::unstructured::Stiffness<Dim>::bytes_per_cell * count(mesh.cells(level));
    return {.each = 4 * lanes * values + 12 * own_nodes,
            .shared = tables + mesh.bytes(level) - (level > 0 ? mesh.bytes(level - 1) : 0)};
  }

 private:
  using Model = detail::unstructured::DiffusionModel<Dim>;
  using Preconditioner = detail::unstructured::MeshPreconditioner;

  /// A bound for the direct solve, which serves the finest level on which the mesh is narrow.
  [[nodiscard]] double factor_entries(int level) const {
    using detail::unstructured::Envelope;
    const auto& envelope = model_->at(0).tables.stage->envelope;
    if (!envelope) return 0;
    double width =
        std::max(static_cast<double>(envelope->start.back()) / static_cast<double>(nodes(0)), 0.5);
    int direct = 0;
    for (; direct < level && (width *= 2) <= Envelope::widest;) ++direct;
    return (Envelope::widest + 2) * static_cast<double>(nodes(direct));
  }

  std::shared_ptr<const Model> model_;
  SolverOptions solver_;
  std::shared_ptr<detail::LazyLevels<Preconditioner>> preconditioners_ =
      std::make_shared<detail::LazyLevels<Preconditioner>>();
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
