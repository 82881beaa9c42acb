#pragma once

// Wells are to capture a plume before it reaches a river on the right. They drive the Darcy flow
// that carries it, in an aquifer with the transmissivity exp(y). Each unit of water has a price.

#include <mlsgd/form/weak_form.hpp>
#include <mlsgd/mlsgd.hpp>

namespace forms {

inline auto transport(double variance = 0.5) {
  namespace ml = mlsgd;
  constexpr double dispersion = 0.01, price = 0.5;
  const auto spill = [](ml::Point<2> x) {  // Its integral is 1.
    return std::exp(-(std::pow(x[0] - 0.3, 2) + std::pow(x[1] - 0.5, 2)) / 0.005) /
           (0.005 * std::numbers::pi);
  };
  const auto equation = [=](auto at, auto u, auto v, auto z) {
    const auto [head, c] = u;
    const auto [q, w] = v;
    const auto flow = -exp(at.y) * grad(head);
    const auto balance = dot(flow, grad(c)) - at(spill);
    const auto upwind = upwind_time(flow, dispersion, at.h) * dot(flow, grad(w));
    return -dot(flow, grad(q)) - z * q + dispersion * dot(grad(c), grad(w)) +
           balance * (w + upwind);
  };
  const auto into_river = [](auto at, auto u) {
    const auto [head, c] = u;
    return -exp(at.y) * dot(grad(head), at.normal) * c;
  };
  std::vector<ml::Well<2>> table;
  for (const double x : {0.7, 1.0, 1.3}) {
    for (const double y : {0.3, 0.5, 0.7})
      table.push_back({fmt::format("{}/{}", x, y), {x, y}, 0, 1});
  }
  const ml::Box<2> aquifer({.upper = {2.0, 1.0}, .cells = {32, 16}});
  const ml::Wells wells(aquifer, table, ml::Pumping::extract, 0.05);
  const auto pde = ml::weak_form<1, 1>(wells, equation)
                       .fix("left", 2.0, 0)
                       .fix("right", 0.0, 0)
                       .fix("left", 0.0, 1);
  return ml::Problem(wells,
                     ml::matern(aquifer, {.variance = variance, .smoothness = 2, .length = 0.3}),
                     pde.loss(ml::form::on("right"), into_river), {.price = price});
}

}  // namespace forms
