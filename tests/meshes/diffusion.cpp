#include <mlsgd/controls/boundary_control.hpp>
#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/controls/wells.hpp>
#include <mlsgd/estimate/concepts.hpp>
#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>

#include "meshes/reference.hpp"
#include "meshes/shapes.hpp"
#include "support/catch.hpp"
#include "support/half_space.hpp"

using namespace mlsgd;

static_assert(PDESolver<DiffusionSolver, Vector> && LaneSolver<DiffusionSolver> &&
              HasState<DiffusionSolver> && OffersPreconditioner<detail::SteadyDiffusion<2>>);

namespace {

constexpr SolverOptions tight{.tolerance = 1e-6};
const BoundaryCondition<2> no_flow{Condition::flux, 0.0};

Vector random_vector(Index size, unsigned seed) {
  std::mt19937 random(seed);
  Vector values(size);
  for (double& value : values) value = shapes::signed_unit(random);
  return values;
}

template <int Dim>
Vector field_on(const Mesh<Dim>& mesh, int level, double variance) {
  Vector y;
  matern(mesh, {.variance = variance, .length = 0.2}).make({level}).draw(Noise({}, 0), y);
  return y;
}

struct Solved {
  double loss;
  Vector state;
  Vector gradient;
  int iterations;
};

template <int Dim>
Solved solved(const detail::SteadyDiffusion<Dim>& pde, int level, const Vector& y,
              const Vector& z) {
  auto solver = pde.make({level});
  Solved result{solver.solve(y, z), {}, Vector(z.size()), solver.iterations()};
  solver.state(result.state);
  solver.gradient(result.gradient);
  return result;
}

double relative_gap(const Vector& found, const Vector& expected) {
  return (found - expected).norm() / expected.norm();
}

/// u = exp(x) cos y and the coefficient exp(x), with every kind of datum.
template <int Dim>
void check_order(Index cells, int level) {
  const Mesh<Dim> mesh = shapes::rough_cube<Dim>(cells);
  const auto u = [](const Point<Dim>& x) { return std::exp(x[0]) * std::cos(x[1]); };
  const auto flux = [u](const Point<Dim>& x) { return std::exp(x[0]) * u(x); };
  const auto pde = detail::steady_diffusion(
      mesh, detail::InRegion<Dim>{},
      {.target = u,
       .source = [=](const Point<Dim>& x) { return (1 + x[1]) * u(x) - flux(x) - 2; },
       .reaction = [](const Point<Dim>& x) { return 1 + x[1]; },
       .boundary = {{"default", {Condition::value, u}},
                    {"right", {Condition::flux, flux}},
                    {"bottom", {Condition::flux, 0.0}}}},
      tight);
  const auto error = [&](int on) {
    const Vector y = nodal_values(mesh, on, [](const Point<Dim>& x) { return x[0]; });
    return std::sqrt(solved(pde, on, y, Vector::Constant(y.size(), 2)).loss);
  };
  CHECK(std::log2(error(level) / error(level + 1)) == Approx(2).margin(0.15));
}

template <int Dim>
void check_against_textbook(Index cells, int level, double variance, int most_iterations) {
  CAPTURE(Dim, cells, level, variance);
  const Mesh<Dim> mesh = shapes::rough_cube<Dim>(cells);
  const Vector y = field_on(mesh, level, variance);
  const Vector z = 10 * (random_vector(y.size(), 3) + Vector::Ones(y.size()));
  const TextbookDiffusion<Dim> expected(mesh, level, y, z);
  const Solved found = solved(
      detail::steady_diffusion(mesh, {}, {.target = 1.0}, {.follow_level = false}), level, y, z);
  CHECK(found.loss == Approx(expected.loss).epsilon(2e-4));
  CHECK(relative_gap(found.state, expected.state) < 2e-4);
  CHECK(relative_gap(found.gradient, expected.gradient) < 4e-4);
  CHECK(found.iterations <= most_iterations);
}

/// The loss is quadratic in z, so a central difference of any size is its exact derivative.
template <class Controls>
void check_gradient(const Controls& controls, int level) {
  constexpr int dimension = Controls::dimension;
  using X = const Point<dimension>&;
  const auto edge = half_space<dimension>([](X x) { return x[1] - 0.3; });
  const auto pde = lognormal_diffusion(
      controls,
      {.target = [](X x) { return 1 + x[0]; },
       .weight = Function<dimension>([](X x) { return x[1] > 0.3 ? x[1] : 0; }).with(edge.traits()),
       .source = 1.0,
       .reaction = [](X x) { return x[0]; },
       .boundary = {{"right", {Condition::value, 0.5}}, {"top", {Condition::flux, 0.3}}}},
      tight);
  const Vector y = field_on(controls.mesh(), level, 1);
  const Vector z = random_vector(controls.size(level), 4);
  const Vector step = random_vector(z.size(), 5) + Vector::Constant(z.size(), 0.5);
  const double difference =
      solved(pde, level, y, z + step).loss - solved(pde, level, y, z - step).loss;
  CHECK(2 * controls.dot(level, solved(pde, level, y, z).gradient, step) ==
        Approx(difference).epsilon(3e-4));
}

template <int Dim>
void check_gradients(Index cells, int level) {
  CAPTURE(Dim, cells, level);
  const Mesh<Dim> mesh = shapes::rough_cube<Dim>(cells);
  const auto left = half_space<Dim>([](const Point<Dim>& x) { return x[0] - 0.6; });
  check_gradient(Distributed(mesh, {.region = left}), level);
  check_gradient(BoundaryControl(mesh, {.parts = {"left", "right"}, .acts_as = Condition::value}),
                 level);
  check_gradient(BoundaryControl(mesh, {.parts = {"left", "top"}, .acts_as = Condition::flux}),
                 level);
  check_gradient(Wells(mesh, {.centres = {PerAxis<double, Dim>(0.4), PerAxis<double, Dim>(0.7)},
                              .width = 0.2}),
                 level);
}

}  // namespace

