#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/fields/matern.hpp>
#include <mlsgd/fields/parameters.hpp>
#include <mlsgd/optimize/minimize.hpp>
#include <mlsgd/pde/diffusion.hpp>

#include "solved.hpp"

namespace {

auto semilinear(const ml::Distributed<ml::Box<2>>& controls, double wind, double cubic) {
  return weak_form(controls,
                   [=](auto at, auto u, auto v, auto z) {
                     return exp(at.y) * dot(grad(u), grad(v)) +
                            (wind * grad(u)[0] + cubic * pow(u, 3) - z) * v;
                   })
      .fix()
      .loss([](auto at, auto u) { return square(u - at.x[0]) / 2; });
}

}  // namespace

TEST_CASE("a lane's bits depend neither on the other lanes nor on earlier solves") {
  const ml::Distributed controls(ml::Box<2>({.cells = 10}));
  const ml::Index nodes = controls.size(2);
  for (const auto& [wind, cubic] : {std::pair(0, 0), {20, 0}, {0, 50}, {20, 50}}) {
    CAPTURE(wind, cubic);
    std::mt19937 random(3);
    const ml::Vector z = ml::Vector::Constant(nodes, 30), own = random_vector(random, nodes);
    ml::SteppedSolver solver = semilinear(controls, wind, cubic).make({2, ml::detail::simd::width});
    std::array<double, ml::detail::max_lanes> losses{};
    const auto found = [&] {
      ml::ScaledLanes g;
      solver.gradient_lanes(g);
      return std::pair(losses[1], g(nodes / 2, 1));
    };
    std::vector<std::pair<double, double>> results;
    // The roughest neighbours need double.
    for (const double roughness : {0, 3, 25}) {
      ml::Lanes y(nodes, ml::detail::simd::width);
      for (ml::Index k = 0; k < nodes * y.lanes(); ++k)
        y.data()[k] = static_cast<float>(k % y.lanes() == 1 ? own[k / y.lanes()]
                                         : k % y.lanes() == 2 && wind == 0
                                             ? roughness * shapes::signed_unit(random)
                                             : roughness / 10);
      solver.solve_lanes(y, z, losses);
      results.push_back(found());
      solver.solve_lanes_again(2 * z, losses);
      CHECK(found() != results[0]);
      solver.solve_lanes_again(z, losses);
      results.push_back(found());
    }
    CHECK(std::count(results.begin(), results.end(), results[0]) == 6);
  }
}

TEST_CASE("the bundled equation as a form has its estimates, on any number of threads") {
  const ml::Box<2> mesh({.cells = 8});
  const ml::Distributed controls(mesh);
  const auto field = ml::matern(mesh, {.variance = 1.5, .smoothness = 1, .length = 0.2});
  const ml::Problem stated(controls, field, semilinear(controls, 0, 0));
  const ml::Iterate x{2, ml::Vector::Constant(mesh.nodes(2), 5)};
  const ml::Batch batch{.counts = {50, 20, 3}};
  const ml::Estimate alone = ml::Multilevel(stated, {.threads = 1}).estimate(x, batch);
  CHECK(ml::Multilevel(stated, {.threads = 3}).estimate(x, batch).gradient == alone.gradient);
  const auto target = [](ml::Point<2> at) { return at[0]; };
  const ml::Estimate bundled =
      ml::Multilevel(
          ml::Problem(controls, field, ml::lognormal_diffusion(controls, {.target = target})))
          .estimate(x, batch);
  CHECK(alone.objective == Approx(bundled.objective).epsilon(1e-3));
  CHECK((alone.gradient - bundled.gradient).norm() < 3e-3 * bundled.gradient.norm());
}

TEST_CASE("a form's output keeps a chance constraint at its closed form") {
  // With the conductivity exp(y / 2), u(1) = z exp(-y / 2).
  const ml::Euclidean inflow(1);
  const auto form =
      weak_form(ml::Box<1>({.cells = 4}), inflow,
                [](auto at, auto u, auto v, auto) {
                  return exp(at.parameter(0) / 2) * dot(grad(u), grad(v));
                })
          .fix("left")
          .term(ml::form::on("right"), [](auto, auto, auto v, auto z) { return -z[0] * v; })
          .output("end", ml::form::on("right"), [](auto, auto u) { return u; });
  ml::Multilevel estimator(ml::Problem(
      inflow, ml::normal_parameters(1), form,
      {.price = 1, .constraints = {{.output = "end", .lower = 1, .probability = 0.9}}}));
  const ml::Result result = ml::minimize(estimator, {.budget = {.work = 3e6}, .refinements = 0});
  CHECK(result.objective.value == Approx(std::exp(1.2815516 / 2)).margin(2 * result.objective.gap));
  CHECK(result.objective.gap < 0.03);
}

TEST_CASE("an energy that grows with each refinement has no bias, and gets no promise") {
  const ml::Box<2> box({.cells = 4});
  const auto solved = [&](const ml::Function<2>& bottom) {
    const ml::Euclidean rate(1);
    const auto form =
        ml::weak_form(box, rate,
                      [](auto, auto u, auto v, auto z) { return dot(grad(u), grad(v)) - z[0] * v; })
            .fix("bottom", bottom)
            .fix("left", 1.0)
            .loss([](auto, auto u) { return dot(grad(u), grad(u)) + u; });
    ml::AnyEstimator estimator = ml::Multilevel(ml::Problem(rate, ml::normal_parameters(1), form));
    return ml::minimize(estimator, {.budget = {.work = 1e6}, .refinements = 3});
  };
  const ml::Result singular = solved(0.0),
                   regular = solved([](ml::Point<2> x) { return 1 - x[0] * x[0]; });
  CHECK(std::isnan(singular.objective.bias));
  CHECK_THAT(singular.advice, Catch::Contains("do not fall") && !Catch::Contains("factor"));
  CHECK_THAT(regular.advice, !Catch::Contains("do not fall"));
}
