#include "optimizer/model_problem.hpp"

namespace {

constexpr double pi = std::numbers::pi;

/// Checks that `error`, of the optimum without randomness, falls fourfold with each refinement.
void check_second_order(
    ModelProblem problem,
    const std::function<double(const ml::Result&, const ml::AnyControls&)>& error) {
  problem.variance = 0;
  ml::AnyEstimator estimator = problem.estimator();
  std::vector<double> errors;
  for (const int refinements : {1, 2, 3}) {
    const ml::Result result = ml::minimize(estimator, {.refinements = refinements});
    CHECK(result.stop == ml::Stop::tolerance);
    // One solve a step, down to float's resolution. Rounding decides the last dozen.
    CHECK(result.levels.back().samples < 60);
    errors.push_back(std::abs(error(result, estimator.controls())));
  }
  CAPTURE(errors);
  CHECK(std::log2(errors[0] / errors[2]) / 2 > 1.8);
}

auto distance_to(const ml::Function<2>& exact) {
  return [exact](const ml::Result& result, const ml::AnyControls& controls) {
    ml::Vector error = result.control.values;
    for (Index i = 0; i < error.size(); ++i)
      error[i] -= exact(ml::Box<2>().point(result.control.level, i));
    return controls.norm(result.control.level, error);
  };
}

}  // namespace

TEST_CASE("without randomness, known optima are reached at second order", "[long]") {
  const double mu = 8 * pi * pi;
  const ModelProblem sine{.cost = 1e-4};
  const double damping = 1 + sine.cost * mu * mu;
  check_second_order(sine,
                     distance_to([&](ml::Point<2> x) { return mu * sine.target(x) / damping; }));
  check_second_order(sine, [&](const auto& result, const auto&) {
    return result.objective.value - (damping - 1) / (8 * damping);
  });

  const auto bump = [](ml::Point<2> x) { return std::sin(pi * x[0]) * std::sin(pi * x[1]); };
  check_second_order(
      {.cost = 1e-6, .target = [&](ml::Point<2> x) { return bump(x) / (2 * pi * pi); }},
      distance_to([&](ml::Point<2> x) { return bump(x) / (1 + 4e-6 * std::pow(pi, 4)); }));

  // The target's sine series has the coefficients 640 / (π⁶ i³ j³) for odd i and j.
  double optimum = 0;
  for (double i = 1; i < 200; i += 2) {
    for (double j = 1; j < 200; j += 2) {
      const double stiffness = 1e-5 * std::pow(pi * pi * (i * i + j * j), 2);
      optimum += std::pow(640 / std::pow(pi * pi * i * j, 3), 2) / 8 * stiffness / (1 + stiffness);
    }
  }
  check_second_order(
      {.cost = 1e-5,
       .target = [](ml::Point<2> x) { return 10 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]); }},
      [&](const auto& result, const auto&) { return result.objective.value - optimum; });
}

TEST_CASE("every method approaches the optimum, also on active bounds", "[long]") {
  // J* on 64², from an independent implementation, to 3e-5. J(0) is 0.125.
  for (const auto& known : {std::pair{1000.0, 0.0425216}, std::pair{20.0, 0.0524503}}) {
    ml::AnyEstimator estimator = ModelProblem{.bound = known.first}.estimator({});
    const ml::RunOptions run{.budget = {.work = 1e7}, .seed = 1, .refinements = 2, .judge = false};
    const ml::ConstantStep step(250);
    const ml::Estimate best = on_64(estimator, ml::minimize(estimator, run));
    CHECK(std::abs(best.objective - known.second) < 4 * std::sqrt(best.objective_error()));
    CHECK(on_64(estimator, ml::bmlsgd(estimator, run)).objective - best.objective < 1e-3);
    CHECK(on_64(estimator, ml::mlsgd(estimator, run, {.step = step})).objective - best.objective <
          2e-3);
    CHECK(on_64(estimator, ml::bsgd(estimator, run, {.batch = 12, .step = step})).objective -
              best.objective <
          2e-3);
  }
}

