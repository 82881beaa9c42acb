#pragma once

#include <mlsgd/pde/box_method.hpp>
#include <mlsgd/pde/diffusion_factory.hpp>
#include <mlsgd/pde/graph_method.hpp>
#include <mlsgd/pde/varying_definition.hpp>

namespace mlsgd {
namespace detail::diffusion {

template <MeshHierarchy M, int Dim = M::dimension>
std::shared_ptr<const Method> varying_method(const M& mesh, const ControlAction<Dim>& action,
                                             const DiffusionOptions<Dim>& equation,
                                             const VaryingOptions<Dim>& options) {
  const auto definition = define<Dim>({mesh, action}, equation, options);
  Restate restate;
  if constexpr (std::same_as<M, Box<Dim>>) {
    VaryingOptions<Dim> nodal = options;
    nodal.field_on_cells = false;
    restate = on_coarser_box<Dim>(mesh, options.field_on_cells, [=](const Box<Dim>& coarse) {
      return varying_method<M, Dim>(coarse, action, equation, nodal);
    });
    if (definition->keeps_pattern) return on_lattices(definition, mesh, restate);
  }
  return on_graphs(definition, MeshFacts::of(mesh), restate);
}

}  // namespace detail::diffusion

/// The bundled equation on a Box or a Mesh, whose functions may be `varying` (docs/site.md and
/// docs/time.md). The controls are those of one period; the problem's are then PerPeriod.
template <class Controls, int Dim = Controls::dimension>
requires requires(const Controls& controls) {
  { controls.action() } -> std::convertible_to<detail::ControlAction<Dim>>;
}
detail::Diffusion varying_diffusion(const Controls& controls,
                                    std::type_identity_t<DiffusionOptions<Dim>> equation,
                                    std::type_identity_t<VaryingOptions<Dim>> options = {}) {
  using M = std::decay_t<decltype(controls.mesh())>;
  return detail::Diffusion(detail::diffusion::varying_method<M, Dim>(
      controls.mesh(), controls.action(), equation, options));
}

}  // namespace mlsgd
