#include <mlsgd/linalg/sparse_multigrid.hpp>

#include "any_problem.hpp"
#include "own_pde/heat.hpp"
#include "support/catch.hpp"

using namespace mlsgd;

namespace {

using Factorisation = Eigen::SimplicialLDLT<SparseMatrix>;

Result minimize_any(AnyEstimator estimator, const RunOptions& options) {
  return minimize(estimator, options);
}

double distance(const AnyControls& controls, const Control& found, const Vector& exact) {
  return controls.norm(found.level, found.values - exact);
}

}  // namespace

TEST_CASE("Tröltzsch's problem with active bounds and a boundary term (OPTPDE ccdist1)") {
  const Box<2> box({.cells = 8});
  const auto radius2 = [](Point<2> x) { return std::pow(x[0] - 0.5, 2) + std::pow(x[1] - 0.5, 2); };
  const auto best = [=](Point<2> x) { return std::clamp(12 * radius2(x) - 1.0 / 3, 0.0, 1.0); };
  const auto solvers = [=](int level) {
    const P1Space space(box, level);
    const SparseMatrix mass = space.mass();
    const auto solver = std::make_shared<Factorisation>(space.stiffness() + mass);
    const Vector target = space.load([=](Point<2> x) { return 12 * radius2(x) - 142.0 / 3; });
    const Vector pull = target + space.boundary_load(whole_boundary, 12.0);
    const Vector source = space.load([=](Point<2> x) { return 1 - best(x); });
    return TestSolver{[=, weights = space.lumped_mass()](const Vector&, In z, Vector& gradient) {
      const Vector u = solver->solve(Vector(source + weights.cwiseProduct(z)));
      gradient = solver->solve(Vector(mass * u - pull));
      // Up to a constant.
      return u.dot(mass * u) / 2 - u.dot(pull);
    }};
  };
  Multilevel estimator(TestProblem({Distributed(box, {.lower = 0.0, .upper = 1.0})},
                                   samplers_of(normal_parameters(1)), solvers, {.cost = 1}));
  std::array<double, 2> errors{};
  for (const int level : {1, 2}) {
    const Result result = minimize_any(estimator, {.budget = {.steps = 60}, .refinements = level});
    REQUIRE(result.control.level == level);
    errors[level - 1] =
        distance(estimator.controls(), result.control, nodal_values(box, level, best));
  }
  CAPTURE(errors);
  CHECK(errors[1] < 2e-3);
  CHECK(errors[0] / errors[1] > 3);
}

TEST_CASE("the heat example without randomness (OPTPDE mpdist2)", "[long]") {
  using heat::decay;
  using std::numbers::e;
  // The integrals over time of (e - e^t)² and of (e^t + decay (e - e^t))²; the bump's norm is 1.
  const double first = e * e - 2 * e * (e - 1) + (e * e - 1) / 2;
  const double second = std::pow(decay * e, 2) + 2 * decay * e * (1 - decay) * (e - 1) +
                        std::pow(1 - decay, 2) * (e * e - 1) / 2;
  const double least = (first / heat::cost + second) / 2;
  const auto best = [](Point<3> x) { return (e - std::exp(x[2])) * heat::bump(x) / heat::cost; };

  for (const AnyRisk& risk : {AnyRisk(), AnyRisk(Entropic(0.1))}) {
    const auto problem = heat::problem(4, 0);
    Multilevel estimator(problem, {}, risk);
    std::array<double, 2> gaps{};
    for (const int level : {1, 2}) {
      const Result result =
          minimize_any(estimator, {.budget = {.steps = 60}, .refinements = level});
      REQUIRE(result.control.level == level);
      gaps[level - 1] = result.objective.value - least;
      const Vector exact = nodal_values(problem.controls.mesh(), level, best);
      CHECK(distance(estimator.controls(), result.control, exact) <
            (level == 1 ? 0.06 : 0.02) * estimator.controls().norm(level, exact));
    }
    CAPTURE(gaps, least);
    CHECK(std::abs(gaps[1]) < 0.01 * least);
    CHECK(std::log2(gaps[0] / gaps[1]) == Approx(2).margin(0.3));
  }
}