TEST_CASE("the state on a mesh converges at second order") {
  check_order<2>(3, 3);
  check_order<3>(2, 2);
}

TEST_CASE("solves on meshes agree with the textbook, in few iterations", "[long]") {
  check_against_textbook<2>(8, 0, 1.5, 1);    // Direct.
  check_against_textbook<2>(1, 6, 1.5, 10);   // No inner node on level 0.
  check_against_textbook<2>(60, 0, 1.5, 12);  // Aggregation.
  check_against_textbook<2>(30, 1, 16, 40);
  check_against_textbook<3>(3, 2, 1.5, 12);
  check_against_textbook<3>(12, 0, 4, 15);
}

TEST_CASE("iterations on meshes stay nearly flat", "[long]") {
  const auto iterations = [](Index cells, int level) {
    const Mesh<2> mesh = shapes::rough_cube<2>(cells);
    const Vector y = field_on(mesh, level, 1.5);
    return solved(detail::steady_diffusion(mesh, {}, {}, {.follow_level = false}), level, y,
                  Vector::Ones(y.size()))
        .iterations;
  };
  CHECK(iterations(12, 4) <= iterations(12, 2) + 2);
  CHECK(iterations(250, 0) <= iterations(48, 0) + 4);
}

TEST_CASE("each kind of control on a mesh has the exact gradient") {
  check_gradients<2>(4, 0);
  check_gradients<2>(4, 3);
  check_gradients<3>(2, 2);
}

TEST_CASE("a well far narrower than the cells keeps its rate") {
  // With no flow and a reaction of 1, ∫ u is the integral of the source; the loss at target -1 less
  // that at target 1 is twice this.
  const Wells wells(shapes::rough_cube<2>(3), {.centres = {{0.4, 0.55}}, .width = 0.01});
  const auto loss = [&](double target) {
    const auto pde = lognormal_diffusion(
        wells, {.target = target, .reaction = 1.0, .boundary = {{"default", no_flow}}});
    return solved(pde, 0, Vector::Zero(16), Vector::Constant(1, 1e4)).loss;
  };
  CHECK((loss(-1) - loss(1)) / 2 == Approx(2 * std::numbers::pi).epsilon(1e-3));
}

TEST_CASE("a lane on a mesh does not depend on its mates, and agrees with a single sample") {
  const Mesh<2> mesh = shapes::rough_cube<2>(30);
  const auto pde = detail::steady_diffusion(
      mesh, {}, {.target = 1.0, .boundary = {{"left", {Condition::value, 2.0}}}}, tight);
  const Vector y = field_on(mesh, 1, 1);
  const Vector z = random_vector(y.size(), 6);
  auto solver = pde.make({1, detail::simd::width});
  const auto with_mates = [&](double scale) {
    Lanes inputs(y.size(), detail::simd::width);
    for (int lane = 0; lane < detail::simd::width; ++lane) {
      for (Index i = 0; i < y.size(); ++i)
        inputs(i, lane) = static_cast<float>(lane == 2 ? y[i] : scale * y[i] - lane);
    }
    std::array<double, detail::max_lanes> losses{};
    ScaledLanes g;
    solver.solve_lanes(inputs, z, losses);
    solver.gradient_lanes(g);
    Solved lane{losses[2], {}, Vector(y.size()), 0};
    for (Index i = 0; i < y.size(); ++i) lane.gradient[i] = g(i, 2);
    return lane;
  };
  const Solved among_easy = with_mates(0);
  const Solved among_hard = with_mates(4);
  CHECK(among_easy.loss == among_hard.loss);
  CHECK((among_easy.gradient == among_hard.gradient));
  CHECK(relative_gap(among_easy.gradient, solved(pde, 1, y, z).gradient) < 1e-4);
  CHECK_THROWS_MATCHES(
      with_mates(NAN), SolveFailed,
      Catch::Matchers::Predicate<SolveFailed>([](const SolveFailed& f) { return f.lane() == 0; }));
}

