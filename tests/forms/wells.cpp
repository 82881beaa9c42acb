// A form's state near wells, against closed forms.

#include <mlsgd/controls/wells.hpp>
#include <mlsgd/fields/matern.hpp>
#include <mlsgd/pde/diffusion.hpp>

#include "solved.hpp"

namespace wells_test {
namespace {

constexpr double pi = std::numbers::pi, radius = 1e-4;
constexpr double conformal_radius = 0.5393526;  // Of the unit square.
constexpr auto state = [](auto, auto u) { return u; };
const std::vector<double> distances{radius, 1e-3, 0.01, 0.05};

template <class M>
ml::Wells<M> central_well(const M& mesh, double own_radius = radius) {
  ml::Well<M::dimension> well{.name = "A", .radius = own_radius};
  well.at.fill(0.5);
  return {mesh, {well}, ml::Pumping::inject};
}

/// In the well, and at the other distances.
ml::form::Place around(int axes = 2) {
  std::vector<std::vector<double>> points;
  for (const double away : distances) {
    points.emplace_back(axes, 0.5);
    if (away > radius) points.back()[0] += 0.6 * away, points.back()[1] += 0.8 * away;
  }
  return ml::form::at_points(points);
}

template <class Form>
ml::Vector readings(const Form& form, int level, const ml::Vector& y, const ml::Vector& z) {
  ml::Vector values(form.outputs()[0].entries);
  Both(form, level).solve(y, z).precise.outputs(values);
  return values;
}

template <class M>
void check_thiem(const M& mesh) {
  const auto lumped = [](auto at, auto u, auto v, auto z) {
    return exp(at.y) * dot(grad(u), grad(v)) - 3 * nodal(z * v);
  };
  const auto negated = [](auto at, auto u, auto v, auto z) {
    return 3 * z * v - exp(at.y) * dot(grad(u), grad(v));
  };
  const auto with_skin = [](auto at, auto u, auto v, auto z) {
    const auto in_skin = square(at.x[0] - 0.5) + square(at.x[1] - 0.5) < 0.004 * 0.004;
    return exp(at.y + where(in_skin, -2, 0)) * dot(grad(u), grad(v)) - 3 * nodal(z * v);
  };
  for (int level = 0; level < 3; ++level) {
    const auto check = [&](const auto& equation, double skin, double share) {
      const ml::Vector found =
          readings(weak_form(central_well(mesh), equation).fix("").output("h", around(), state),
                   level, ml::Vector::Ones(mesh.nodes(level)), ml::Vector::Constant(1, 2));
      for (ml::Index k = 0; k < found.size(); ++k) {
        CAPTURE(level, k, skin);
        const double resistance = std::log(conformal_radius / distances[k]) +
                                  skin * std::max(std::log(0.004 / distances[k]), 0.0);
        CHECK(found[k] == Approx(6 / std::numbers::e / (2 * pi) * resistance).epsilon(share));
      }
    };
    check(lumped, 0, 0.01), check(negated, 0, 0.01), check(with_skin, std::exp(2) - 1, 0.02);
  }
}

}  // namespace

TEST_CASE("a form has Thiem's state near a well on every level, also within a skin") {
  check_thiem(ml::Box<2>({.cells = 9}));
  check_thiem(ml::Mesh<2>(shapes::rough_cube<2>(8)));
}

TEST_CASE("a form has the state of a point source in a cube") {
  constexpr double madelung = 1.7475646;
  const auto equation = [](auto, auto u, auto v, auto z) { return dot(grad(u), grad(v)) - z * v; };
  const auto form = weak_form(central_well(ml::Box<3>({.cells = 7})), equation);
  const ml::Vector found =
      readings(form.fix("").output("h", around(3), state), 0, {}, ml::Vector::Ones(1));
  for (ml::Index k = 0; k < found.size(); ++k)
    CHECK(found[k] == Approx((1 / distances[k] - madelung) / (4 * pi)).epsilon(0.02));
}

TEST_CASE("a form follows Theis while a well pumps, and after it stops") {
  constexpr double conductivity = 3, storage = 5, length = 1e-4;
  const auto equation = [](auto at, auto u, auto v, auto z) {
    return at.parameter(0) * dot(grad(u), grad(v)) + nodal((storage * dt(u) - z) * v);
  };
  const auto form = weak_form(central_well(ml::Box<2>({.cells = 9})), equation)
                        .fix("")
                        .initial(0.0)
                        .output("h", around(), state)
                        .in_time({{length, length}});
  const ml::Vector found =
      readings(form, 0, ml::Vector::Constant(1, conductivity), Eigen::Vector2d(1, 0));
  for (std::size_t k = 0; k < distances.size(); ++k) {
    const auto theis = [&](double time) {
      const double u = distances[k] * distances[k] * storage / (4 * conductivity * time);
      return -std::expint(-u) / (4 * pi * conductivity);
    };
    CHECK(found[k] == Approx(theis(length)).epsilon(0.01).margin(5e-4));
    CHECK(found[distances.size() + k] == Approx(theis(2 * length) - theis(length)).margin(1e-3));
  }
}

TEST_CASE("in a random field, level differences fall near a well as they do far from it",
          "[long]") {
  const double smoothness = GENERATE(0.5, 1.0, 2.0);
  const bool is_on_node = GENERATE(true, false);
  const ml::Box<2> box({.upper = is_on_node ? 1 : 1.07, .cells = 8});
  const auto field = ml::matern(box, {.variance = 0.5, .smoothness = smoothness, .length = 0.3});
  ml::DiffusionOptions<2> options;
  options.outputs.push_back({"h", ml::OutputKind::at, {{0.502, 0.5}, {0.8, 0.3}}});
  const auto pde = ml::lognormal_diffusion(central_well(box), options);
  const auto heads = [&](int level) {
    auto sampler = field.make({level});
    auto solver = pde.make({level});
    Eigen::ArrayXXd all(2, 100);
    ml::Vector y, values(2);
    for (ml::Index sample = 0; sample < all.cols(); ++sample) {
      sampler.draw(ml::Noise({.seed = 3}, sample), y);
      solver.solve(y, ml::Vector::Ones(1));
      solver.outputs(values);
      all.col(sample) = values;
    }
    return all;
  };
  const auto spread = [&](int level) -> Eigen::Array2d {
    return (heads(level) / heads(level - 1)).log().square().rowwise().mean().sqrt();
  };
  const Eigen::Array2d orders = (spread(1) / spread(4)).log() / std::log(8.0);
  CAPTURE(smoothness, is_on_node, orders[0], orders[1]);
  // The head in a well follows the field there, which a mesh knows only to its smoothness.
  CHECK(orders[0] > 0.7 * std::min(orders[1], smoothness));
}

TEST_CASE("a form refuses to read the state in a well without a radius") {
  const ml::Wells well = central_well(ml::Box<2>({.cells = 4}), 0);
  const auto equation = [](auto, auto u, auto v, auto z) { return dot(grad(u), grad(v)) - z * v; };
  CHECK_THROWS_WITH(weak_form(well, equation).fix("").output("h", around(), state).make({0}),
                    Catch::Contains("Give the well its radius"));
}

}  // namespace wells_test
