#pragma once

#include <mlsgd/mesh/mesh.hpp>
#include <mlsgd/pde/diffusion_factory.hpp>
#include <mlsgd/pde/graph_method.hpp>

namespace mlsgd {

namespace detail {

template <int Dim>
SteadyDiffusion<Dim> steady_diffusion(const Mesh<Dim>& mesh,
                                      const std::type_identity_t<ControlAction<Dim>>& action,
                                      const std::type_identity_t<DiffusionOptions<Dim>>& options,
                                      const SolverOptions& solver = {}) {
  return SteadyDiffusion<Dim>([=](const Function<Dim>& field_mean) {
    return diffusion::on_graphs(diffusion::define<Dim>({mesh, action}, options, solver, field_mean),
                                diffusion::MeshFacts::of(mesh));
  });
}

}  // namespace detail

/// The bundled PDE for controls on an unstructured mesh.
template <class Controls,
          int Dim = std::decay_t<decltype(std::declval<Controls>().mesh())>::dimension>
requires std::same_as<std::decay_t<decltype(std::declval<Controls>().mesh())>, Mesh<Dim>>
    detail::SteadyDiffusion<Dim> lognormal_diffusion(
        const Controls& controls, const std::type_identity_t<DiffusionOptions<Dim>>& options = {},
        const SolverOptions& solver = {}) {
  return detail::steady_diffusion(controls.mesh(), controls.action(), options, solver);
}

}  // namespace mlsgd