TEST_CASE("the variance of the level differences falls at least fourfold from 64² on", "[long]") {
  const ModelProblem problem;
  ml::Iterate x{4, ml::Vector(257 * 257)};
  for (Index i = 0; i < x.control.size(); ++i)
    x.control[i] = 50 * problem.target(ml::Box<2>().point(4, i));
  const ml::Estimate estimate =
      problem.estimator({}).estimate(x, {.counts = {2, 512, 256, 128}, .coarsest = 1});
  CHECK(estimate.levels[1].variance > 4 * estimate.levels[2].variance);
  CHECK(estimate.levels[2].variance > 4 * estimate.levels[3].variance);
}

TEST_CASE("blending takes noise out of the gradient and adds no bias", "[long]") {
  ml::AnyEstimator estimator = ModelProblem{.variance = 0.5}.estimator();
  const ml::Iterate x{
      1, ml::minimize(estimator, {.budget = {.work = 1e6}, .refinements = 1}).control.values};
  constexpr int steps = 40;
  ml::detail::Statistics statistics;
  ml::Batch batch{.counts = {1024, 16}, .blends = {{}, {}}};
  for (; batch.step < steps; ++batch.step) statistics.add(estimator.estimate(x, batch), 1);
  const auto scatter = [&](const std::vector<ml::detail::Blend>& blends, ml::Vector& mean) {
    double squares = 0;
    mean = estimator.controls().zero(1);
    for (Index step = steps; step < 2 * steps; ++step) {
      const ml::Vector g =
          estimator.estimate(x, {.step = step, .counts = batch.counts, .blends = blends}).gradient;
      mean += g / steps;
      squares += estimator.controls().dot(1, g, g) / steps;
    }
    return squares - estimator.controls().dot(1, mean, mean);
  };
  ml::Vector plain_mean;
  ml::Vector blended_mean;
  const double plain = scatter({}, plain_mean);
  CHECK(scatter(ml::detail::plan_blends(statistics, 1), blended_mean) < 0.8 * plain);
  CHECK(estimator.controls().norm(1, plain_mean - blended_mean) < 3 * std::sqrt(plain / steps));
}

TEST_CASE("units do not matter", "[long]") {
  const auto scaled_control = [](std::uint64_t seed, double length, double target,
                                 double field_mean) {
    const double unit = target * std::exp(field_mean) / (length * length);
    const ModelProblem usual;
    ml::AnyEstimator estimator = ModelProblem{
        .cost = usual.cost * std::pow(target / unit, 2),
        .bound = 30 * unit,
        .side = length,
        .field_mean = field_mean,
        .target = [=](ml::Point<2> x) {
          return target * usual.target({x[0] / length, x[1] / length});
        }}.estimator();
    return (ml::minimize(estimator,
                         {.budget = {.work = 3e6}, .seed = seed, .refinements = 1, .judge = false})
                .control.values /
            unit)
        .eval();
  };
  // The first probe has the length 1 in any units, which now and then tips a later decision. The
  // controls of two seeds are a fifth apart or more.
  std::array<int, 3> alike{};
  for (std::uint64_t seed = 0; seed < 5; ++seed) {
    const ml::Vector plain = scaled_control(seed, 1, 1, 0);
    alike[0] += scaled_control(seed, 1e3, 1, 0).isApprox(plain, 0.02) ? 1 : 0;
    alike[1] += scaled_control(seed, 1, 1e-6, 0).isApprox(plain, 0.02) ? 1 : 0;
    alike[2] += scaled_control(seed, 1e3, 1e-6, -25).isApprox(plain, 0.02) ? 1 : 0;
  }
  for (const int seeds : alike) CHECK(seeds >= 3);
}

TEST_CASE("the control for CVaR has the lower CVaR and the higher mean", "[long]") {
  ml::AnyEstimator neutral = ModelProblem{}.estimator({});
  ml::AnyEstimator averse = ModelProblem{}.estimator({}, ml::CVaR(0.95));
  const auto losses_under = [&](ml::AnyEstimator& estimator) {
    const ml::Result result = ml::minimize(estimator, {.budget = {.work = 1e7}, .refinements = 1});
    return ml::evaluate(averse, result.control.values, 1, {.samples = 6000});
  };
  const ml::Evaluation for_mean = losses_under(neutral);
  const ml::Evaluation for_tail = losses_under(averse);
  CHECK(for_mean.risk.value - for_tail.risk.value >
        3 * std::hypot(for_mean.risk.standard_error, for_tail.risk.standard_error));
  CHECK(for_tail.mean.value - for_mean.mean.value >
        3 * std::hypot(for_mean.mean.standard_error, for_tail.mean.standard_error));
}

