#include "problems.hpp"

namespace study {
namespace {

struct Runner {
  const char* name;
  std::function<ml::Result(ml::AnyEstimator&, const ml::RunOptions&)> run;
};

/// All but bmlsgd get the planned batches, the averaging and the safeguard of minimize.
std::vector<Runner> runners() {
  const auto with = [](auto rule, auto direction) {
    return [=](ml::AnyEstimator& estimator, const ml::RunOptions& options) {
      return ml::Optimizer(estimator, ml::Planned(), rule, direction,
                           {.average_from = ml::Planned::warm_up, .back_off = true})
          .run(options);
    };
  };
  const ml::Preconditioner damped(0.01);
  return {{"minimize",
           [](auto& estimator, const auto& options) { return ml::minimize(estimator, options); }},
          {"bmlsgd",
           [](auto& estimator, const auto& options) { return ml::bmlsgd(estimator, options); }},
          {"heavy ball", with(ml::InverseCurvature(), ml::HeavyBall())},
          {"preconditioned", with(ml::InverseCurvature(0.5, damped), ml::Preconditioned<>{damped})},
          {"Adam", with(ml::DecayingStep(3, 0.5), ml::Adam())},
          {"L-BFGS", with(ml::Backtracking(), ml::Lbfgs())}};
}

std::vector<Variant> entries(int dimension) {
  std::vector<Variant> variants;
  for (const double variance : {0.0, 0.1, 1.5, 4.0}) {
    for (const auto& setting :
         {std::pair{1e-8, 1000.0}, {1e-4, 1000.0}, {1.0, 1000.0}, {1e-8, 5.0 * dimension}}) {
      variants.push_back({.dimension = dimension,
                          .cells = dimension == 3 ? 4 : 16,
                          .variance = variance,
                          .length = dimension == 3 ? 0.3 : 0.1,
                          .cost = setting.first,
                          .bound = setting.second,
                          .sobol = true});
    }
  }
  return variants;
}

}  // namespace

/// Prints the share of the possible decrease of J that each optimiser leaves, as the median of its
/// seeds, where the best J is that of minimize with 20 times the work.
void race(const Call& call) {
  constexpr int finest = 2;
  const auto dimension = static_cast<int>(call.number(0, 2));
  const double work = dimension == 1 ? 1e6 : 1e7;
  const std::vector<Runner> field = runners();
  fmt::print("variance   cost  bound");
  for (const Runner& runner : field) fmt::print(" {:>14}", runner.name);
  fmt::print("  worst of minimize\n");
  for (const Variant& variant : entries(dimension)) {
    ml::AnyEstimator estimator = estimator_for(variant);
    const auto objective = [&](const ml::Iterate& x) {
      ml::Batch batch{.purpose = ml::Purpose::evaluation,
                      .counts = {8192, 4096, 4096},
                      .quantity = ml::Quantity::loss,
                      .points_used = {0, 0, 0}};
      if (variant.variance == 0) batch.counts = {1, 1, 1};
      return estimator.estimate(x, batch).objective;
    };
    const auto reached = [&](const Runner& runner, double budget, std::uint64_t seed) {
      try {
        return objective(on_level(
            estimator,
            runner.run(
                estimator,
                {.budget = {.work = budget}, .seed = seed, .refinements = finest, .judge = false}),
            finest));
      } catch (const ml::ComputationFailed& failure) {
        fmt::print(stderr, "{}: {}\n", runner.name, failure.what());
        return ml::unlimited;
      }
    };
    const double first = objective({finest, estimator.controls().zero(finest)});
    const double best = reached(field.front(), 20 * work, 99);
    fmt::print("{:8} {:6.0e} {:6}", variant.variance, variant.cost, variant.bound);
    double worst = -ml::unlimited;
    for (const Runner& runner : field) {
      std::vector<double> left;
      for (std::uint64_t seed = 1; seed <= (&runner == field.data() ? 5 : 1); ++seed)
        left.push_back((reached(runner, work, seed) - best) / (first - best));
      if (&runner == field.data()) worst = *std::max_element(left.begin(), left.end());
      fmt::print(" {:14.1e}", median(left));
    }
    fmt::print(" {:18.1e}\n", worst);
    std::fflush(stdout);
  }
}

}  // namespace study
