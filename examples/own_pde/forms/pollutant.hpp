#pragma once

// Nine sinks are to remove a pollutant. Wind, diffusivity and ten sources hang on 36 random
// numbers.

#include <mlsgd/form/weak_form.hpp>
#include <mlsgd/mlsgd.hpp>

namespace forms {

inline auto pollutant(mlsgd::Index cells = 16) {
  const auto equation = [](auto at, auto u, auto v, auto z) {
    const auto y = [&](int k) { return at.parameter(k); };
    const auto [x0, x1] = at.x.entries;
    const auto wind =
        vec(1 + 0.3 * y(0) - (0.3 + 0.2 * y(1)) * x0, (0.3 + 0.2 * y(1)) * (x1 - 0.5));
    const auto kappa = 0.04 + 0.005 * (y(2) + y(3) * x0 + y(4) * x1 + y(5) * x0 * x1);
    auto net = -z;
    for (int k = 6; k < 36; k += 3) {
      const auto away = at.x - vec(0.3 + 0.15 * y(k), 0.4 + 0.25 * y(k + 1));
      net += centred(0.1 * (1 + y(k + 2)) * exp(-dot(away, away) / (2 * 0.08 * 0.08)));
    }
    return centred(kappa) * dot(grad(u), grad(v)) + (dot(centred(wind), grad(u)) - net) * v;
  };
  std::vector<mlsgd::Point<2>> centres(9);
  for (int k = 0; k < 9; ++k) centres[k] = {0.25 * (1 + k % 3), 0.25 * (1 + std::floor(k / 3.0))};
  const mlsgd::Wells sinks(mlsgd::Box<2>({.cells = cells}), {centres, 0.05, 0.0, 1.0});
  const auto loss = [](auto, auto u) { return 1e5 * u * u / 2; };
  const auto cost = [](int, mlsgd::In z, mlsgd::Out slopes) { return slopes.setOnes().dot(z); };
  return mlsgd::Problem(sinks, mlsgd::uniform_parameters(36, -1, 1),
                        weak_form(sinks, equation).fix("left").loss(loss), {.extra_cost = cost});
}

}  // namespace forms
