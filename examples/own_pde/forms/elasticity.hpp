#pragma once

// Plane strain with Young's modulus exp(y). A body force z is to keep a cantilever from sagging.

#include <mlsgd/form/weak_form.hpp>
#include <mlsgd/mlsgd.hpp>

namespace forms {

inline auto elasticity(mlsgd::Index cells = 6) {
  namespace ml = mlsgd;
  const auto equation = [](auto at, auto u, auto v, auto z) {
    constexpr double poisson = 0.3, shear = 1 / (2 + 2 * poisson);
    constexpr double lame = 2 * shear * poisson / (1 - 2 * poisson);
    const auto stress = 2 * shear * sym(grad(u)) + lame * div(u) * ml::form::identity<2>();
    const auto force = z + ml::form::vec(0, -1);
    return exp(at.y) * inner(stress, grad(v)) - nodal(dot(force, v));
  };
  const auto loss = [](auto, auto u) { return nodal(dot(u, u)) / 2; };
  const ml::Box<2> beam({.upper = {2.0, 1.0}, .cells = {2 * cells, cells}});
  const auto forces = ml::components<2>(ml::Distributed(beam, {.lower = -1.5, .upper = 1.5}));
  return ml::Problem(forces, ml::matern(beam, {.variance = 0.25, .smoothness = 2, .length = 0.5}),
                     ml::weak_form<2>(forces, equation).fix("left").loss(loss), {.cost = 1});
}

}  // namespace forms
