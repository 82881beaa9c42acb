#pragma once

// -div(exp(y) ∇u) + u³ = z, with u = 0 on the boundary. 7 × 7 wells are to bring u near a target.

#include <mlsgd/form/weak_form.hpp>
#include <mlsgd/mlsgd.hpp>

namespace forms {

inline auto wells(mlsgd::Index cells = 16) {
  using std::numbers::pi;
  constexpr double width = 0.08;
  const auto equation = [](auto at, auto u, auto v, auto z) {
    const auto source = z / (2 * pi * width * width);  // So that a rate is a volume.
    return exp(at.y) * dot(grad(u), grad(v)) + nodal((pow(u, 3) - source) * v);
  };
  const auto loss = [](auto at, auto u) {
    return nodal(square(u - sin(2 * pi * at.x[0]) * sin(2 * pi * at.x[1])));
  };
  std::vector<mlsgd::Point<2>> centres;
  for (int j = 0; j < 7; ++j) {
    for (int i = 0; i < 7; ++i) centres.push_back({0.1 + 0.8 * i / 6, 0.1 + 0.8 * j / 6});
  }
  const mlsgd::Box<2> mesh({.cells = cells});
  const mlsgd::Wells controls(mesh,
                              {.centres = centres, .width = width, .lower = -4.0, .upper = 4.0});
  return mlsgd::Problem(controls, matern(mesh, {.variance = 1, .smoothness = 1, .length = 0.3}),
                        weak_form(controls, equation).fix().loss(loss), {.cost = 1e-6});
}

}  // namespace forms
