#include <tbb/global_control.h>

#include <mlsgd/fields/matern.hpp>

#include "reference.hpp"
#include "support/catch.hpp"

namespace box_test {
namespace {

template <int Dim>
int iterations_on(const Case<Dim>& problem, int level, const ml::SolverOptions& options,
                  double variance = 1.5) {
  auto solver = problem.factory(options).make({.level = level});
  solver.solve(waves(problem.box, level, variance, 3), Vector::Ones(problem.box.nodes(level)));
  return solver.iterations();
}

bool same_bits(const Answer& a, const Answer& b) {
  return a.loss == b.loss && a.state == b.state && a.gradient == b.gradient;
}

}  // namespace

TEST_CASE("iteration counts stay flat under refinement") {
  for (const ml::Smoother smoother : {ml::Smoother::red_black, ml::Smoother::jacobi}) {
    const ml::SolverOptions options{1e-6, ml::Criterion::energy, smoother};
    const Case<2> square{ml::Box<2>({.cells = 32})};
    const Case<2> awkward{ml::Box<2>({.cells = {37, 13}}),
                          {.boundary = {{"default", {ml::Condition::flux}}, {"top", {}}}}};
    const Case<3> cube{ml::Box<3>({.cells = {11, 10, 9}})};
    for (const Case<2>& problem : {square, awkward}) {
      CHECK(iterations_on(problem, 3, options) <= iterations_on(problem, 0, options) + 2);
      CHECK(iterations_on(problem, 3, options) <= 10);
    }
    CHECK(iterations_on(cube, 2, options) <= iterations_on(cube, 0, options) + 2);
  }
}

TEST_CASE("in 3D, lanes take the iterations that each sample takes alone") {
  const ml::Box<3> cube({.cells = 8});
  const auto solvers = Case<3>{cube}.factory({});
  auto sampler =
      ml::matern(cube, {.variance = 4, .length = 0.3}).make({0, ml::detail::simd::width});
  auto together = solvers.make({0, ml::detail::simd::width});
  auto alone = solvers.make({});
  const Vector z = Vector::Ones(cube.nodes(0));
  ml::Lanes fields;
  std::array<double, ml::detail::simd::width> losses{};
  int differing = 0;
  for (ml::Index first = 0; first < 1024; first += ml::detail::simd::width) {
    sampler.draw_lanes(ml::LaneNoise({}, first, ml::detail::simd::width), fields);
    together.solve_lanes(fields, z, losses);
    for (int lane = 0; lane < ml::detail::simd::width; ++lane) {
      alone.solve(
          Vector::NullaryExpr(z.size(), [&](ml::Index i) { return double{fields(i, lane)}; }), z);
      differing += together.iterations(lane) != alone.iterations() ? 1 : 0;
    }
  }
  CHECK(differing <= 2);  // Rounding can tip a stopping test.
}

TEST_CASE("stretched cells, thin plates and prime counts take few iterations") {
  const ml::SolverOptions options{.tolerance = 1e-6};
  const ml::DiffusionOptions<3> sealed{
      .boundary = {{"default", {ml::Condition::flux}}, {"left", {}}}};
  CHECK(iterations_on(Case<2>{ml::Box<2>({.upper = {1000., 1.}, .cells = 64})}, 0, options) <= 10);
  CHECK(iterations_on(Case<2>{ml::Box<2>({.cells = {127, 257}})}, 0, options) <= 10);
  CHECK(iterations_on(Case<3>{ml::Box<3>({.upper = {1., 1., 1e-3}, .cells = {40, 40, 3}}), sealed},
                      0, options) <= 12);
}

TEST_CASE("high contrast is solved to the tolerance") {
  const Case<2> problem{ml::Box<2>({.cells = 64}), {.target = 1.0}};
  const Reference<2> reference(problem);
  const Vector z = Vector::Ones(problem.box.nodes(0));
  for (const double variance : {4.0, 16.0}) {
    for (unsigned seed = 0; seed < 4; ++seed) {
      CAPTURE(variance, seed);
      const Vector y = waves(problem.box, 0, variance, seed, 0.1);
      const Answer expected = reference.solve(y, z);
      auto usual = problem.factory().make({});
      CHECK(distance(answer_of(usual, y, z), expected) < 1e-2);
      auto careful = problem.factory({.tolerance = 1e-7}).make({});
      CHECK(distance(answer_of(careful, y, z), expected) < 1e-5);
    }
  }
}

TEST_CASE("a flow from side to side is right behind a barrier") {
  const Case<2> problem{ml::Box<2>({.cells = 48}),
                        {.target = 0.3,
                         .boundary = {{"default", {ml::Condition::flux}},
                                      {"left", {ml::Condition::value, 1.0}},
                                      {"right", {}}}}};
  const Vector slope = ml::nodal_values(problem.box, 0, ml::Function<2>([](ml::Point<2> x) {
                                          return 16 * std::exp(-20 * x[0] * x[0]);
                                        }));
  const Vector y = waves(problem.box, 0, 4, 2, 0.1) + slope;
  auto solver = problem.factory().make({});
  CHECK(distance(answer_of(solver, y, 0 * y), Reference<2>(problem).solve(y, 0 * y)) < 2e-3);
}

TEST_CASE("a system that float cannot resolve goes on in double") {
  const Case<2> problem{ml::Box<2>({.cells = 48}),
                        {.reaction = 1e-14, .boundary = {{"default", {ml::Condition::flux}}}}};
  const Vector y = waves(problem.box, 0, 4, 2);
  auto solver = problem.factory().make({});
  // u = 1 / reaction.
  CHECK(solver.solve(y, Vector::Ones(y.size())) == Approx(0.5e28).epsilon(1e-6));
  CHECK(solver.in_double());
}

TEST_CASE("a long rod is as accurate as a short one") {
  const Case<1> problem{ml::Box<1>({.cells = 50001})};
  auto solver = problem.factory().make({});
  const Vector ones = Vector::Ones(problem.box.nodes(0));
  // u = x (1 - x) / 2.
  CHECK(solver.solve(0 * ones, ones) == Approx(1.0 / 240).epsilon(1e-5));
}

TEST_CASE("the residual criterion holds for a residual that is recomputed in double") {
  namespace boxes = ml::detail::boxes;
  constexpr Index n = 150;
  const boxes::GridShape shape{2, {n, n, 0}, {1, 1, 0}, {true, true, true, true}};
  const boxes::Lattice lattice(shape, {}, {{0, shape.pairs(1)}});
  const Vector y = waves(ml::Box<2>({.cells = n}), 0, 4, 1);
  const auto weight = [&](const boxes::Position& at) {
    return std::exp(float(y[at[1] * (n + 1) + at[0]]));
  };
  for (const double tolerance : {1e-4, 1e-8}) {
    boxes::GridSolver<2> solver(lattice, false, {tolerance, ml::Criterion::residual});
    for (Index node = 0; node < n * n; ++node) {
      const boxes::Position at = {node % n, node / n, 0};
      for (const int axis : {0, 1}) *lattice.find(solver.op().weights[axis], at) = weight(at);
      *lattice.find(solver.rhs(), at) = 1;
    }
    solver.set_up();
    solver.solve(tolerance);
    const auto x = [&](const boxes::Position& at) {
      const auto place = lattice.locate(at);
      return shape.is_free(at) ? solver.precise_solution()[place.colour][place.offset] : 0;
    };
    double square = 0;
    for (Index node = 0; node < n * n; ++node) {
      const boxes::Position at = {node % n, node / n, 0};
      double residual = 1;
      for (int arm = 0; arm < 4 && shape.is_free(at); ++arm) {
        boxes::Position next = at;
        next[arm / 2] += arm % 2 == 0 ? -1 : 1;
        residual -= weight(std::min(at, next)) * (x(at) - x(next));
      }
      square += shape.is_free(at) ? residual * residual : 0;
    }
    CHECK(std::sqrt(square) / (n - 1) <= tolerance);
  }
}

TEST_CASE("a lane's bits depend neither on its mates nor on earlier samples") {
  for (const Index cells : {12, 40}) {
    const Case<2> problem{ml::Box<2>({.cells = cells}), {.target = 1.0}};
    auto solver = problem.factory().make({.lanes = ml::detail::simd::width});
    const Vector z = waves(problem.box, 0, 100, 9);
    std::vector<Vector> ys(ml::detail::simd::width, waves(problem.box, 0, 0.1, 1));
    const Answer among_equals = answers_of(solver, ys, z)[0];
    for (int lane = 1; lane < ml::detail::simd::width; ++lane)
      ys[lane] = waves(problem.box, 0, 9, lane);
    std::swap(ys[0], ys[2]);
    CHECK(same_bits(answers_of(solver, ys, z)[2], among_equals));

    ys[3][7] = NAN;
    try {
      answers_of(solver, ys, z);
      FAIL("NaN went through");
    } catch (const ml::SolveFailed& failure) {
      CHECK(failure.lane() == 3);
    }
    ys[3] = ys[2];
    CHECK(same_bits(answers_of(solver, ys, z)[3], among_equals));
  }
}

TEST_CASE("threads do not change the bits", "[long]") {
  const tbb::global_control limit(tbb::global_control::max_allowed_parallelism, 3);
  const auto check = []<int Dim>(const Case<Dim>& problem) {
    const Vector y = waves(problem.box, 0, 1.5, 1);
    const auto answer_on = [&](int threads) {
      const ml::detail::ThreadShare share(threads);
      auto solver = problem.factory().make({});
      return answer_of(solver, y, y);
    };
    const Answer serial = answer_on(1);
    CHECK(same_bits(answer_on(2), serial));
    CHECK(same_bits(answer_on(7), serial));
  };
  check(Case<2>{ml::Box<2>({.cells = {700, 451}}), {.target = 1.0}});
  check(Case<3>{ml::Box<3>({.cells = {70, 60, 51}}), {.target = 1.0}});
}

TEST_CASE("zero data give zero, also where no node is free") {
  for (const Index cells : {1, 2, 40}) {
    const Case<2> problem{ml::Box<2>({.cells = cells})};
    auto solver = problem.factory().make({});
    const Vector zero = Vector::Zero(problem.box.nodes(0));
    CHECK(same_bits(answer_of(solver, waves(problem.box, 0, 1, 1), zero), {0, zero, zero}));
  }
}

TEST_CASE("a solve that cannot succeed says why") {
  const Case<2> problem{ml::Box<2>({.cells = 40}), {.target = 1.0}};
  const Vector y = waves(problem.box, 0, 1, 1);
  auto solver = problem.factory().make({});
  Vector g = y;
  CHECK_THROWS_WITH(solver.gradient(g), mentions("nothing has been solved"));
  CHECK_THROWS_WITH(solver.solve(1000 * y, y), mentions("the field y ranges from"));
  CHECK_THROWS_WITH(solver.solve(y, y / 0.0), mentions("the control is not finite"));
  CHECK_THROWS_WITH(solver.solve(y.head(5), y), mentions("1681 entries"));
  CHECK_THROWS_AS(problem.factory({.tolerance = 1e-7, .max_iterations = 2}).make({}).solve(y, y),
                  ml::SolveFailed);
  const Vector before_the_gradient = answer_of(solver, y, y).state;
  solver.state(g);
  CHECK((g == before_the_gradient));
}

TEST_CASE("problems that make no sense are refused at construction") {
  const auto refusal = [](const ml::DiffusionOptions<2>& options,
                          const ml::detail::ControlAction<2>& action = {},
                          const ml::SolverOptions& solver = {}) {
    try {
      static_cast<void>(Case<2>{ml::Box<2>(), options, action}.factory(solver));
    } catch (const ml::InvalidInput& error) {
      return std::string(error.what());
    }
    return std::string("accepted");
  };
  const ml::BoundaryCondition<2> sealed{ml::Condition::flux};
  const auto root = [](const ml::Point<2>& x) { return std::sqrt(x[0] - 0.5); };
  const auto zero = [](const ml::Point<2>&) { return 0.0; };
  CHECK_THAT(refusal({.boundary = {{"default", sealed}}}), mentions("singular"));
  CHECK_THAT(refusal({.reaction = zero, .boundary = {{"default", sealed}}}), mentions("singular"));
  CHECK_THAT(refusal({.boundary = {{"front", sealed}}}), mentions("left, right, bottom, top"));
  CHECK_THAT(refusal({.target = root}), mentions("the target is NaN at x = 0"));
  CHECK_THAT(refusal({.source = root}), mentions("the source is NaN"));
  CHECK_THAT(refusal({.weight = -1.0}), mentions("the weight must not be negative"));
  CHECK_THAT(refusal({.reaction = -1.0}), mentions("the reaction must not be negative"));
  CHECK_THAT(refusal({.boundary = {{"top", {ml::Condition::flux, root}}}}),
             mentions("boundary.top is NaN"));
  CHECK_THAT(refusal({.boundary = {{"left", sealed}}}, ml::detail::OnBoundary{{"left"}}),
             mentions("the control acts there as the value"));
  CHECK_THAT(refusal({}, {}, {.tolerance = 0}), mentions("tolerance"));
}

TEST_CASE("the footprint is quick at any size, and falls with the ranks") {
  const auto factory = Case<3>{ml::Box<3>()}.factory();
  CHECK(factory.footprint(ml::max_level, 1, 1).each > 1e15);
  CHECK(factory.footprint(4, 1, 4).each < 0.35 * factory.footprint(4, 1, 1).each);
  CHECK(factory.footprint(0, 1, 64).each > 0);
}

}  // namespace box_test
