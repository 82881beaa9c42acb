#include <mlsgd/controls/boundary_control.hpp>
#include <mlsgd/controls/components.hpp>

#include "solved.hpp"

namespace {

/// Holds the gradients of the loss and of the outputs, in double and in lanes, to differences.
template <class Form, class Controls>
void check_gradients(const Form& form, const Controls& controls, ml::Index inputs, unsigned seed) {
  constexpr int level = 2, lane = ml::detail::simd::width - 1;
  constexpr double step = 1e-4;
  std::mt19937 random(seed);
  ml::Index entries = 0;
  for (const ml::Output& output : form.outputs()) entries += output.entries;
  const ml::Vector y = random_vector(random, inputs, 0.5), weights = random_vector(random, entries);
  const ml::Vector z = random_vector(random, controls.size(level), 0.5),
                   way = random_vector(random, z.size());
  Both both(form, level);
  const auto figures = [&](const ml::Vector& at) {
    ml::Vector outputs(entries);
    both.solve(y, at).precise.outputs(outputs);
    return Eigen::Vector2d(both.loss, outputs.dot(weights));
  };
  const Eigen::Vector2d slopes = (figures(z + step * way) - figures(z - step * way)) / (2 * step);
  const Eigen::Vector2d values = figures(z);
  CHECK(both.losses[lane] == Approx(values[0]).epsilon(3e-3));

  for (int k = 0; k < (entries > 0 ? 2 : 1); ++k) {
    ml::Vector g(z.size()), difference(z.size());
    ml::ScaledLanes in_lanes;
    const ml::Vector repeated =
        weights.transpose().replicate(ml::detail::simd::width, 1).reshaped();
    k == 0 ? both.precise.gradient(g) : both.precise.output_gradient(weights, g);
    k == 0 ? both.lanes.gradient_lanes(in_lanes)
           : both.lanes.output_gradient_lanes(
                 {repeated.data(), static_cast<std::size_t>(repeated.size())}, in_lanes);
    const double size = std::sqrt(controls.dot(level, g, g));
    REQUIRE(size > 0);
    CHECK(controls.dot(level, g, way) == Approx(slopes[k]).epsilon(1e-5).margin(1e-7 * size));
    for (ml::Index i = 0; i < g.size(); ++i) difference[i] = in_lanes(i, lane) - g[i];
    CHECK(std::sqrt(controls.dot(level, difference, difference)) < 5e-3 * size);
  }
}

using Value = ml::form::Scalar<2>;

/// A smooth and bounded expression of these values, from all functions.
Value random_expression(std::mt19937& random, const std::vector<Value>& values, int depth) {
  if (depth == 0) return values[random() % values.size()];
  const Value a = random_expression(random, values, depth - 1),
              b = random_expression(random, values, depth - 1);
  const std::array<Value, 12> choices{
      sin(a + b),
      cos(a) * b,
      tanh(a - b),
      atan(a * b),
      erf(a) / (2 + b * b),
      log(1 + exp(a - b * b)),
      sqrt(1 + a * a) - b,
      pow(1 + a * a, tanh(b)),
      pow(2 + sin(a), -2) * b,
      nodal(a) + b / 2,
      centred(a * b),
      where(values[0] < 0.4, a, max(b, -9)) + min(abs(a + 50), 60) / 100};
  return choices[random() % choices.size()];
}

}  // namespace

TEST_CASE("random nonlinear systems have the gradients of their losses and outputs") {
  const ml::Mesh<2> mesh = shapes::rough_cube<2>(6);
  const ml::Distributed controls(mesh);
  for (unsigned seed = 0; seed < 8; ++seed) {
    CAPTURE(seed);
    std::mt19937 random(seed);
    const auto any = [&](auto at, auto u, auto z, bool coupled = true) {
      const auto [a, b] = u;
      return random_expression(
          random,
          {at.x[0], at.y, at.field(1), at.parameter(0), z, a, tanh(grad(a)[1]), coupled ? b : a},
          2);
    };
    const auto figure = [&](auto at, auto u, auto z) { return any(at, u, z) + std::get<1>(u); };
    const auto form = ml::weak_form<1, 1>(controls,
                                          [&](auto at, auto u, auto v, auto z) {
                                            const auto [a, b] = u;
                                            const auto [p, q] = v;
                                            return (4 + tanh(any(at, u, z, seed % 2 == 0))) *
                                                       dot(grad(a), grad(p)) -
                                                   (4 + z + at.field(1) * at.parameter(0)) * p +
                                                   dot(4 * grad(b) + grad(a), grad(q)) +
                                                   (b + any(at, u, z)) * q;
                                          })
                          .fix("left", 0.0, 0)
                          .fix("top", 0.5, 1)
                          .term(ml::form::on("right"),
                                [&](auto at, auto u, auto v, auto z) {
                                  return tanh(any(at, u, z)) * std::get<1>(v);
                                })
                          .loss(figure)
                          .output("inside", figure)
                          .output("edge", ml::form::on("bottom"), figure)
                          .output("points", ml::form::at_points({{0.3, 0.3}, {1, 0.2}}), figure);
    check_gradients(form, controls, 2 * mesh.nodes(2) + 1, seed);
  }
}

