#pragma once

#include <mlsgd/fem/parents.hpp>
#include <mlsgd/fem/well_loads.hpp>
#include <mlsgd/pde/varying/definition.hpp>

#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/pde/varying/stepped.hpp>
#endif

namespace mlsgd {

namespace detail {

/// Solves a VaryingDiffusion on one level.
class VaryingSolver : private SteppedSolver {
 public:
  VaryingSolver(std::shared_ptr<const detail::stepping::SteppedEquation> equation,
                const Placement& placement, double datum)
      : SteppedSolver(std::move(equation), placement), datum_(datum) {}

  using SteppedSolver::gradient, SteppedSolver::gradient_lanes;
  using SteppedSolver::output_gradient, SteppedSolver::output_gradient_lanes;
  using SteppedSolver::outputs, SteppedSolver::outputs_lanes;
  using SteppedSolver::solve, SteppedSolver::solve_lanes;
  using SteppedSolver::solve_again, SteppedSolver::solve_lanes_again;

  void output_slopes(In direction, Out values) {
    work().slopes(direction, {values.data(), static_cast<std::size_t>(values.size())});
  }
  void output_slopes_lanes(In direction, std::span<double> values) {
    work().slopes(direction, values);
  }

  /// In time, see Timeline::shown.
  void state(Vector& u) {
    work().state(u);
    for (double& value : u) value += datum_;
  }
  void state_from_datum(ScaledLanes& u) { work().state(u); }
  void state_lanes(ScaledLanes& u) {
    work().state(u);
    u.add(datum_);
  }

 private:
  double datum_;
};

/// Makes the solvers of the equation of DiffusionOptions where it has time, uncertain parameters or
/// a field on cells. Copies share their tables. See Factory for what the methods mean.
class VaryingDiffusion {
 public:
  /// See `varying_diffusion`. Builds level 0, so that bad data are refused at once.
  explicit VaryingDiffusion(detail::varied::Definition definition)
      : definition_(std::move(definition)), equation_(detail::varied::stepped(definition_)) {
    constexpr Index most_tried = Index{1} << 18;  // A larger level waits for the memory plan.
    if (nodes(0) <= most_tried) equation_->prepare(0);
  }

  [[nodiscard]] VaryingSolver make(const Placement& placement) const {
    return {equation_, placement, datum()};
  }
  [[nodiscard]] Index nodes(int level) const { return definition_.sizes(level).nodes; }
  [[nodiscard]] double work(int level) const {
    return static_cast<double>(nodes(level)) * definition_.time.stages(level);
  }
  [[nodiscard]] int lanes(int level, Index samples = simd::width) const {
    const detail::stepping::Outline outline = definition_.sizes(level);
    return samples > 1 && outline.suits_float && !outline.changes_shape ? simd::width : 1;
  }
  [[nodiscard]] Footprint footprint(int level, int lanes, int /*ranks*/) const {
    return equation_->footprint(level, lanes);
  }
  void prepare(int level, const Team& /*team*/) const { equation_->prepare(level); }
  [[nodiscard]] std::vector<std::string> warnings(int level) const {
    return definition_.warnings(level);
  }
  [[nodiscard]] std::vector<Output> outputs() const { return equation_->outputs(); }
  [[nodiscard]] bool has_loss() const { return definition_.sizes(0).has_loss; }
  [[nodiscard]] static double least_loss() { return 0; }
  [[nodiscard]] double datum() const { return definition_.datum; }

 private:
  detail::varied::Definition definition_;
  std::shared_ptr<const detail::stepping::SteppedEquation> equation_;
};

}  // namespace detail

/// The bundled equation on a Box or a Mesh, whose functions may be `varying` (docs/site.md and
/// docs/time.md). The controls are those of one period; the problem's are then PerPeriod.
template <class Controls, int Dim = Controls::dimension>
requires requires(const Controls& controls) {
  { controls.action() } -> std::convertible_to<detail::ControlAction<Dim>>;
}
detail::VaryingDiffusion varying_diffusion(const Controls& controls,
                                           std::type_identity_t<DiffusionOptions<Dim>> equation,
                                           std::type_identity_t<VaryingOptions<Dim>> options = {}) {
  const auto& mesh = controls.mesh();
  using M = std::decay_t<decltype(mesh)>;
  detail::varied::Stated<Dim> stated{std::make_shared<detail::DomainOf<M>>(mesh),
                                     controls.action(),
                                     std::move(equation),
                                     std::move(options),
                                     [mesh](int level) { return detail::parents_on(mesh, level); },
                                     {},
                                     [kept = std::make_shared<const Controls>(controls)](
                                         int level) { return kept->weights(level); },
                                     mesh.simplices(0) / mesh.cells(0)};
  if (const auto* wells = std::get_if<detail::AtWells<Dim>>(&controls.action())) {
    stated.wells = [mesh, at = *wells](int level) -> detail::WellEntries {
      return [=](auto visit) { detail::visit_well_loads(mesh, at, level, visit); };
    };
  }
  return detail::VaryingDiffusion(detail::varied::define(std::move(stated)));
}

}  // namespace mlsgd
