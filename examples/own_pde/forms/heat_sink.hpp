#pragma once

// Where to put a good conductor in a plate that is heated all over and cooled at a short piece of
// its left side, so that the mean temperature is least. The conductivity has a lognormal factor.

#include <mlsgd/form/weak_form.hpp>
#include <mlsgd/mlsgd.hpp>

namespace forms {

constexpr double heat_sink_radius = 0.03, heat_sink_share = 0.3;

inline auto heat_sink(double variance) {
  namespace ml = mlsgd;
  constexpr double poor = 1e-3;
  const auto equation = [](auto at, auto u, auto v, auto z) {
    const auto conductivity = poor + (1 - poor) * pow(centred(filtered(z, heat_sink_radius)), 3);
    return exp(at.y) * conductivity * dot(grad(u), grad(v)) - v;
  };
  const auto cooled = [](ml::Point<2> x) { return x[0] == 0 && std::abs(x[1] - 0.5) < 0.0501; };
  const ml::Box<2> plate({.cells = 20});
  const ml::Distributed density(plate, {.lower = 0.0, .upper = 1.0});
  return ml::Problem(
      density, ml::matern(plate, {.variance = variance, .smoothness = 1.5, .length = 0.15}),
      weak_form(density, equation).fix_where(cooled).loss([](auto, auto u) { return u; }),
      {.constraints = {{.sum = 1.0, .upper = heat_sink_share}}});
}

}  // namespace forms