TEST_CASE("a start from the level below saves iterations and changes nothing else") {
  const Mesh<2> mesh = shapes::rough_cube<2>(12);
  const auto pde = detail::steady_diffusion(
      mesh, {}, {.target = 3.0, .boundary = {{"left", {Condition::value, 2.0}}}},
      {.tolerance = 1e-5});
  auto coarse = pde.make({2});
  auto fine = pde.make({3});
  Vector gradient(mesh.nodes(2));
  coarse.solve(field_on(mesh, 2, 1), Vector::Ones(mesh.nodes(2)));
  coarse.gradient(gradient);
  const Vector y = field_on(mesh, 3, 1), z = Vector::Ones(y.size());
  const Solved alone = solved(pde, 3, y, z);
  fine.start_from(coarse);
  CHECK(fine.solve(y, z) == Approx(alone.loss).epsilon(2e-5));
  CHECK(fine.iterations() < alone.iterations);
  gradient.resize(y.size());
  fine.gradient(gradient);
  CHECK(relative_gap(gradient, alone.gradient) < 5e-5);
  CHECK(fine.solve(y, z) == alone.loss);  // The offer held for one solve.
  CHECK_THROWS_AS(coarse.start_from(fine), InvalidInput);
}

TEST_CASE("a target that is nearly reached keeps an accurate loss on a mesh") {
  const Mesh<2> mesh = shapes::rough_cube<2>(8);
  const Function<2> bump = [](const Point<2>& x) {
    return std::sin(std::numbers::pi * x[0]) * std::sin(std::numbers::pi * x[1]);
  };
  const Vector z = 2.01 * std::numbers::pi * std::numbers::pi * nodal_values(mesh, 4, bump);
  // The state is 1.005 times the target, up to the discretisation's error of order (π h)².
  const Solved usual =
      solved(detail::steady_diffusion(mesh, {}, {.target = bump}, {}), 4, 0 * z, z);
  CHECK(std::sqrt(8 * usual.loss) == Approx(0.005).margin(5e-4));
  CHECK(
      usual.loss ==
      Approx(solved(detail::steady_diffusion(mesh, {}, {.target = bump}, tight), 4, 0 * z, z).loss)
          .epsilon(2e-3));
}

TEST_CASE("the preconditioner on a mesh is symmetric, and within a factor 2 on each mode") {
  const Distributed controls(shapes::rough_cube<2>(12, 1000));
  const auto pde = lognormal_diffusion(controls);
  const auto applied = [&](double damping, const Vector& g) {
    Vector out(g.size());
    pde.precondition(2, {}, damping, g, out);
    return out;
  };
  for (const int number : {1, 3, 8}) {
    const double wave = std::numbers::pi * number / 1000;
    const Vector mode = nodal_values(controls.mesh(), 2, [=](const Point<2>& x) {
      return std::sin(wave * x[0]) * std::sin(wave * x[1]);
    });
    const double factor = (0.01 + std::pow(number, -4)) *
                          controls.dot(2, mode, applied(0.01, mode)) / controls.dot(2, mode, mode);
    CHECK(factor == Approx(0.75).margin(0.27));
  }
  const Vector a = random_vector(controls.size(2), 8), b = a + random_vector(a.size(), 9);
  CHECK(controls.dot(2, a, applied(1e-4, b)) ==
        Approx(controls.dot(2, b, applied(1e-4, a))).epsilon(1e-3));
}

TEST_CASE("units and the datum do not matter on a mesh") {
  const Vector y = field_on(shapes::rough_cube<3>(3), 2, 1);
  const Vector z = 10 * random_vector(y.size(), 7);
  const auto in_units = [&](double length, double head, double mean, double datum) {
    const double source = head * std::exp(mean) / (length * length);
    const auto pde =
        detail::steady_diffusion(shapes::rough_cube<3>(3, length), {},
                                 {.target = datum + 0.3 * head,
                                  .reaction = source / head,
                                  .boundary = {{"default", {Condition::value, datum}},
                                               {"top", {Condition::value, datum + head}}}},
                                 tight);
    Solved result =
        solved(pde, 2, (y.array() + mean).matrix(), source * (z.array() + datum / head).matrix());
    result.loss /= head * head * std::pow(length, 3);
    result.gradient *= source / (head * head);
    return result;
  };
  const Solved plain = in_units(1, 1, 0, 0);
  for (const Solved& other :
       {in_units(1024, 1e-6, -25, 0), in_units(0x1p-20, 1e20, 60, 0), in_units(1, 1, 0, 1e5)}) {
    CHECK(other.loss == Approx(plain.loss).epsilon(1e-4));
    CHECK(relative_gap(other.gradient, plain.gradient) < 1e-4);
  }
}

