#include <mlsgd/controls/distributed.hpp>

#include "reference.hpp"
#include "support/catch.hpp"

namespace box_test {
namespace {

template <int Dim>
Vector preconditioned(const ml::detail::SteadyDiffusion<Dim>& factory, double damping,
                      const Vector& g) {
  Vector out(g.size());
  factory.precondition(0, {}, damping, g, out);
  return out;
}

/// Checks symmetry, and that the largest eigenvalue of P (damping + H / ‖H‖) is near 1.
template <int Dim>
void check_against_hessian(const Case<Dim>& problem, double damping) {
  const auto factory = problem.factory({.tolerance = 1e-6});
  const ml::Distributed controls(problem.box);
  auto solver = factory.make({});
  const Vector a = waves(problem.box, 0, 1, 1, 0.05);
  const Vector b = waves(problem.box, 0, 1, 2, 0.05) + a;
  CHECK(controls.dot(0, a, preconditioned(factory, damping, b)) ==
        Approx(controls.dot(0, b, preconditioned(factory, damping, a))).epsilon(1e-3));

  const auto hessian = [&](const Vector& v) { return answer_of(solver, 0 * v, v).gradient; };
  const auto largest_eigenvalue = [&](const auto& apply) {
    Vector v = a.array() + 1;
    for (int i = 0; i < 12; ++i) v = apply(v.normalized());
    return v.norm();
  };
  const double norm = largest_eigenvalue(hessian);
  const double largest = largest_eigenvalue([&](const Vector& v) {
    return preconditioned(factory, damping, damping * v + hessian(v) / norm);
  });
  CAPTURE(Dim, damping);
  CHECK(largest > 0.7);
  CHECK(largest < 2);
}

}  // namespace

TEST_CASE("the preconditioner is within a factor 2 of the model's inverse on each mode") {
  const Case<2> problem{ml::Box<2>({.upper = 1000.0, .cells = 96})};
  const auto factory = problem.factory();
  for (const double damping : {1e-2, 4e-6}) {
    for (const int number : {1, 4, 20}) {
      const Vector mode = ml::nodal_values(problem.box, 0, ml::Function<2>([=](ml::Point<2> x) {
                                             const double angle = std::numbers::pi * number / 1000;
                                             return std::sin(angle * x[0]) * std::sin(angle * x[1]);
                                           }));
      const Vector result =
          preconditioned(factory, damping, mode) * (damping + std::pow(number, -4));
      const double factor = result.dot(mode) / mode.squaredNorm();
      CAPTURE(damping, number);
      CHECK(factor > 0.48);
      CHECK(factor < 1.02);
      CHECK(distance(result, factor * mode) < 1e-2);
    }
  }
}

TEST_CASE("the preconditioner is symmetric and never overshoots the true Hessian") {
  const ml::BoundaryCondition<3> sealed{ml::Condition::flux};
  for (const double damping : {1e-2, 1e-6, 1e-10}) {
    check_against_hessian(Case<1>{ml::Box<1>({.cells = 32})}, damping);
    check_against_hessian(Case<2>{ml::Box<2>({.cells = {32, 21}})}, damping);
    check_against_hessian(
        Case<3>{ml::Box<3>({.cells = 9}), {.reaction = 2.0, .boundary = {{"default", sealed}}}},
        damping);
  }
}

TEST_CASE("without a model the preconditioner only damps") {
  const Case<2> problem{ml::Box<2>(), {}, ml::detail::AtWells<2>{{{0.5, 0.5}}, 0.1}};
  CHECK(preconditioned(problem.factory(), 0.25, Vector::Ones(1))[0] == 0.8);
  CHECK_THROWS_AS(preconditioned(problem.factory(), 0, Vector::Ones(1)), ml::InvalidInput);
}

}  // namespace box_test
