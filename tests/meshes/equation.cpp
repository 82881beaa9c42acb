// What boxes and meshes share: terms, data that are integrated, and samples beyond float.

#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/io/formula.hpp>
#include <mlsgd/io/gmsh.hpp>
#include <mlsgd/io/nodal_function.hpp>
#include <mlsgd/mlsgd.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>

#include "meshes/msh_writer.hpp"
#include "meshes/shapes.hpp"
#include "support/catch.hpp"

namespace equation_test {
namespace {

namespace ml = mlsgd;
using ml::Condition;
using ml::Index;
using ml::Vector;
using std::numbers::pi;

template <int Dim>
ml::Mesh<Dim> through_gmsh(const ml::BoxOptions<Dim>& shape) {
  return std::get<ml::Mesh<Dim>>(
      ml::parse_gmsh(MshWriter{}.write(shapes::rough_box<Dim>(shape, 0))));
}

/// Calls `check` with a box, and with a Gmsh mesh of its simplices.
template <int Dim, class Check>
void on_both(const ml::BoxOptions<Dim>& shape, const Check& check) {
  CAPTURE(Dim);
  check(ml::Box<Dim>(shape));
  INFO("on the mesh");
  check(through_gmsh(shape));
}

template <int Dim>
std::map<std::string, ml::BoundaryCondition<Dim>> across(double left = 1, double right = 0) {
  return {{"default", {Condition::flux}},
          {"left", {Condition::value, left}},
          {"right", {Condition::value, right}}};
}

/// Without a control, and with y = 0.
template <class M>
double loss_of(const M& mesh, int level, const ml::DiffusionOptions<M::dimension>& options) {
  const auto pde = ml::lognormal_diffusion(ml::Distributed(mesh), options, {.tolerance = 1e-6});
  const Vector zero = Vector::Zero(mesh.nodes(level));
  return pde.make({level}).solve(zero, zero);
}

template <int Dim>
struct RandomProblem {
  ml::BoxOptions<Dim> shape;
  ml::DiffusionOptions<Dim> options;
  ml::detail::ControlAction<Dim> action;
  std::mt19937 random;

  explicit RandomProblem(unsigned seed) : random(seed) {
    for (int axis = 0; axis < Dim; ++axis) {
      shape.cells[axis] = 2 + static_cast<Index>(random() % (Dim == 2 ? 24 : 4));
      shape.upper[axis] = 1 + shapes::signed_unit(random) / 2;
      options.anisotropy[axis] = one_in(2) ? 1 : std::exp(2 * shapes::signed_unit(random));
    }
    options.target = data();
    for (ml::Function<Dim>* datum :
         {&options.weight, &options.source, &options.reaction, &options.mean}) {
      if (one_in(2)) *datum = data();
    }
    if (one_in(2))
      options.materials["lens"] = {.region = ml::formula<Dim>("hypot(x - 0.3, y - 0.3) < 0.21"),
                                   .mean = 3.0,
                                   .field = 1,
                                   .source = data()};
    if (one_in(2))
      options.materials["layer"] = {.region = ml::formula<Dim>("x > 0.55"),
                                    .anisotropy = 0.3,
                                    .reaction = 2.0,
                                    .weight = data()};
    const ml::detail::OnBoundary control{{"top"}, one_in(2) ? Condition::value : Condition::flux};
    for (const char* side : {"default", "bottom", "right"})
      options.boundary[side] = {static_cast<Condition>(random() % 3), data(), data()};
    options.boundary["left"] = {one_in(2) ? Condition::value : Condition::transfer, data(), data()};
    if (one_in(3)) action = ml::detail::InRegion<Dim>{ml::formula<Dim>("x + y < 0.7")};
    if (one_in(3)) action = control;
  }

  bool one_in(unsigned count) { return random() % count == 0; }

