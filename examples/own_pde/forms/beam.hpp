#pragma once

// Where to put half the material of a beam, so that it is stiffest. This is the right half of the
// MBB beam of Andreassen et al. (2011), in plane stress. Beside the load in the middle, three
// further ones along the bottom have a mean of 0.

#include <mlsgd/form/weak_form.hpp>
#include <mlsgd/mlsgd.hpp>

namespace forms {

constexpr double beam_radius = 2.4, beam_share = 0.5;

/// Level 1 has 60 × 20 squares.
inline auto beam(double variance) {
  namespace ml = mlsgd;
  const auto equation = [](auto, auto u, auto v, auto z) {
    constexpr double poisson = 0.3;
    const auto modulus = 1e-6 + pow(centred(filtered(z, beam_radius)), 3);
    const auto stress = (1 - poisson) * sym(grad(u)) + poisson * div(u) * ml::form::identity<2>();
    return modulus * inner(stress / (1 - poisson * poisson), grad(v));
  };
  const ml::Distributed density(ml::Box<2>({.upper = {60.0, 20.0}, .cells = {30, 10}}),
                                {.lower = 0.0, .upper = 1.0});
  auto pde = ml::weak_form<2>(density, equation)
                 .fix("left", 0.0, 0)
                 .fix_where([](ml::Point<2> x) { return x[0] == 60 && x[1] == 0; }, 0.0, 1);
  for (int k = 0; k < 4; ++k) {
    const auto weight = [=](auto at) {
      return (k == 0) + std::sqrt(k == 0 ? 0 : variance) * at.parameter(k);
    };
    const auto place = ml::form::at_points({{14.0 * k, k == 0 ? 20.0 : 0.0}});
    pde = pde.term(place, [=](auto at, auto, auto v, auto) { return weight(at) * v[1]; })
              .loss(place, [=](auto at, auto u) { return -weight(at) * u[1]; });
  }
  return ml::Problem(density, ml::normal_parameters(4), pde,
                     {.constraints = {{.sum = 1.0, .upper = beam_share * 60 * 20}}});
}

}  // namespace forms
