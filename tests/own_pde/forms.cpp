#include <mlsgd/diagnose/diagnose.hpp>

#include "own_pde/elasticity.hpp"
#include "own_pde/forms/elasticity.hpp"
#include "own_pde/forms/pollutant.hpp"
#include "own_pde/forms/wells.hpp"
#include "own_pde/jobs.hpp"
#include "own_pde/pollutant.hpp"
#include "own_pde/wells.hpp"
#include "support/catch.hpp"

using namespace mlsgd;

namespace {

template <class P>
Vector first_input(const P& problem, int level) {
  Vector y;
  detail::make(problem.samplers, {level}).draw(Noise({}, 0), y);
  return y;
}

/// The relative differences of the losses and of the gradients, at an even control.
template <class P, class Q>
double difference(const P& form, const Q& by_hand, int level, double control,
                  Index components = 1) {
  const Vector y = first_input(form, level),
               z = Vector::Constant(form.controls.size(level), control);
  SteppedSolver solver = form.solvers.make({level});
  auto other = by_hand.solvers(level);
  const double losses = solver.solve(y, z) / other.solve(y, z) - 1;
  Vector g(z.size()), expected(z.size());
  solver.gradient(g);
  other.gradient(expected);
  // The example's own control space has the components of a node side by side.
  const Vector interleaved = g.reshaped(g.size() / components, components).transpose().reshaped();
  return std::max(std::abs(losses), (interleaved - expected).norm() / expected.norm());
}

template <class P>
void check_in_double(P problem) {
  problem.solvers = problem.solvers.with_options({.tolerance = 1e-12});
  AnyEstimator estimator = Multilevel(problem);
  const Diagnosis found = diagnose(estimator, {.finest = 1, .samples = 20, .tolerance = 1e-5});
  INFO(describe(found));
  CHECK(found.passed());
}

/// Plain optimality criteria, with a move limit of 0.2 and a damping of ½.
template <class P>
double by_optimality_criteria(const P& problem, int level, double share) {
  SteppedSolver solver = problem.solvers.make({level});
  const Vector y = first_input(problem, level), ones = Vector::Ones(problem.controls.size(level));
  Vector z = share * ones, g = z, next;
  for (int step = 0; step < 150; ++step, z = next) {
    solver.solve(y, z);
    solver.gradient(g);
    for (double low = 1e-9, high = 1e9; high > 1.000001 * low;) {
      const double price = std::sqrt(low * high);
      next = (z.array() * (-g.array() / price).max(0).sqrt())
                 .min(z.array() + 0.2)
                 .max(z.array() - 0.2)
                 .min(1)
                 .max(0);
      (problem.controls.dot(level, next - share * ones, ones) > 0 ? low : high) = price;
    }
  }
  return solver.solve(y, z);
}

template <class P>
Result designed(const P& problem, int level, const Control& start, double work) {
  AnyEstimator estimator = Multilevel(problem);
  return minimize(estimator, {.budget = {.work = work}, .refinements = level, .start = start});
}

}  // namespace

TEST_CASE("the forms agree with the hand-written solvers") {
  CHECK(difference(forms::elasticity(), elasticity::problem(), 2, 0.5, 2) < 1e-5);
  // These two differ in their quadrature.
  for (const int level : {1, 2}) {
    CHECK(difference(forms::wells(), wells::problem(), level, 0.5) < 0.01 / (1 << 2 * level));
    CHECK(difference(forms::pollutant(), pollutant::problem(), level, 0.1) <
          0.04 / (1 << 2 * level));
  }
}

TEST_CASE("each form passes diagnose at 1e-5 in double", "[long]") {
  check_in_double(forms::pollutant(8));
  check_in_double(forms::wells(8));
  check_in_double(forms::elasticity());
  check_in_double(forms::transport());
  check_in_double(forms::heat_sink(1));
  check_in_double(forms::beam(0.25));
}

TEST_CASE("the beam is the published one, and a robust design beats it under uncertain loads",
          "[long]") {
  const Result plain = designed(forms::beam(0), 1, {0, Vector::Constant(31 * 11, 0.5)}, 1e7);
  CHECK(plain.objective.value == Approx(233.71).epsilon(0.02));
  CHECK(plain.objective.value ==
        Approx(by_optimality_criteria(forms::beam(0), 1, 0.5)).epsilon(0.05));
  const Result robust = designed(forms::beam(0.25), 1, plain.control, 2e7);
  const Figure gain =
      own_pde::gain(Multilevel(forms::beam(0.25)), plain.control, robust.control, 1, 512);
  CHECK(gain.value > 3 * gain.standard_error);
}

TEST_CASE("the heat sink is as good as that of optimality criteria", "[long]") {
  const Result plain = designed(forms::heat_sink(0), 1, {0, Vector::Constant(21 * 21, 0.3)}, 3e7);
  CHECK(plain.objective.value ==
        Approx(by_optimality_criteria(forms::heat_sink(0), 1, 0.3)).epsilon(0.05));
}

TEST_CASE("without wells, all of a spill reaches the river", "[long]") {
  const Evaluation idle =
      evaluate(Multilevel(forms::transport()), Vector::Zero(9), 2, {.samples = 16});
  CHECK(idle.mean.value == Approx(1).margin(0.02));
}
