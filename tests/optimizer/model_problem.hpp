#pragma once

#include "optimizer/toys.hpp"

/// The paper's problem, and what the tests vary of it.
struct ModelProblem {
  double variance = 1.5;
  double cost = 1e-8;
  double bound = 1000;
  Index cells = 16;
  double side = 1;
  double field_mean = 0;
  ml::Function<2> target = [](ml::Point<2> x) {
    return std::sin(2 * std::numbers::pi * x[0]) * std::sin(2 * std::numbers::pi * x[1]);
  };
  ml::SolverOptions solver{};
  ml::Function<2> region = 1.0;

  [[nodiscard]] ml::AnyEstimator estimator(const ml::EstimatorOptions& options = {.threads = 1},
                                           const ml::AnyRisk& risk = {}) const {
    const ml::Box<2> mesh({.upper = side, .cells = cells});
    const ml::Distributed controls(mesh, {.lower = -bound, .upper = bound, .region = region});
    const auto field =
        ml::matern(mesh, {.variance = variance, .length = 0.1 * side, .mean = field_mean});
    return ml::Multilevel(
        ml::Problem(controls, field, ml::lognormal_diffusion(controls, {.target = target}, solver),
                    {.cost = cost}),
        options, risk);
  }
};

/// The estimate of a result on 64², from samples that are the same for every result.
inline ml::Estimate on_64(const ml::AnyEstimator& estimator, const ml::Result& result) {
  const ml::Iterate x{
      2, estimator.controls().transfer(result.control.values, result.control.level, 2)};
  return estimator.estimate(x, {.purpose = ml::Purpose::evaluation,
                                .counts = {8192, 1024, 192},
                                .quantity = ml::Quantity::loss});
}
