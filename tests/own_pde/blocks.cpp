#include <mlsgd/linalg/sparse_multigrid.hpp>

#include "own_pde/elasticity.hpp"
#include "support/catch.hpp"

using namespace mlsgd;

namespace {

/// -Δu + 3u = 2 exp(x) for u = exp(x), with its value on the left and its flux on the right.
template <int Dim>
void check_second_order(Index cells) {
  const Box<Dim> box({.cells = cells});
  const auto exact = [](Point<Dim> x) { return std::exp(x[0]); };
  std::array<double, 2> errors{};
  for (const int level : {1, 2}) {
    const P1Space space(box, level, {"left"});
    const SparseMatrix a = space.stiffness() + 3 * space.mass();
    const Vector b = 2 * space.load(exact) + space.boundary_load("right", exact);
    const Vector lift = Vector::Ones(space.size());
    SparseMultigrid multigrid(space.prolongations());
    multigrid.compute(space.constrained(a));
    const Vector error =
        lift + multigrid.solve(space.zero_fixed(b - a * lift)) - nodal_values(box, level, exact);
    errors[level - 1] = std::sqrt(error.dot(space.mass() * error));
    CHECK(multigrid.iterations() <= 14);
  }
  CAPTURE(Dim);
  CHECK(std::log2(errors[0] / errors[1]) == Approx(2).margin(0.15));
}

}  // namespace

TEST_CASE("assembly and multigrid converge at second order") {
  check_second_order<2>(8);
  check_second_order<3>(3);
}

TEST_CASE("the matrices integrate linear functions exactly") {
  const Box<2> box({.upper = {2.0, 3.0}, .cells = {3, 2}});
  const P1Space space(box, 1);
  const Vector x = nodal_values(box, 1, [](Point<2> p) { return p[0]; });
  const Vector y = nodal_values(box, 1, [](Point<2> p) { return p[1]; });
  CHECK(x.dot(space.mass() * x) == Approx(8));
  CHECK(x.dot(space.load([](Point<2> p) { return p[0]; })) == Approx(8));
  CHECK(y.dot(space.boundary_load("right", [](Point<2> p) { return p[1]; })) == Approx(9));
  CHECK(y.dot(space.boundary_mass("right", 2.0) * y) == Approx(18));
  CHECK(x.dot(space.mass([](const P1Cell<2>& cell) { return cell.centroid[1] < 1.5 ? 1.0 : 0.0; }) *
              x) == Approx(4));
  CHECK(
      refined_nodal(box, x, 1, 3).isApprox(nodal_values(box, 3, [](Point<2> p) { return p[0]; })));
  CHECK_THROWS_WITH(refined_nodal(box, x, 1, 0), mentions("no refinement"));
  CHECK((x + y).dot(space.stiffness() * x) == Approx(6));
  CHECK(y.dot(space.advection([](const P1Cell<2>&) { return Eigen::Vector2d(5, 7); }) * x) ==
        Approx(45));
}

TEST_CASE("a beam without lateral contraction stretches like a bar") {
  // The force (1, 1) cancels gravity and pulls along the beam: u = (2x - x²/2, 0).
  const Box<2> beam({.upper = {2.0, 1.0}, .cells = 4});
  elasticity::Solver solver(beam, 3, 0);
  CHECK(solver.solve(Vector::Zero(beam.nodes(3)), Vector::Ones(2 * beam.nodes(3))) ==
        Approx(32.0 / 15).epsilon(1e-3));
}

TEST_CASE("the building blocks refuse bad input and report failure") {
  const Box<2> box({.cells = 2});
  CHECK_THROWS_WITH(P1Space(box, 0, {"inlet"}), mentions("left, right"));
  CHECK_THROWS_WITH(P1Space(box, 20), mentions("limit"));
  const P1Space space(box, 2, {whole_boundary});
  SparseMultigrid multigrid(space.prolongations(), {.max_iterations = 2});
  multigrid.compute(space.constrained(space.stiffness()));
  CHECK_THROWS_AS(multigrid.solve(space.load(1.0)), SolveFailed);
  CHECK_THROWS_AS(multigrid.solve(Vector::Constant(space.size(), NAN)), SolveFailed);
  CHECK_THROWS_AS(multigrid.solve(Vector(3)), InvalidInput);
  CHECK_THROWS_AS(multigrid.compute(space.stiffness([](const P1Cell<2>&) { return 0.0; })),
                  SolveFailed);
}
