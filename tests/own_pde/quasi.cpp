#include <mlsgd/random/sobol.hpp>

#include "any_problem.hpp"
#include "support/catch.hpp"

using namespace mlsgd;

TEST_CASE("quasi-Monte Carlo reaches a gradient error of 1e-3 with a tenth of the samples") {
  // -(exp(y) u')' = 0 with u(0) = 0 and the flux z at 1, so u(1) = z ∫ exp(-y). The field y has ten
  // normal parameters, and the loss is ½ (u(1) - 1)².
  constexpr int cells = 16;
  constexpr int parameters = 10;
  constexpr double control = 2;
  Eigen::MatrixXd modes(cells, parameters);
  for (int k = 0; k < parameters; ++k) {
    for (int i = 0; i < cells; ++i)
      modes(i, k) = 0.3 * std::cos(std::numbers::pi * k * (i + 0.5) / cells) / (k + 1);
  }
  double exact = 0;  // From the moments of lognormal numbers.
  for (int i = 0; i < cells; ++i) {
    exact -= std::exp(modes.row(i).squaredNorm() / 2) / cells;
    for (int j = 0; j < cells; ++j)
      exact +=
          control * std::exp((modes.row(i) + modes.row(j)).squaredNorm() / 2) / (cells * cells);
  }
  TestSolver solver{[&](const Vector& y, In z, Vector& gradient) {
    const double resistance = (-modes * y).array().exp().mean();
    gradient.setConstant(1, (z[0] * resistance - 1) * resistance);
    return std::pow(z[0] * resistance - 1, 2) / 2;
  }};
  Multilevel estimator(TestProblem({Euclidean(1)}, samplers_of(normal_parameters(parameters)),
                                   [&](int) { return solver; }),
                       {.quasi = quasi_monte_carlo(Sobol(parameters))});
  const Iterate x{.control = Vector::Constant(1, control)};
  const double goal = 1e-3 * exact;
  const double plain_samples =
      estimator.estimate(x, {.counts = {50000}, .independent = true}).levels[0].variance /
      (goal * goal);

  constexpr Index samples = 16384;
  constexpr int seeds = 20;
  double squared_error = 0;
  double claimed = 0;
  for (std::uint64_t seed = 0; seed < seeds; ++seed) {
    const Estimate estimate = estimator.estimate(x, {.seed = seed, .counts = {samples}});
    squared_error += std::pow(estimate.gradient[0] - exact, 2) / seeds;
    claimed += estimate.sampling_error() / seeds;
  }
  CAPTURE(plain_samples, std::sqrt(squared_error) / exact);
  CHECK(10 * samples < plain_samples);
  CHECK(std::sqrt(squared_error) < goal);
  // Both sides are means of 20 to 60 squares.
  CHECK(std::abs(std::log(claimed / squared_error)) < 1.2);
}
