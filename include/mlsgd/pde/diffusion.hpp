#pragma once

// lognormal_diffusion on boxes. Its overload for unstructured meshes has a header of its own.
#include <mlsgd/pde/box_method.hpp>
#include <mlsgd/pde/diffusion_factory.hpp>

namespace mlsgd {

namespace detail {

template <int Dim>
std::shared_ptr<const diffusion::Method> steady_method(const Box<Dim>& box,
                                                       const ControlAction<Dim>& action,
                                                       const DiffusionOptions<Dim>& options,
                                                       const SolverOptions& solver,
                                                       const Function<Dim>& field_mean) {
  return diffusion::on_lattices(
      diffusion::define<Dim>({box, action}, options, solver, field_mean), box,
      diffusion::on_coarser_box<Dim>(box, false, [=](const Box<Dim>& coarse) {
        return steady_method<Dim>(coarse, action, options, solver, field_mean);
      }));
}

template <int Dim>
SteadyDiffusion<Dim> steady_diffusion(const Box<Dim>& box,
                                      const std::type_identity_t<ControlAction<Dim>>& action,
                                      const std::type_identity_t<DiffusionOptions<Dim>>& options,
                                      const SolverOptions& solver = {}) {
  return SteadyDiffusion<Dim>([=](const Function<Dim>& field_mean) {
    return steady_method<Dim>(box, action, options, solver, field_mean);
  });
}

}  // namespace detail

/// The bundled PDE on a box, for distributed, boundary or well controls.
template <class Controls, int Dim = std::remove_cvref_t<Controls>::dimension>
requires requires(const Controls& controls) {
  { controls.mesh() } -> std::convertible_to<Box<Dim>>;
  { controls.action() } -> std::convertible_to<detail::ControlAction<Dim>>;
}
detail::SteadyDiffusion<Dim> lognormal_diffusion(
    const Controls& controls, const std::type_identity_t<DiffusionOptions<Dim>>& options = {},
    const SolverOptions& solver = {}) {
  return detail::steady_diffusion<Dim>(controls.mesh(), controls.action(), options, solver);
}

}  // namespace mlsgd