TEST_CASE("a coefficient that is one lognormal number", "[long]") {
  // With A = -Δ the state is exp(-Y) A⁻¹ z, so one pair of solves serves all samples at a control.
  constexpr double variance = 1.5;
  constexpr int level = 0;
  const Box<2> box({.cells = 16});
  const P1Space space(box, level, {whole_boundary});
  const Factorisation laplace(space.constrained(space.stiffness()));
  const Vector mass = space.zero_fixed(space.lumped_mass());
  const Vector target = nodal_values(box, level, [](Point<2> x) {
    return std::sin(2 * std::numbers::pi * x[0]) * std::sin(2 * std::numbers::pi * x[1]);
  });
  const auto respond = [&](const Vector& z) {
    return Vector(laplace.solve(Vector(mass.cwiseProduct(z))));
  };
  const Vector pull = respond(target);
  const auto loss = [&](const Vector& u, double first, double second) {
    return second * mass.dot(u.cwiseAbs2()) / 2 - first * mass.dot(u.cwiseProduct(target)) + 0.125;
  };
  const auto solvers = [&](int) {
    return TestSolver{[&, known = Vector(), u = Vector(), push = Vector()](
                          const Vector& y, In z, Vector& gradient) mutable {
      if (known.size() == 0 || known != z) push = respond(u = respond(known = z));
      const double softness = std::exp(-std::sqrt(variance) * y[0]);
      gradient = softness * (softness * push - pull);
      return loss(u, softness, softness * softness);
    }};
  };
  const TestProblem problem({Distributed(box)}, samplers_of(normal_parameters(1)), solvers,
                            {.cost = 1e-8});
  const Vector z =
      minimize_any(Multilevel(problem), {.budget = {.work = 1.8e8}, .refinements = level})
          .control.values;
  CHECK(4 * mass.dot(z.cwiseProduct(target)) == Approx(8.321963375).epsilon(0.12));
  const double objective = loss(respond(z), std::exp(variance / 2), std::exp(2 * variance)) +
                           1e-8 * mass.dot(z.cwiseAbs2()) / 2;
  CHECK(objective == Approx(0.0971088166).margin(4e-4));
}

TEST_CASE("the mean temperature in UM-Bridge's cookie oven", "[long]") {
  const Box<2> box({.cells = 20});
  const auto solvers = [box](int level) {
    const auto space =
        std::make_shared<P1Space<Box<2>>>(box, level, std::vector<std::string>{whole_boundary});
    const auto multigrid = std::make_shared<SparseMultigrid>(
        space->prolongations(), SparseMultigridOptions{.tolerance = 1e-5});
    const Vector centre = space->load(
        [](Point<2> x) { return std::max(std::abs(x[0] - 0.5), std::abs(x[1] - 0.5)) < 0.1; });
    return TestSolver{[=](const Vector& y, In, Vector&) {
      multigrid->compute(space->constrained(space->stiffness([&](const P1Cell<2>& cell) {
        const Eigen::Array2d x(cell.centroid.data());
        const Eigen::Array2d nearest = ((x - 0.2) / 0.3).round().max(0).min(2);
        const auto disc = static_cast<Index>(nearest[0] + 3 * nearest[1]);
        return disc != 4 && (x - 0.2 - 0.3 * nearest).matrix().norm() < 0.13 ? 1 + y[disc] : 1;
      })));
      return centre.dot(multigrid->solve(100 * centre));
    }};
  };
  Multilevel estimator(
      TestProblem({Euclidean(1)}, samplers_of(uniform_parameters(9, -0.99, -0.2)), solvers));
  const Estimate estimate = estimator.estimate(
      {3, Vector::Zero(1)}, {.counts = {1000, 60, 12, 4}, .quantity = Quantity::loss});
  // The reference is from 400² cells, and the discs' outline converges at first order.
  const double unresolved = std::abs(estimate.levels.back().objective.mean);
  const double error = 3 * std::sqrt(estimate.objective_error()) + unresolved;
  CAPTURE(estimate.objective, error);
  CHECK(error < 1e-3);
  CHECK(estimate.objective == Approx(0.064202367).margin(error));
}
