#include "optimizer/model_problem.hpp"

// Each case runs Algorithm 3 with one repair and without it; docs/method.md numbers them.

namespace {

ml::Result algorithm_3(const ModelProblem& problem, const ml::Repairs& repairs,
                       const ml::PaperStep& step = ml::AdaptiveStep(),
                       std::optional<int> refinements = 2, std::uint64_t seed = 1) {
  ml::AnyEstimator estimator = problem.estimator();
  return ml::Optimizer(estimator, ml::Budgeted({.repairs = repairs}), step)
      .run({.budget = {.work = 4e6, .steps = 300},
            .seed = seed,
            .refinements = refinements,
            .judge = false});
}

double least_step(const ml::Result& result) {
  double least = ml::unlimited;
  for (const ml::StepRecord& record : result.history) least = std::min(least, record.step_size);
  return least;
}

/// A batch whose level differences have these variances and squared means.
ml::Estimate batch_with(const std::vector<std::array<double, 2>>& levels) {
  ml::Estimate estimate;
  for (const auto& level : levels) {
    estimate.levels.push_back({.level = static_cast<int>(estimate.levels.size()),
                               .samples = 4,
                               .squared_mean = level[1],
                               .variance = level[0]});
  }
  return estimate;
}

}  // namespace

TEST_CASE("repair 1: a level gets at least two samples") {
  CHECK_THROWS_WITH(algorithm_3({}, {.two_samples = false}), mentions("0/0"));
  CHECK(algorithm_3({}, {}).steps > 50);
}

TEST_CASE("repair 2: curvature comes from one batch") {
  CHECK(std::abs(algorithm_3({}, {}, ml::PrintedAdaptiveStep()).history.back().step_size) < 1);
  CHECK(algorithm_3({}, {}).history.back().step_size > 50);
}

TEST_CASE("repair 2: a coarse mesh that shows too little curvature does no harm") {
  // The loss is ½ (a z - 1)². Its curvature is 1, but the probes see only level 0 and so a quarter.
  struct Stiffening {
    double stiffness = 1;
    double slope = 0;
    double solve(double y, ml::In z) {
      const double a = stiffness * std::exp(0.01 * y);
      slope = a * (a * z[0] - 1);
      return std::pow(a * z[0] - 1, 2) / 2;
    }
    void gradient(ml::Out g) const { g[0] = slope; }
  };
  ml::AnyEstimator estimator =
      ml::Multilevel(ml::Problem(ml::Euclidean(1), ml::standard_normal(),
                                 [](int level) { return Stiffening{level == 0 ? 0.5 : 1}; }));
  const ml::Result result = ml::mlsgd(estimator, {.budget = {.steps = 60}, .judge = false},
                                      {.batch = {64, 16}, .step = ml::AdaptiveStep(0.5)});
  // A batch's gradient has a standard error of 0.002.
  CHECK(result.control.values[0] == Approx(1).margin(10 * 0.002));
}

TEST_CASE("repair 3: the step stays positive") {
  CHECK(least_step(algorithm_3({}, {}, ml::AdaptiveStep(200, -ml::unlimited))) < 0);
  CHECK(least_step(algorithm_3({}, {})) > 0);
}

TEST_CASE("repair 4: a new level's variance follows the fitted rate") {
  ml::detail::Statistics statistics;
  statistics.add(batch_with({{100, 1}, {8, 1}, {1, 1}}), 0);
  CHECK(statistics.variance(3) == Approx(1.0 / 8));
}

TEST_CASE("repair 5: noise in the means does not pass for bias") {
  // The true means are 4e-2 and 1e-2; the finest has picked up the noise that its variance
  // predicts.
  ml::detail::Statistics statistics;
  statistics.add(batch_with({{1, 1}, {0, 16e-4}, {56e-4, 1e-4 + 14e-4}}), 0);
  CHECK(statistics.squared_bias() == Approx(1e-4 / 9));
  CHECK(statistics.printed_squared_bias() > 1e3 * statistics.squared_bias());
}

TEST_CASE("repair 6: what does not fit does not end the run", "[long]") {
  const auto least_work = [](const ml::Repairs& repairs) {
    double least = ml::unlimited;
    for (std::uint64_t seed = 1; seed <= 4; ++seed)
      least = std::min(least, algorithm_3({}, repairs, ml::ConstantStep(200), {}, seed).work);
    return least;
  };
  CHECK(least_work({.use_whole_budget = false, .keep_steps = false}) < 0.9 * 4e6);
  CHECK(least_work({.keep_steps = false}) > 0.98 * 4e6);
}

TEST_CASE("repair 7: on active bounds batches grow, but leave enough steps", "[long]") {
  const ModelProblem bounded{.bound = 20};
  const auto late_batch = [](const ml::Result& result) {
    return (result.history[70].work - result.history[60].work) / 10;
  };
  const ml::ConstantStep step(200);
  const ml::Result repaired = algorithm_3(bounded, {}, step, 1);
  CHECK(late_batch(repaired) >
        3 * late_batch(algorithm_3(bounded, {.projected_gradient = false}, step, 1)));
  CHECK(algorithm_3(bounded, {.keep_steps = false}, step, 1).steps < 0.7 * repaired.steps);
}
