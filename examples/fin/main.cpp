#include <mlsgd/diagnose/diagnose.hpp>
#include <mlsgd/form/weak_form.hpp>
#include <mlsgd/mlsgd.hpp>

namespace ml = mlsgd;

int main() {
  const auto conduction = [](auto at, auto u, auto v, auto z) {
    return exp(at.y) * (1 + u * u) * dot(grad(u), grad(v)) - z * v;
  };
  const auto cooling = [](auto, auto u, auto v, auto) { return 2 * u * v; };
  const auto misfit = [](auto at, auto u) { return square(u - sin(at.x[0])) / 2; };

  const ml::Box<2> mesh({.upper = {2.0, 1.0}, .cells = {16, 8}});
  const ml::Distributed heating(mesh, {.lower = 0.0, .upper = 20.0});
  const auto field = ml::matern(mesh, {.variance = 0.5, .smoothness = 1, .length = 0.4});
  const auto pde = ml::weak_form(heating, conduction)
                       .term(ml::form::on("top"), cooling)
                       .fix("left", 0.0)
                       .loss(misfit);
  ml::AnyEstimator estimator = ml::Multilevel(ml::Problem(heating, field, pde, {.cost = 1e-4}));

  fmt::print("{}\n", ml::describe(ml::diagnose(estimator, {.finest = 2})));
  const ml::Result result = ml::minimize(estimator, {.budget = {.seconds = 5}});
  fmt::print("J = {:.5f} ± {:.5f}\n", result.objective.value, result.objective.standard_error);
}