  /// Positive, and constant, smooth or with a jump.
  ml::Function<Dim> data() {
    const double a = shapes::signed_unit(random);
    if (one_in(3)) return 1.5 + a;
    return ml::formula<Dim>(one_in(2) ? fmt::format("1.5 + sin(3 * x + {} * y)", a)
                                      : fmt::format("1 + (x + {} * y > 0.4)", a));
  }
};

template <int Dim>
void check_box_against_mesh(unsigned seed, int level) {
  CAPTURE(Dim, seed);
  const RandomProblem<Dim> problem(seed);
  const ml::Box<Dim> box(problem.shape);
  const ml::Mesh<Dim> mesh = through_gmsh(problem.shape);
  std::vector<Index> on_box(mesh.nodes(level));
  for (Index node = 0; node < std::ssize(on_box); ++node) {
    for (int axis = 0; axis < Dim; ++axis)
      on_box[node] += std::lround(mesh.point(level, node)[axis] / box.spacing(level, axis)) *
                      box.stride(level, axis);
  }
  const auto answer = [&](const auto& domain, const auto& pde) {
    const Index nodes = domain.nodes(level);
    Vector y(pde.fields() * nodes), g(nodes);
    for (Index i = 0; i < y.size(); ++i) {
      const ml::Point<Dim> x = domain.point(level, i % nodes);
      y[i] = std::sin(7 * x[0] + (i < nodes ? 5 : -9) * x[Dim - 1]);
    }
    auto solver = pde.make({level});
    const double loss = solver.solve(y, 2 * y.head(nodes));
    solver.gradient(g);
    return std::pair(loss, g);
  };
  // In float, and then in double.
  const auto [loss, gradient] = answer(
      box, ml::detail::steady_diffusion(box, problem.action, problem.options, {.tolerance = 1e-6}));
  const auto [other_loss, other] =
      answer(mesh, ml::detail::steady_diffusion(mesh, problem.action, problem.options,
                                                {.tolerance = seed % 2 == 0 ? 1e-6 : 1e-9}));
  CHECK(other_loss == Approx(loss).epsilon(2e-5));
  CHECK((other - gradient(on_box)).norm() < 5e-5 * gradient.norm());
}

/// With the closed form as the target, the loss is half the squared L² error.
template <int Dim>
void check_order(const ml::DiffusionOptions<Dim>& options) {
  const auto check = [&](const auto& mesh) {
    CHECK(std::log2(loss_of(mesh, 4 - Dim, options) / loss_of(mesh, 5 - Dim, options)) / 2 ==
          Approx(2).margin(0.2));
  };
  check(ml::Box<Dim>({.cells = 4}));
  // The cells keep their sides on x = 0.5.
  ml::MeshInput<Dim> rough = shapes::rough_box<Dim>({.cells = 4}, 0.1);
  for (ml::Point<Dim>& x : rough.points) x[0] = std::abs(x[0] - 0.5) < 0.1 ? 0.5 : x[0];
  check(ml::Mesh<Dim>(rough));
}

template <int Dim>
void check_orders() {
  const auto f = [](const char* text) { return ml::formula<Dim>(text); };
  // Conductivities 1 and 100, with the same flux on both sides of x = 0.5.
  const ml::Function<Dim> kinked = f("sin(x - 0.5) * cos(y) / (x < 0.5 ? 1 : 100)");
  check_order<Dim>({.target = kinked,
                    .source = f("2 * sin(x - 0.5) * cos(y)"),
                    .boundary = {{"default", {Condition::value, kinked}}},
                    .materials = {{"copper", {.region = f("x > 0.5"), .mean = std::log(100.0)}}}});
  // On the right, u' = u = 3 (4 u / 3 - u).
  const ml::Function<Dim> harmonic = f("exp(x) * cos(y)");
  check_order<Dim>(
      {.target = harmonic,
       .boundary = {{"default", {Condition::value, harmonic}},
                    {"right", {Condition::transfer, 3.0, f("4 / 3 * exp(x) * cos(y)")}}}});
  ml::DiffusionOptions<Dim> layered{.target = harmonic,
                                    .source = f("-0.9 * exp(x) * cos(y)"),
                                    .boundary = {{"default", {Condition::value, harmonic}}}};
  layered.anisotropy[1] = 0.1;
  check_order(layered);
}

/// With no flow and a reaction of 1, ∫ u is the source's integral, and so is ∫ z over a region.
template <class M>
void check_narrow(const M& mesh, const ml::Function<M::dimension>& indicator, double measure,
                  int finest) {
  constexpr int dim = M::dimension;
  const decltype(across<dim>()) sealed = {{"default", {Condition::flux}}};
  const ml::Distributed everywhere(mesh), narrow(mesh, {.region = indicator});
  const auto by_source = ml::lognormal_diffusion(
      everywhere, {.source = indicator, .reaction = 1.0, .boundary = sealed});
  const auto by_control = ml::lognormal_diffusion(narrow, {.reaction = 1.0, .boundary = sealed});
  const auto by_weight = ml::lognormal_diffusion(everywhere, {.target = 1.0, .weight = indicator});
  const auto by_reaction = ml::lognormal_diffusion(
      everywhere, {.source = measure, .reaction = indicator, .boundary = sealed});
  for (const int level : {0, finest}) {
    CAPTURE(level, measure);
    const Vector zero = Vector::Zero(mesh.nodes(level)), ones = Vector::Ones(zero.size());
    const auto mean_state = [&](const auto& pde, const Vector& z) {
      auto solver = pde.make({level});
      Vector u;
      solver.solve(zero, z);
      solver.state(u);
      return everywhere.dot(level, u, ones);
    };
    const Approx right = Approx(measure).epsilon(0.02);
    CHECK(mean_state(by_source, zero) == right);
    CHECK(mean_state(by_control, ones) == right);
    CHECK(narrow.dot(level, ones, ones) == right);
    CHECK(2 * by_weight.make({level}).solve(zero, zero) == right);
    CHECK(measure / mean_state(by_reaction, zero) == right);
  }
}

/// ½ ∫ u² where u falls from 1 to 0 through layers of these widths and resistances.
double through_layers(const std::vector<std::array<double, 2>>& layers) {
  long double whole = 0, passed = 0, sum = 0;
  for (const auto& layer : layers) whole += layer[1];
  for (const auto& [width, resistance] : layers) {
    const long double a = 1 - passed / whole, b = 1 - (passed += resistance) / whole;
    sum += width * (a * a + a * b + b * b) / 6;
  }
  return static_cast<double>(sum);
}

}  // namespace

TEST_CASE("a box and a Gmsh mesh of its simplices give one loss and one gradient") {
  for (unsigned seed = 0; seed < 3; ++seed) check_box_against_mesh<2>(seed, seed % 3 == 0 ? 1 : 0);
}

TEST_CASE("a box and its Gmsh mesh agree on more problems, and in 3D", "[long]") {
  for (unsigned seed = 3; seed < 12; ++seed) check_box_against_mesh<2>(seed, seed % 3 == 0 ? 1 : 0);
  for (unsigned seed = 0; seed < 4; ++seed) check_box_against_mesh<3>(seed, 0);
}

TEST_CASE("materials, transfer and anisotropy converge at second order in 2D") {
  check_orders<2>();
}
TEST_CASE("materials, transfer and anisotropy converge at second order in 3D", "[long]") {
  check_orders<3>();
}

TEST_CASE("data a five-hundredth as wide as the domain keep their integrals on every level",
          "[long]") {
  constexpr double r = 0.001;
  check_narrow(
      ml::Box<1>({.cells = 3}), [](ml::Point<1> x) { return std::abs(x[0] - 0.52) < r; }, 2 * r, 5);
  on_both<2>({.cells = 4}, [&](const auto& mesh) {
    check_narrow(
        mesh, [](ml::Point<2> x) { return std::hypot(x[0] - 0.52, x[1] - 0.47) < r; }, pi * r * r,
        4);
    check_narrow(mesh, ml::formula<2>("abs(x + 0.2 * y - 0.6) < 0.001"), 2 * r, 4);
  });
  check_narrow(ml::Box<3>({.cells = 2}),
               ml::formula<3>("(x - 0.5)^2 + (y - 0.3)^2 + (z - 0.7)^2 < 1e-6"),
               4 * pi / 3 * r * r * r, 2);
  check_narrow(ml::Box<3>({.cells = 2}), ml::formula<3>("x*x - 0.6*x + y^2 - 0.8*y + 0.25 < 1e-6"),
               pi * r * r, 2);
  check_narrow(shapes::rough_cube<3>(2), ml::formula<3>("abs(z - 0.3) < 0.001"), 2 * r, 2);
}

TEST_CASE("a narrow bell, a disc beside a jump and one pixel of an array keep their integrals") {
  const ml::Box<2> box({.cells = 4});
  const auto integral = [&](const ml::Function<2>& weight) {
    return 2 * loss_of(box, 0, {.target = 1.0, .weight = weight});
  };
  CHECK(integral(ml::formula<2>("exp(-((x - 0.3)^2 + (y - 0.8)^2) / 2e-7)")) ==
        Approx(2e-7 * pi).epsilon(2e-3));
  CHECK(integral(ml::formula<2>("1e-5 * (x < 0.3) + (hypot(x - 0.302, y - 0.47) < 0.001)")) ==
        Approx(3e-6 + 1e-6 * pi).epsilon(2e-3));
  Vector pixels = Vector::Zero(box.cells(5));
  pixels[5000] = 1;
  CHECK(integral(ml::cell_function(box, 5, pixels)) == Approx(1.0 / (128 * 128)).epsilon(1e-6));
}

TEST_CASE("each of many materials keeps its area, also a thin one between others") {
  constexpr int across = 7;
  constexpr double gap = 0.002, radius = 0.001;
  const auto area_of = [&](const std::string& name) {
    ml::DiffusionOptions<2> options{.target = 1.0, .weight = 0.0};
    for (int k = 0; k < across * across; ++k) {
      const int column = k % across, row = k / across;
      options.materials[fmt::format("zone{}", k)].region =
          ml::formula<2>(fmt::format("x + 0.1 * y >= {0} / 8 + {2} && x + 0.1 * y < ({0} + 1) / 8 "
                                     "&& y >= {1} / 7 && y < ({1} + 1) / 7",
                                     column, row, gap));
    }
    options.materials["wall"].region =
        ml::formula<2>(fmt::format("x + 0.1 * y >= 0.5 && x + 0.1 * y < 0.5 + {}", gap));
    options.materials["lens"].region =
        ml::formula<2>(fmt::format("hypot(x - 0.95, y - 0.3) < {}", radius));
    options.materials[name].weight = 1.0;
    return 2 * loss_of(ml::Box<2>({.cells = 4}), 0, options);
  };
  CHECK(area_of("zone24") == Approx((0.125 - gap) / across).epsilon(4e-3));
  CHECK(area_of("wall") == Approx(gap).epsilon(0.02));
  CHECK(area_of("lens") == Approx(pi * radius * radius).epsilon(0.02));
}

TEST_CASE("a thin barrier keeps its resistance, and a lens is named until a level resolves it") {
  on_both<2>({.cells = 8}, [&](const auto& mesh) {
    const ml::DiffusionOptions<2> options{
        .boundary = across<2>(), .mean = ml::formula<2>("abs(x - 0.51) < 0.004 ? log(1e-3) : 0")};
    // Within its cell the state falls linearly.
    CHECK(loss_of(mesh, 1, options) ==
          Approx(through_layers({{0.5, 0.5}, {0.0625, 8.0545}, {0.4375, 0.4375}})).epsilon(5e-3));
    const auto pde = ml::lognormal_diffusion(
        ml::Distributed(mesh),
        {.mean = ml::formula<2>("hypot(x - 0.53, y - 0.41) < 0.012 ? 7 : 0")});
    for (const int level : {1, 4}) pde.prepare(level, {});
    REQUIRE(pde.warnings(1).size() == 1);
    CHECK_THAT(pde.warnings(1)[0], mentions("field.mean"));
    CHECK(pde.warnings(4).empty());
  });
}

TEST_CASE("a jump in a Matérn field's own mean stays sharp") {
  const ml::Box<2> box({.cells = 8});
  const ml::Distributed controls(box);
  const auto jump = [](ml::Point<2> x) { return x[0] < 0.25 ? std::log(0.01) : 0; };
  const ml::Multilevel estimator(
      ml::Problem(controls, ml::matern(box, {.variance = 0, .mean = jump}),
                  ml::lognormal_diffusion(controls, {.boundary = across<2>()})));
  CHECK(ml::evaluate(estimator, Vector::Zero(81), 0, {.samples = 2}).objective.value ==
        Approx(through_layers({{0.25, 25}, {0.75, 0.75}})).epsilon(1e-5));
}

TEST_CASE("layers of any contrast, on cells of any shape, give their closed form", "[long]") {
  const auto check = [&](const auto& mesh) {
    constexpr int dim = std::decay_t<decltype(mesh)>::dimension;
    constexpr int level = 5 - dim;
    constexpr Index count = 4 << level;
    std::mt19937 random(7);
    for (const double spread : {1.0, 6.0, 12.0}) {
      for (const double datum : {0.0, 1e6}) {
        CAPTURE(spread, datum, mesh.measure());
        Vector steps(count);
        std::vector<std::array<double, 2>> layers;
        for (double& step : steps)
          layers.push_back({1.0 / count, std::exp(-(step = spread * shapes::signed_unit(random)))});
        const auto mean = ml::cell_function(ml::Box<1>({.cells = count}), 0, steps);
        const ml::Function<dim> of_x = [mean](const ml::Point<dim>& x) { return mean({x[0]}); };
        const auto pde = ml::lognormal_diffusion(
            ml::Distributed(mesh),
            {.target = datum,
             .boundary = across<dim>(datum + 1, datum),
             .mean = of_x.with({.level = level, .simplices = mesh.simplices(level)})});
        const Vector zero = Vector::Zero(mesh.nodes(level));
        CHECK(pde.make({level}).solve(zero, zero) ==
              Approx(mesh.measure() * through_layers(layers)).epsilon(1e-3));
      }
    }
  };
  for (const double depth : {1.0, 1e-4}) {
    on_both<2>({.upper = {1.0, depth}, .cells = 4}, check);
    on_both<3>({.upper = {1.0, 1.0, depth}, .cells = 4}, check);
  }
}

TEST_CASE("float claims no accuracy that double refutes", "[long]") {
  for (unsigned seed = 0; seed < 24; ++seed) {
    std::mt19937 random(seed);
    const double variance = std::array{1.5, 16.0, 36.0}[random() % 3];
    const double depth = std::array{1.0, 1.0, 1e-3}[random() % 3];
    ml::DiffusionOptions<2> options{.target = 0.3, .boundary = across<2>()};
    options.mean = ml::formula<2>(
        fmt::format("x > 0.25 && x < 0.5 ? {} : 0", 23 * shapes::signed_unit(random)));
    if (seed % 3 == 1)
      options.boundary = {{"default", {Condition::flux}},
                          {"left", {Condition::transfer, seed % 2 == 0 ? 1e-3 : 1e7, 1.0}}};
    if (seed % 3 == 2) options.boundary.clear();
    on_both<2>({.upper = {1.0, depth}, .cells = 8}, [&](const auto& mesh) {
      CAPTURE(seed, variance, depth);
      Vector y;
      ml::matern(mesh, {.variance = variance, .length = {0.2, 0.2 * depth}})
          .make({2})
          .draw(ml::Noise({seed}, 0), y);
      const auto answer = [&](const ml::SolverOptions& accuracy) {
        auto solver = ml::lognormal_diffusion(ml::Distributed(mesh), options, accuracy).make({2});
        Vector g(y.size());
        const double loss = solver.solve(y, Vector::Ones(y.size()));
        solver.gradient(g);
        return std::pair(loss, g);
      };
      const auto [loss, gradient] = answer({});
      const auto [exact_loss, exact] = answer({.tolerance = 1e-8});
      CHECK(loss == Approx(exact_loss).epsilon(5e-3));
      CHECK((gradient - exact).norm() < 5e-3 * exact.norm());
    });
  }
}

TEST_CASE("thin sections that little holds meet their closed forms") {
  const auto mean_square = [](double depth, int level, const ml::DiffusionOptions<2>& options) {
    const ml::Box<2> box({.upper = {1.0, depth}, .cells = 8});
    const Index nodes = box.nodes(level);
    auto solver = ml::lognormal_diffusion(ml::Distributed(box), options).make({level});
    return 2 * solver.solve(Vector::Zero(nodes), Vector::Ones(nodes)) / depth;
  };
  for (const double depth : {1e-2, 1e-3, 1e-4}) {
    for (const int level : {2, 3, 4}) {
      for (const double hold : {1e-2, 1e-3, 1e-4}) {
        CAPTURE(depth, level, hold);
        // u = 1 / hold.
        CHECK(mean_square(depth, level,
                          {.reaction = hold, .boundary = {{"default", {Condition::flux}}}}) ==
              Approx(1 / (hold * hold)).epsilon(2e-3));
        // u = 1 / hold + x - x² / 2.
        CHECK(mean_square(depth, level,
                          {.boundary = {{"default", {Condition::flux}},
                                        {"left", {Condition::transfer, hold, 0.0}}}}) ==
              Approx(1 / (hold * hold) + 2 / (3 * hold) + 2.0 / 15).epsilon(2e-3));
      }
    }
  }
}

TEST_CASE("a sample goes on in double whatever its mates do, and leaves them their bits") {
  on_both<2>({.cells = 32}, [&](const auto& mesh) {
    const ml::Wells wells(mesh, {.centres = {{0.4, 0.6}}, .width = 0.05});
    auto solver = ml::lognormal_diffusion(wells, {.boundary = across<2>()})
                      .make({0, ml::detail::simd::width});
    const auto solve = [&](std::array<double, 2> contrasts, int lane) {
      ml::Lanes y(mesh.nodes(0), ml::detail::simd::width);
      for (Index i = 0; i < y.size(); ++i) {
        for (int k = 0; k < y.lanes(); ++k)
          y(i, k) = std::abs(mesh.point(0, i)[0] - 0.4) < 0.11
                        ? static_cast<float>(contrasts[k == 1])
                        : 0;
      }
      std::array<double, ml::detail::max_lanes> losses{};
      ml::ScaledLanes g;
      solver.solve_lanes(y, Vector::Ones(1), losses);
      solver.gradient_lanes(g);
      return std::tuple(losses[lane], g(0, lane), solver.in_double(lane));
    };
    constexpr double hard = 38;
    CHECK(solve({1, hard}, 0) == solve({1, 1}, 0));
    CHECK(solve({1, hard}, 1) == solve({hard, hard}, 2));
    CHECK(std::get<2>(solve({1, hard}, 1)));
    CHECK_FALSE(std::get<2>(solve({1, hard}, 0)));
  });
}

TEST_CASE("one field serves several controls and adjoints") {
  const auto check = [](const auto& controls, double contrast) {
    const auto& mesh = controls.mesh();
    const auto pde = ml::lognormal_diffusion(controls, {.target = 0.3, .boundary = across<2>()},
                                             {.tolerance = 1e-6});
    const Vector y = ml::nodal_values(mesh, 0, [=](ml::Point<2> x) {
      return std::sin(9 * x[1]) + (std::abs(x[0] - 0.4) < 0.11 ? contrast : 0);
    });
    const Vector first = Vector::LinSpaced(controls.size(0), 1, 2), second = 3 * first.reverse();
    auto fresh = pde.make({}), kept = pde.make({});
    Vector before, after, expected = first, found = first;
    CHECK_THROWS_AS(kept.solve_again(first), ml::InvalidInput);
    kept.solve(y, first);
    kept.state(before);
    // The state is affine in the control, so a functional's gradient predicts its change.
    const Vector weights = Vector::LinSpaced(y.size(), 0, 1e5);
    Vector response = first;
    kept.gradient_of(-weights.reverse(), response);
    kept.gradient_of(weights, response);
    kept.gradient(found);
    fresh.solve(y, first);
    fresh.gradient(expected);
    CHECK((found == expected));

    CHECK(kept.solve_again(second) == fresh.solve(y, second));
    kept.state(after);
    kept.gradient(found);
    fresh.gradient(expected);
    CHECK((found == expected));
    CHECK(kept.in_double() == (contrast > 0));
    CHECK(controls.dot(0, response, second - first) ==
          Approx(weights.dot(after - before)).epsilon(1e-3));
  };
  on_both<2>({.cells = 32}, [&](const auto& mesh) {
    for (const double contrast : {0, 38}) {
      CAPTURE(contrast);
      check(ml::Distributed(mesh), contrast);
      check(ml::Wells(mesh, {.centres = {{0.7, 0.6}, {0.2, 0.3}}, .width = 0.05}), contrast);
      check(ml::BoundaryControl(mesh, {.parts = {"right"}}), contrast);
    }
  });
}

TEST_CASE("a batch that recurs keeps its bits") {
  on_both<2>({.cells = 24}, [&](const auto& mesh) {
    const ml::Distributed controls(mesh);
    const ml::Multilevel estimator(ml::Problem(
        controls, ml::matern(mesh), ml::lognormal_diffusion(controls, {.target = 0.3}), {}));
    for (const double rate : {1, -20, 300}) {
      const ml::Iterate x{0, Vector::Constant(mesh.nodes(0), rate)};
      CHECK((estimator.estimate(x, {.counts = {19}, .recurs = true}).gradient ==
             estimator.estimate(x, {.counts = {19}}).gradient));
    }
  });
}

TEST_CASE("independent fields are uncorrelated, and coupled from level to level") {
  constexpr Index samples = 2000;
  const ml::Box<1> box({.cells = 16});
  const auto field = ml::matern(box, {.smoothness = 2, .length = 0.3});
  const auto both = ml::independent_fields(field, field);
  auto coarse = both.make({0}), fine = both.make({1});
  double between = 0, square = 0, apart = 0;
  Vector a, b;
  ml::Lanes lanes;
  for (Index sample = 0; sample < samples; ++sample) {
    coarse.draw(ml::Noise({.seed = 3}, sample), a);
    fine.draw(ml::Noise({.seed = 3}, sample), b);
    between += a[8] * a[17 + 8] / samples;
    square += a[17 + 8] * a[17 + 8] / samples;
    apart += std::pow(a[17 + 8] - b[33 + 16], 2) / samples;
  }
  CHECK(std::abs(between) < 4 / std::sqrt(samples));
  CHECK(square == Approx(1).margin(4 * std::sqrt(2.0 / samples)));
  CHECK(apart < 0.01);
  coarse.draw_lanes(ml::LaneNoise({.seed = 3}, samples - 2, ml::detail::simd::width), lanes);
  CHECK(lanes(17 + 8, 1) == Approx(a[17 + 8]).margin(1e-5));
}

}  // namespace equation_test
