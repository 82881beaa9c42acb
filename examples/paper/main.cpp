// The model problem of Baumgarten and Schneiderhan (arXiv 2506.02647).

#include <mlsgd/mlsgd.hpp>

namespace ml = mlsgd;

int main() {
  constexpr double w = 2 * std::numbers::pi;
  const auto target = [](ml::Point<2> x) { return std::sin(w * x[0]) * std::sin(w * x[1]); };
  const ml::Box<2> mesh({.cells = 16});
  const ml::Distributed controls(mesh, {.lower = -1000.0, .upper = 1000.0});
  const auto field = ml::matern(mesh, {.variance = 1.5, .smoothness = 1, .length = 0.1});
  const auto pde = ml::lognormal_diffusion(controls, {.target = target});
  ml::Multilevel estimator(ml::Problem(controls, field, pde, {.cost = 1e-8}));
  const ml::Result result = ml::minimize(estimator, {.budget = {.seconds = 10}, .seed = 1});
  fmt::print("J = {:.5f} ± {:.5f}\n", result.objective.value, result.objective.standard_error);
}
