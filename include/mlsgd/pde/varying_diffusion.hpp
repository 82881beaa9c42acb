#pragma once

#include <mlsgd/pde/box_method.hpp>
#include <mlsgd/pde/diffusion_factory.hpp>
#include <mlsgd/pde/graph_method.hpp>
#include <mlsgd/pde/varying_definition.hpp>

namespace mlsgd {

/// The bundled equation on a Box or a Mesh, whose functions may be `varying` (docs/site.md and
/// docs/time.md). The controls are those of one period; the problem's are then PerPeriod.
template <class Controls, int Dim = Controls::dimension>
requires requires(const Controls& controls) {
  { controls.action() } -> std::convertible_to<detail::ControlAction<Dim>>;
}
detail::Diffusion varying_diffusion(const Controls& controls,
                                    std::type_identity_t<DiffusionOptions<Dim>> equation,
                                    std::type_identity_t<VaryingOptions<Dim>> options = {}) {
  namespace diffusion = detail::diffusion;
  const auto& mesh = controls.mesh();
  const auto definition =
      diffusion::define<Dim>({mesh, controls.action()}, std::move(equation), std::move(options));
  if constexpr (std::same_as<std::decay_t<decltype(mesh)>, Box<Dim>>) {
    if (definition->keeps_pattern)
      return detail::Diffusion(diffusion::on_lattices(definition, mesh));
  }
  return detail::Diffusion(diffusion::on_graphs(definition, diffusion::MeshFacts::of(mesh)));
}

}  // namespace mlsgd