TEST_CASE("a nearly singular problem on a mesh keeps its balance") {
  const Mesh<2> mesh = shapes::rough_cube<2>(30);
  const auto pde = detail::steady_diffusion(
      mesh, {}, {.reaction = 1e-9, .boundary = {{"default", no_flow}}}, {.follow_level = false});
  const Vector y = field_on(mesh, 1, 1);
  const Vector z = nodal_values(mesh, 1, [](const Point<2>& x) { return x[0]; });
  CHECK(solved(pde, 1, y, z).state.mean() == Approx(0.5e9).epsilon(2e-4));
}

TEST_CASE("a value on a named line inside the mesh holds") {
  MeshInput<2> input = shapes::rough_box<2>({.cells = 2}, 0);
  input.facets["river"] = {{1, 4}, {4, 7}};
  const auto pde = detail::steady_diffusion(
      Mesh<2>(input), {},
      {.target = [](const Point<2>& x) { return 1 - std::abs(2 * x[0] - 1); },
       .boundary = {{"river", {Condition::value, 1.0}}, {"top", no_flow}, {"bottom", no_flow}}},
      {});
  CHECK(solved(pde, 2, Vector::Zero(81), Vector::Zero(81)).loss < 1e-12);
}

TEST_CASE("problems on a mesh that have no answer are refused with the cause") {
  MeshInput<2> input = shapes::rough_box<2>({.cells = 2});
  input.facets["also left"] = input.facets["left"];
  const auto build = [&](const DiffusionOptions<2>& options) {
    return lognormal_diffusion(Distributed(Mesh<2>(input)), options);
  };
  const auto root = [](const Point<2>& x) { return std::sqrt(x[0] - 0.5); };
  CHECK_THROWS_WITH(build({.boundary = {{"default", no_flow}}}), mentions("singular"));
  CHECK_THROWS_WITH(build({.boundary = {{"inlet", {}}}}),
                    mentions("\"inlet\"") && mentions("bottom, left"));
  CHECK_THROWS_WITH(build({.boundary = {{"left", {}}, {"also left", no_flow}}}),
                    mentions("both set"));
  CHECK_THROWS_WITH(build({.target = root}), mentions("the target is NaN"));
  CHECK_THROWS_WITH(build({.source = root}), mentions("the source is NaN"));
  CHECK_THROWS_WITH(build({.boundary = {{"top", {Condition::flux, root}}}}),
                    mentions("boundary.top is NaN"));
  CHECK_THROWS_WITH(build({.weight = -1.0}), mentions("the weight must not be negative"));
  CHECK_THROWS_WITH(build({.reaction = -1.0}), mentions("the reaction must not be negative"));
  CHECK_THROWS_WITH(
      Distributed(Mesh<2>(input), {.region = [](const Point<2>& x) { return x[0] > 2; }}),
      mentions("region is empty"));
  CHECK_THROWS_WITH(lognormal_diffusion(BoundaryControl(Mesh<2>(input), {.parts = {"left"}}),
                                        {.boundary = {{"also left", no_flow}}}),
                    mentions("acts there as the value"));
  input.points.insert(input.points.end(), {{5, 0}, {6, 0}, {5, 1}});
  input.cells.push_back({9, 10, 11});
  CHECK_THROWS_WITH(build({.boundary = {{"default", no_flow}, {"left", {}}}}),
                    mentions("the part of the mesh that holds x = 5"));
}

TEST_CASE("a solve on a mesh that misses its tolerance says so") {
  const Mesh<2> mesh = shapes::rough_cube<2>(40);
  const Vector ones = Vector::Ones(mesh.nodes(0));
  CHECK_THROWS_WITH(
      solved(detail::steady_diffusion(mesh, {}, {}, {.max_iterations = 2}), 0, ones, ones),
      mentions("after 2 iterations"));
  const auto pde = detail::steady_diffusion(mesh, {}, {}, {});
  CHECK_THROWS_AS(solved(pde, 0, field_on(mesh, 0, 1e6), ones), SolveFailed);
  CHECK_THROWS_AS(solved(pde, 0, ones, NAN * ones), SolveFailed);
  CHECK_THROWS_AS(solved(pde, 1, ones, ones), InvalidInput);
}