TEST_CASE("each kind of control gets its gradient in its own inner product") {
  const ml::Box<2> box({.cells = {6, 5}});
  const auto loss = [](auto, auto u) { return square(u - 1); };
  const auto heated = [](auto at, auto u, auto v, auto z) {
    return exp(at.y) * dot(grad(u), grad(v)) - z * v;
  };
  const ml::Distributed part(box, {.region = [](ml::Point<2> x) { return x[0] > 0.55; }});
  check_gradients(weak_form(part, heated).fix().loss(loss), part, box.nodes(2), 1);

  const ml::Mesh<2> mesh = shapes::rough_cube<2>(5);
  const ml::Wells wells(mesh, {{"a", {0.3, 0.4}}, {"b", {0.7, 0.5}}}, ml::Pumping::extract);
  check_gradients(weak_form(wells, heated).fix().loss(loss), wells, mesh.nodes(2), 2);

  const ml::BoundaryControl side(box, {.parts = {"right"}});
  const auto robin = [](auto, auto u, auto v, auto z) { return (1 + z) * (u - 2) * v; };
  const auto conduction = [](auto, auto u, auto v, auto) { return dot(grad(u), grad(v)); };
  check_gradients(
      weak_form(side, conduction).term(ml::form::on("right"), robin).fix("left").loss(loss), side,
      0, 3);

  const ml::Euclidean numbers(2);
  const auto tuned = [](auto, auto u, auto v, auto z) {
    return exp(z[0]) * dot(grad(u), grad(v)) + (z[1] * grad(u)[0] - 1) * v;
  };
  check_gradients(weak_form(box, numbers, tuned).fix().loss(loss), numbers, 0, 4);

  const auto wind = ml::components<2>(ml::Distributed(box));
  const auto blown = [](auto, auto u, auto v, auto z) {
    return dot(grad(u), grad(v)) + (dot(z, grad(u)) - 5) * v;
  };
  check_gradients(weak_form(wind, blown).fix("left").loss(loss), wind, 0, 5);

  const ml::Distributed density(box);
  const auto designed = [](auto, auto u, auto v, auto z) {
    return pow(1 + filtered(z, 0.2), 3) * dot(grad(u), grad(v)) - v;
  };
  const auto amount = [](auto, auto, auto z) { return square(filtered(z, 0.2)); };
  check_gradients(weak_form(density, designed).fix("top").loss(loss).output("amount", amount),
                  density, 0, 6);
}

TEST_CASE("a part of a few microns has its gradient in SI units") {
  const ml::Distributed load(ml::Box<3>({.upper = 1e-6, .cells = 2}));
  const auto form = weak_form(load, [](auto, auto u, auto v, auto z) {
    return 1e11 * dot(grad(u), grad(v)) - 1e12 * (1 + z) * v;
  });
  const auto squared = [](auto, auto u) { return u * u; };
  check_gradients(form.fix("left").loss(squared).output("squared", squared), load, 0, 7);
}

TEST_CASE("a well keeps its rate, and an output is affine just where it is") {
  const ml::Wells wells(ml::Box<2>({.cells = 4}), {{"a", {0.3, 0.4}}}, ml::Pumping::extract, 0.001);
  const auto linear = [](auto at, auto u, auto v, auto z) {
    return dot(grad(u), grad(v)) + (u - z * exp(at.x[0] * 0)) * v;
  };
  const auto total = [](auto, auto u) { return u; };
  const auto form = weak_form(wells, linear)
                        .loss(total)
                        .output("total", total)
                        .output("squared", [](auto, auto u) { return u * u; });
  CHECK(Both(form, 1).solve({}, ml::Vector::Constant(1, 3)).loss == Approx(-3));
  CHECK((form.outputs()[0].affine && !form.outputs()[1].affine));
  CHECK(!form.term({}, [](auto, auto u, auto v, auto z) { return z * u * v; }).outputs()[0].affine);
}
