#pragma once

#include <mlsgd/core/parameter.hpp>
#include <mlsgd/core/timeline.hpp>
#include <mlsgd/linalg/solver_options.hpp>
#include <mlsgd/mesh/variation.hpp>
#include <mlsgd/pde/diffusion_options.hpp>

namespace mlsgd {

/// What `varying_diffusion` takes beside the equation.
template <int Dim>
struct VaryingOptions {
  /// Their values follow the fields in the input, as `joined(field, parameters(list))` draws them.
  std::vector<Parameter> parameters{};
  Timeline time{};
  /// Without it, the steady state without control.
  std::optional<Function<Dim>> initial{};
  /// Whether a field has a value for each of the mesh's `cells`, and not for each node.
  bool field_on_cells = false;
  SolverOptions solver{};
};

/// Calls `visit` with each function of an equation, which it may replace.
template <int Dim>
requires Dimension<Dim>
void for_each_function(DiffusionOptions<Dim>& equation,
                       const std::type_identity_t<std::function<void(Function<Dim>&)>>& visit) {
  for (Function<Dim>* data : {&equation.target, &equation.weight, &equation.source,
                              &equation.reaction, &equation.mean, &equation.storage})
    visit(*data);
  for (auto& [name, side] : equation.boundary) visit(side.data), visit(side.ambient);
  for (auto& [name, own] : equation.materials) {
    for (auto* data :
         {&own.region, &own.mean, &own.source, &own.reaction, &own.weight, &own.storage}) {
      if (data->has_value()) visit(data->value());
    }
  }
  for (StateOutput<Dim>& output : equation.outputs) visit(output.region);
}

template <int Dim>
requires Dimension<Dim> Varies varies(DiffusionOptions<Dim> equation) {
  Varies all = Varies::never;
  for_each_function(equation, [&](Function<Dim>& data) { all = all | varies(data); });
  return all;
}

/// The equation as it is at one moment.
template <int Dim>
requires Dimension<Dim> DiffusionOptions<Dim> frozen(DiffusionOptions<Dim> equation,
                                                     const Moment& moment) {
  for_each_function(equation, [&](Function<Dim>& data) { data = frozen(data, moment); });
  return equation;
}

}  // namespace mlsgd
