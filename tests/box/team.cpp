#include "reference.hpp"
#include "support/catch.hpp"
#include "support/world.hpp"

namespace box_test {
namespace {

template <int Dim>
Vector own_part(const ml::Box<Dim>& box, const Vector& whole) {
  const ml::Range own = box.partition(0, world().size())[world().rank()];
  return whole.segment(own.begin, own.size());
}

template <int Dim>
Vector gathered(const ml::Box<Dim>& box, const Vector& part) {
  const ml::detail::Partition parts = box.partition(0, world().size());
  Vector whole(box.nodes(0));
  whole.segment(parts[world().rank()].begin, part.size()) = part;
  world().all_gather(whole.data(), parts);
  return whole;
}

template <int Dim>
void check_on_team(const Case<Dim>& problem, const ml::SolverOptions& options, int lanes = 1) {
  const ml::Box<Dim>& box = problem.box;
  const auto* wells = std::get_if<ml::detail::AtWells<Dim>>(&problem.action);
  const Vector y = waves(box, 0, 1.5, 1);
  const Vector z =
      wells != nullptr ? Vector(y.head(std::ssize(wells->centres))) : Vector(1 - y.array());
  const auto factory = problem.factory(options);
  auto alone = factory.make({.lanes = lanes});
  const Answer expected = answers_of(alone, std::vector(lanes, y), z).back();

  factory.prepare(0, world());
  auto shared = factory.make({.lanes = lanes, .team = world()});
  Answer found = answers_of(shared, std::vector(lanes, own_part(box, y)),
                            wells != nullptr ? z : own_part(box, z))
                     .back();
  found.state = gathered(box, found.state);
  if (wells == nullptr) found.gradient = gathered(box, found.gradient);
  CAPTURE(Dim, box.cells(0, 0), box.cells(0, Dim - 1));
  CHECK(distance(found, expected) < 2e-5);
  CHECK(found.loss == world().from_root(found.loss));
  // A small grid that one rank would factorise is iterated on by several.
  if (box.nodes(0) > 600) CHECK(std::abs(shared.iterations() - alone.iterations()) <= 1);
}

constexpr ml::SolverOptions on_team{.tolerance = 1e-6};

}  // namespace

TEST_CASE("a team solves what one rank solves", "[mpi]") {
  for (unsigned seed = 0; seed < 12; ++seed) {
    CAPTURE(seed);
    check_on_team(random_case<2>(seed, seed % 2 == 0 ? 6 : 50), on_team,
                  seed % 3 == 0 ? ml::detail::simd::width : 1);
    if (seed < 6) check_on_team(random_case<3>(seed, 12), on_team);
    if (seed < 2) check_on_team(random_case<1>(seed, 40), on_team);
  }
  const ml::Box<2> box({.cells = {30, 43}});
  check_on_team(
      Case<2>{box, {.target = 1.0}, ml::detail::AtWells<2>{{{0.3, 0.4}, {0.6, 0.9}}, 0.1}},
      on_team);
  check_on_team(Case<2>{box, {.target = 1.0}}, {1e-8, ml::Criterion::residual});
  check_on_team(Case<2>{box, {.target = 1.0}}, {1e-6, {}, ml::Smoother::jacobi});
  check_on_team(
      Case<2>{ml::Box<2>({.cells = {9, 2}}), {.target = 1.0}, ml::detail::OnBoundary{{"top"}}},
      on_team);
}

TEST_CASE("a team solves with materials, and goes on in double", "[mpi]") {
  const auto lens = [](const ml::Point<2>& x) { return std::hypot(x[0] - 0.5, x[1] - 0.5) < 0.3; };
  for (const double mean : {2.0, 35.0}) {
    check_on_team(Case<2>{ml::Box<2>({.cells = {20, 23}}),
                          {.target = 1.0,
                           .boundary = {{"top", {ml::Condition::transfer, 2.0, 3.0}}},
                           .materials = {{"lens", {.region = lens, .mean = mean, .weight = 4.0}}}}},
                  on_team);
  }
}

TEST_CASE("coarse grids that are spread over fewer ranks change nothing", "[mpi]") {
  check_on_team(Case<2>{ml::Box<2>({.cells = {300, 278}}), {.target = 1.0}}, on_team);
  check_on_team(Case<2>{ml::Box<2>({.cells = {600, 46}}), {.target = 1.0, .reaction = 1.0}},
                on_team);
  check_on_team(Case<3>{ml::Box<3>({.cells = {44, 40, 54}}), {.target = 1.0}}, on_team);
}

TEST_CASE("a team preconditions as one rank does", "[mpi]") {
  const Case<2> problem{ml::Box<2>({.cells = {40, 33}})};
  const auto factory = problem.factory();
  const Vector g = waves(problem.box, 0, 1, 1);
  Vector expected(g.size());
  factory.precondition(0, {}, 1e-4, g, expected);
  Vector part = own_part(problem.box, g);
  factory.precondition(0, world(), 1e-4, own_part(problem.box, g), part);
  CHECK(distance(gathered(problem.box, part), expected) < 1e-4);
}

TEST_CASE("what one rank finds wrong, all ranks throw", "[mpi]") {
  const Case<2> problem{ml::Box<2>({.cells = 32}), {.target = [](const ml::Point<2>& x) {
                          return x[1] > 1 - 1.0 / 300 ? NAN : 1.0;  // Only level 1 looks there.
                        }}};
  const auto factory = problem.factory();
  CHECK_THROWS_WITH(factory.prepare(1, world()), mentions("the target is NaN"));

  auto solver = factory.make({.team = world()});
  Vector y = Vector::Zero(problem.box.nodes(0));
  const Vector z = own_part(problem.box, y);
  y[100] = NAN;
  CHECK_THROWS_AS(solver.solve(own_part(problem.box, y), z), ml::SolveFailed);
  CHECK(solver.solve(z, z) == Approx(0.5));
}

}  // namespace box_test
