#pragma once

#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/pde/diffusion_solver.hpp>
#include <mlsgd/pde/equation/log_conductivity.hpp>

namespace mlsgd {

namespace detail {

/// What the factories of the bundled equation have in common on all meshes. Copies share their
/// tables. See Factory for what the methods mean.
template <int Dim>
class DiffusionFactory {
 public:
  [[nodiscard]] Index nodes(int level) const { return equation().domain->nodes(level); }
  [[nodiscard]] static double least_loss() { return 0; }
  [[nodiscard]] double datum() const { return equation().datum; }
  [[nodiscard]] const std::vector<Output>& outputs() const { return common_->outputs; }
  [[nodiscard]] bool has_loss() const { return equation().medium.weight.constant() != 0.0; }
  /// How many independent fields a sample has.
  [[nodiscard]] int fields() const { return equation().medium.fields; }

  /// What is doubtful about a result on this level, once the level has been prepared.
  [[nodiscard]] std::vector<std::string> warnings(int level) const;

  /// A node between materials shows one of them.
  [[nodiscard]] NodalMedium nodal_medium(int level) const;

 protected:
  using Equation = detail::Equation<Dim>;

  DiffusionFactory(std::shared_ptr<const detail::Domain<Dim>> domain, ControlAction<Dim> action,
                   DiffusionOptions<Dim> options, const SolverOptions& solver,
                   const Function<Dim>& field_mean);

  [[nodiscard]] const Equation& equation() const { return common_->equation; }
  [[nodiscard]] const SolverOptions& solver_options() const { return solver_; }
  [[nodiscard]] const AtWells<Dim>* wells() const {
    return std::get_if<AtWells<Dim>>(&equation().action);
  }

  void note_facts(int level, const detail::StiffnessFacts& facts) const {
    const std::lock_guard lock(common_->mutex);
    common_->facts.at(level) = facts;
  }

  /// All but the fast sample. `well_entries` is only called for outputs, or if a sample needs
  /// double.
  [[nodiscard]] DiffusionSolver::Parts parts(
      const Placement& placement, const Partition& nodes,
      std::function<detail::WellEntries()> well_entries) const;

  /// Of the tables that outputs are read with, and of one solver's buffers.
  [[nodiscard]] Footprint with_outputs(Footprint bytes, int level, int lanes) const {
    const auto count = static_cast<double>(nodes(level));
    for (const StateOutput<Dim>& output : equation().options.outputs)
      bytes.shared += output.kind == OutputKind::at ? 200.0 * output.points.size() : 16 * count;
    if (!outputs().empty()) bytes.each += (8 * lanes + (wells() != nullptr ? 0 : 24)) * count;
    return bytes;
  }

  /// Throws for what no `precondition` takes.
  static void check_preconditioning(int level, double damping, In g, Out out) {
    detail::require(std::isfinite(damping) && damping > 0,
                    "precondition: the damping must be finite and positive, got {}", damping);
    detail::require_entries(out.size(), g.size(), level);
  }

 private:
  struct Common {
    explicit Common(Equation stated) : equation(std::move(stated)) {}

    Equation equation;
    std::vector<Output> outputs = detail::OutputTabulator<Dim>::declared(equation);
    detail::LazyLevels<detail::PreciseLevel> precise;
    detail::LazyLevels<detail::OutputTable> output_tables;
    std::mutex mutex;
    std::array<detail::StiffnessFacts, max_level + 1> facts;
  };

  SolverOptions solver_;
  std::shared_ptr<Common> common_;
};

template <int Dim>
DiffusionFactory<Dim>::DiffusionFactory(std::shared_ptr<const detail::Domain<Dim>> domain,
                                        ControlAction<Dim> action, DiffusionOptions<Dim> options,
                                        const SolverOptions& solver,
                                        const Function<Dim>& field_mean)
    : solver_(solver) {
  detail::validate(solver);
  common_ = std::make_shared<Common>(
      Equation(std::move(domain), std::move(action), std::move(options), field_mean));
}

template <int Dim>
std::vector<std::string> DiffusionFactory<Dim>::warnings(int level) const {
  const std::lock_guard lock(common_->mutex);
  return equation().warnings(level, common_->facts.at(level));
}

template <int Dim>
DiffusionSolver::Parts DiffusionFactory<Dim>::parts(
    const Placement& placement, const Partition& nodes,
    std::function<detail::WellEntries()> well_entries) const {
  constexpr double usual_in_double = 1e-7;  // It costs little beside the factorisation.
  SolverOptions precise = solver_;
  if (precise.criterion == Criterion::energy)
    precise.tolerance = std::min(precise.tolerance, usual_in_double);
  const auto table = [common = common_.get(), number = placement.level,
                      has_wells = wells() != nullptr,
                      well_entries]() -> const detail::OutputTable& {
    return common->output_tables.get(number, [&] {
      return detail::OutputTabulator<Dim>(common->equation, number,
                                          has_wells ? well_entries() : nullptr)
          .table();
    });
  };
  const auto level = [common = common_.get(), number = placement.level,
                      has_wells = wells() != nullptr,
                      entries = std::move(well_entries)]() -> const detail::PreciseLevel& {
    return common->precise.get(number, [&] {
      return detail::PreciseLevel(common->equation, number, has_wells ? entries() : nullptr);
    });
  };
  return {.problem = common_,
          .make_fast = {},
          .precise_level = level,
          .placement = placement,
          .options = precise,
          .nodes = nodes,
          .wells = wells() != nullptr ? std::optional(std::ssize(wells()->centres)) : std::nullopt,
          .fields = fields(),
          .datum = datum(),
          .output_table = table};
}

template <int Dim>
NodalMedium DiffusionFactory<Dim>::nodal_medium(int level) const {
  return detail::at_nodes(equation().medium, *equation().domain, level);
}

}  // namespace detail

#if defined(MLSGD_COMPILED)
extern template class detail::DiffusionFactory<1>;
extern template class detail::DiffusionFactory<2>;
extern template class detail::DiffusionFactory<3>;
#endif

}  // namespace mlsgd