TEST_CASE("the bundled PDE gives the same bits on any threads and ranks", "[mpi]") {
  const auto solve = [](const ml::EstimatorOptions& options) {
    ml::AnyEstimator estimator = ModelProblem{.variance = 0.05, .bound = 60}.estimator(options);
    return ml::minimize(estimator, {.budget = {.work = 1e6, .steps = 12}, .refinements = 2});
  };
  const ml::Result serial = solve({.threads = 1});
  CHECK(same_bits(serial, solve({.threads = 2, .team = world()})));
  if (world().size() == 1) CHECK(same_bits(serial, solve({.threads = 7})));
}

TEST_CASE("a sample split over ranks agrees with the serial one", "[mpi]") {
  const auto solve = [](const ml::EstimatorOptions& options) {
    ml::AnyEstimator estimator = ModelProblem{.solver = {.tolerance = 1e-6}}.estimator(options);
    return ml::mlsgd(estimator, {.budget = {.steps = 2}, .judge = false}, {.batch = {2, 2}})
        .control.values;
  };
  CHECK(solve({.threads = 1, .team = world(), .ranks_per_sample = world().size()})
            .isApprox(solve({.threads = 1}), 1e-4));
}

TEST_CASE("minimize finds a control region that the two coarsest meshes miss") {
  const auto speck = [](ml::Point<2> x) {
    return std::hypot(x[0] - 0.25, x[1] - 0.25) < 0.05 ? 1.0 : 0.0;
  };
  ml::AnyEstimator estimator =
      ModelProblem{.variance = 0.1, .cells = 4, .region = speck}.estimator();
  const ml::Result result = ml::minimize(estimator, {.budget = {.work = 1e6}, .refinements = 3});
  CHECK(result.control.level >= 2);
  CHECK(result.objective.value + 4 * result.objective.standard_error < 0.123);  // J(0) is 0.125.
}

TEST_CASE("the bias is what a finer mesh changes", "[long]") {
  ml::AnyEstimator estimator =
      ModelProblem{.variance = 0.1, .cost = 1e-4, .cells = 8}.estimator({});
  const ml::Result result =
      ml::minimize(estimator, {.budget = {.work = 1e7}, .refinements = 1, .judge_finer = true});
  const ml::Estimate finer = estimator.estimate(
      {1, result.control.values},
      {.counts = {1, 512, 128, 32}, .coarsest = 1, .quantity = ml::Quantity::loss});
  // The factor between meshes is only known to lie between 2 and 4.
  CHECK(result.objective.bias ==
        Approx(finer.objective - finer.control_cost - finer.levels[0].objective.mean).epsilon(0.3));

  const ml::Result capped = ml::minimize(estimator, {.budget = {.work = 1e6}, .refinements = 1});
  CHECK(std::isnan(capped.objective.bias));
  CHECK_THAT(capped.advice, mentions("one mesh more"));
}

TEST_CASE("a first guess that the bounds hold meets a tolerance at once") {
  ml::AnyEstimator estimator = springs({}, {.threads = 1}, {.upper = 0});
  const ml::Result result = ml::minimize(estimator, {.budget = {.tolerance = 0.01}});
  CHECK(result.stop == ml::Stop::tolerance);
  CHECK(result.steps < 5);
}

TEST_CASE("noise stays out of the directions that J does not see", "[long]") {
  // With so small a cost, the optimum of the samples themselves is mostly noise.
  const ModelProblem problem;
  ml::AnyEstimator estimator = problem.estimator({});
  const auto control = [&](std::uint64_t seed) {
    return ml::minimize(estimator,
                        {.budget = {.work = 1e8}, .seed = seed, .refinements = 2, .judge = false})
        .control.values;
  };
  const ml::Vector one = control(1);
  const ml::AnyControls& controls = estimator.controls();
  CHECK(controls.norm(2, one - control(2)) / std::numbers::sqrt2 < 0.15 * controls.norm(2, one));
}

TEST_CASE("a mesh that cannot fit is refused before it is built") {
  ml::AnyEstimator estimator = ModelProblem{}.estimator();
  CHECK_THROWS_AS(ml::mlsgd(estimator, {.refinements = 14}), ml::MemoryExceeded);
}
