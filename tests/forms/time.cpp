#include <mlsgd/controls/boundary_control.hpp>
#include <mlsgd/controls/wells.hpp>
#include <mlsgd/pde/varying_diffusion.hpp>

#include "solved.hpp"

namespace time_tests {

constexpr double pi = std::numbers::pi;
constexpr int lanes = ml::detail::simd::width;

/// The loss and the outputs in double, after lanes have been seen to give the same with their
/// gradients, and those to be the derivatives. `weights` are one period's.
template <class Factory>
void check_adjoint(const Factory& in_lanes, const Factory& precise, const Factory& forgetful,
                   const ml::Timeline& time, std::span<const double> weights, ml::Index inputs,
                   int level) {
  std::mt19937 random(3);
  const ml::Index size = std::ssize(weights);
  const ml::Vector y = random_vector(random, inputs, 0.5),
                   z = random_vector(random, size * time.count());
  ml::Vector way = random_vector(random, z.size()), metric(z.size());
  for (ml::Index k = 0; k < z.size(); ++k) {
    metric[k] = weights[k % size] * (time.is_steady() ? 1 : time.periods[k / size]);
    if (metric[k] == 0) way[k] = 0;
  }
  ml::Index entries = 0;
  for (const ml::Output& output : precise.outputs()) entries += output.entries;
  const ml::Vector pulls = random_vector(random, entries);

  auto solver = precise.make({level}), other = forgetful.make({level});
  ml::Vector values(entries), by_loss(z.size()), by_outputs(z.size()), again(z.size());
  const auto figures = [&](double step) {
    const double loss = solver.solve(y, z + step * way);
    solver.outputs(values);
    return std::array{loss, values.dot(pulls)};
  };
  const auto above = figures(1e-4), below = figures(-1e-4), at = figures(0);
  solver.gradient(by_loss), solver.output_gradient(pulls, by_outputs);
  CHECK(by_loss.cwiseProduct(metric).dot(way) ==
        Approx((above[0] - below[0]) / 2e-4).epsilon(2e-5));
  CHECK(by_outputs.cwiseProduct(metric).dot(way) ==
        Approx((above[1] - below[1]) / 2e-4).epsilon(2e-5));
  if constexpr (requires { solver.output_slopes(way, values); }) {
    ml::Vector slopes(entries);
    solver.output_slopes(way, slopes);
    CHECK(slopes.dot(pulls) == Approx((above[1] - below[1]) / 2e-4).epsilon(2e-5));
  }
  for (int turn = 0; turn < 2; ++turn) {
    CHECK(other.solve(y, z) == at[0]);
    other.gradient(again);
    CHECK(again == by_loss);
  }

  auto fast = in_lanes.make({level, lanes});
  ml::Lanes input(inputs, lanes);
  for (ml::Index k = 0; k < inputs * lanes; ++k)
    input.data()[k] = static_cast<float>(y[k / lanes] * (k % lanes == 1 ? 1 : 0.5));
  std::vector<double> losses(lanes), all(entries * lanes);
  ml::ScaledLanes g;
  const auto distance = [&](const ml::Vector& right) {
    for (ml::Index k = 0; k < z.size(); ++k) again[k] = g(k, 1) - right[k];
    return again.norm() / right.norm();
  };
  fast.solve_lanes(input, z, losses);
  fast.outputs_lanes(all);
  CHECK(losses[1] == Approx(at[0]).epsilon(2e-3));
  for (ml::Index k = 0; k < entries * lanes; ++k) {
    if (k % lanes == 1)
      CHECK(all[k] == Approx(values[k / lanes]).margin(2e-3 * values.cwiseAbs().maxCoeff()));
    all[k] = pulls[k / lanes];
  }
  fast.gradient_lanes(g);
  CHECK(distance(by_loss) < 3e-3);
  fast.output_gradient_lanes(all, g);
  CHECK(distance(by_outputs) < 3e-3);
}

ml::DiffusionOptions<2> all_varying() {
  using Term = ml::VaryingTerm<2>;
  const auto wave = [](const ml::Moment& at) {
    return 1.5 + at.parameters[0] * std::sin(at.time + 1);
  };
  const ml::Function<2> ramp = ml::Function<2>([](ml::Point<2> x) { return 1 + x[1]; }).smooth();
  const ml::Function<2> product = ml::varying<2>({Term{wave, ramp}});
  const ml::Function<2> tangled = ml::varying<2>([](ml::Point<2> x, const ml::Moment& at) {
    return 2 + std::sin(x[0] * at.parameters[1] + at.time);
  });
  using Kind = ml::OutputKind;
  return {.target = product,
          .weight = ramp,
          .source = tangled,
          .reaction = product,
          .boundary = {{"left", {ml::Condition::value, product}},
                       {"right", {ml::Condition::transfer, tangled, product}},
                       {"default", {ml::Condition::flux, 0.3}}},
          .mean = ml::varying<2>({Term{[](const ml::Moment& at) { return at.parameters[1]; }, ramp,
                                       ml::Varies::with_parameters}}),
          .outputs = {{"points", Kind::at, {{0.4, 0.5}, {0.8, 0.3}}},
                      ml::StateOutput<2>{.name = "held", .kind = Kind::flow, .part = "left"},
                      ml::StateOutput<2>{
                          .name = "lost", .kind = Kind::flow, .part = "right", .change = true},
                      ml::StateOutput<2>{.name = "peak", .kind = Kind::max, .change = true}},
          .storage = tangled};
}

template <class Controls>
void check_diffusion(const Controls& controls, const ml::Timeline& time, int level) {
  const ml::DiffusionOptions<2> equation = all_varying();
  const auto with = [&](double tolerance, double kept_bytes) {
    ml::VaryingOptions<2> options{{{"a"}, {"b"}}, time, {}, false, {.tolerance = tolerance}};
    options.time.kept_bytes = kept_bytes;
    return ml::varying_diffusion(controls, equation, options);
  };
  check_adjoint(with(1e-4, 0), with(1e-13, 1e9), with(1e-13, 0), time, controls.weights(level),
                controls.mesh().nodes(level) + 2, level);
}

TEST_CASE("the bundled equation's adjoint is exact, in time and with parameters") {
  const ml::Timeline time = GENERATE(ml::Timeline{}, ml::Timeline{{0.2, 0.05, 0.3}, 2});
  const ml::Box<2> box({.cells = 5});
  check_diffusion(
      ml::Wells(box, {{"a", {0.4, 0.5}, -9, 9, 0, 0.01}, {"b", {0.05, 0.7}}}, ml::Pumping::extract),
      time, 1);
  check_diffusion(ml::Distributed(shapes::rough_cube<2>(3)), time, 1);
  check_diffusion(ml::BoundaryControl(box, {{"left"}, ml::Condition::value}), time, 0);
}

TEST_CASE("a form's adjoint is exact near wells, also where the state changes the conductivity") {
  ml::Timeline time = GENERATE(ml::Timeline{}, ml::Timeline{{2e-3, 5e-4, 3e-3}, 2});
  const ml::Box<2> box({.cells = 5});
  const ml::Wells wells(box, {{"a", {0.4, 0.5}, -9, 9, 0, 0.01}, {"b", {0.05, 0.7}}},
                        ml::Pumping::extract);
  const auto equation = [&](auto at, auto u, auto v, auto z) {
    return exp(at.y) * (1 + u * u) * dot(grad(u), grad(v)) +
           ((time.is_steady() ? u : dt(u)) - z) * v;
  };
  const auto form =
      ml::weak_form(wells, equation)
          .fix("left")
          .loss(ml::form::at_points({{0.41, 0.52}}), [](auto, auto u) { return u * u; })
          .output("h", ml::form::at_points({{0.4, 0.5}, {0.06, 0.7}}),
                  [](auto, auto u) { return sin(u); });
  const auto precise = form.in_time(time).with_options({.tolerance = 1e-12});
  time.kept_bytes = 0;
  check_adjoint(form.in_time(time), precise, precise.in_time(time), time, wells.weights(1),
                box.nodes(1), 1);
}

TEST_CASE("a nonlinear form's adjoint is exact in time") {
  const ml::Box<2> box({.cells = 4});
  const ml::Distributed controls(box);
  ml::Timeline time{{0.1, 0.3}, 2};
  // A steady unknown feeds a transient one, whose storage depends on it.
  const auto equation = [](auto at, auto unknowns, auto tests, auto z) {
    const auto [p, c] = unknowns;
    const auto [q, w] = tests;
    return exp(at.y) * dot(grad(p), grad(q)) - z * q + dt(c + c * c * c + p * c) * w +
           dot(grad(c), grad(w)) + (dot(grad(p), grad(c)) - sin(9 * at.t)) * w;
  };
  const auto form =
      ml::weak_form<1, 1>(controls, equation)
          .fix("", 0.0, 0)
          .fix_in_time(
              "left", [](ml::Point<2> x, double t) { return t * x[1]; }, 1)
          .loss([](auto at, auto u) { return pow(std::get<1>(u) + std::get<0>(u) - at.t, 2); })
          .output("rate", [](auto, auto u) { return dt(std::get<1>(u)); });
  const auto precise = form.in_time(time).with_options({.tolerance = 1e-12});
  time.kept_bytes = 0;
  check_adjoint(form.in_time(time), precise, precise.in_time(time), time, controls.weights(1),
                box.nodes(1), 1);
  CHECK_THROWS_WITH(form.outputs(), Catch::Contains("in_time"));
}

TEST_CASE("time is of second order, in forms and in the bundled equation") {
  // u = cos(3t) cos(πx) + tx, so the boundary values move too.
  const ml::Box<1> box({.cells = 4});
  const ml::Distributed controls(box);
  const ml::Timeline time{{0.4, 0.6}, 2};
  const auto exact = [](ml::Point<1> x, double t) {
    return std::cos(3 * t) * std::cos(pi * x[0]) + t * x[0];
  };
  const auto source = [](auto x, auto t) {
    using std::cos, std::sin;
    return (pi * pi * cos(3 * t) - 6 * sin(3 * t)) * cos(pi * x) + 2 * x;
  };
  const ml::Function<1> start = [&](ml::Point<1> x) { return exact(x, 0); };
  const auto form =
      ml::weak_form(controls,
                    [&](auto at, auto u, auto v, auto) {
                      return (2 * dt(u) - source(at.x[0], at.t)) * v + dot(grad(u), grad(v));
                    })
          .fix_in_time("", exact)
          .initial(start)
          .in_time(time)
          .loss([](auto at, auto u) {
            return pow(u - cos(3 * at.t) * cos(pi * at.x[0]) - at.t * at.x[0], 2);
          });
  const auto moving = [](auto function) {
    return ml::varying<1>(
        [=](ml::Point<1> x, const ml::Moment& at) { return function(x, at.time); },
        ml::Varies::in_time);
  };
  const auto bundled = ml::varying_diffusion(
      controls,
      {.target = moving(exact),
       .source = moving([&](ml::Point<1> x, double t) { return source(x[0], t); }),
       .boundary = {{"default", {ml::Condition::value, moving(exact)}}},
       .storage = 2.0},
      {.time = time, .initial = start});
  const auto order_of = [&](const auto& factory) {
    const auto squared_error = [&](int level) {
      return factory.make({level}).solve(ml::Vector::Zero(box.nodes(level)),
                                         ml::Vector::Zero(2 * box.nodes(level)));
    };
    return std::log2(squared_error(3) / squared_error(4)) / 2;
  };
  CHECK(order_of(form) == Approx(2).margin(0.1));
  CHECK(order_of(bundled) == Approx(2).margin(0.1));
}

TEST_CASE("one long step damps a sudden start, and flows balance what is stored") {
  const ml::Box<1> box({.cells = 64});
  const ml::Wells wells(box, {{"w", {0.5}}}, ml::Pumping::inject);
  const auto outputs_after = [&](const ml::Timeline& time) {
    using Kind = ml::OutputKind;
    auto solver =
        ml::varying_diffusion(
            wells,
            {.weight = 0.0,
             .outputs = {{"middle", Kind::at, {{0.5}}},
                         {"stored", Kind::average},
                         ml::StateOutput<1>{.name = "out", .kind = Kind::flow, .part = "left"}}},
            {.time = time})
            .make({0});
    solver.solve(ml::Vector::Zero(65), ml::Vector::Ones(time.count()));
    ml::Vector values(3 * time.count());
    solver.outputs(values);
    return values;
  };
  // The trapezoidal rule would swing between 0 and twice the steady 1/4.
  CHECK(outputs_after({{100}, 1})[0] == Approx(0.25).epsilon(0.005));
  const ml::Vector seen = outputs_after({{0.099, 0.001, 0.001}, 40});
  CHECK((seen[5] - seen[3]) / 0.002 + 2 * seen[7] == Approx(1).epsilon(1e-4));
}

TEST_CASE("chosen steps end near each mode's value, and hardly overshoot") {
  const ml::Distributed controls(ml::Box<1>({.cells = 2}));
  for (const double rate : {0.1, 1.0, 3.0, 10.0, 30.0, 55.0, 100.0, 1e3, 1e5}) {
    CAPTURE(rate);
    auto form = ml::weak_form(controls, [=](auto, auto u, auto v,
                                            auto z) { return (dt(u) + rate * (u - z)) * v; })
                    .in_time({{1, 1}})
                    .initial(0.0)
                    .output("u", [](auto, auto u) { return u; });
    form.adapt_to({{"u"}});
    ml::Vector z(6), values(2 + form.outputs()[0].at_moments());
    z << 0, 0, 0, 1, 1, 1;
    auto solver = form.make({0});
    solver.solve(ml::Vector(), z);
    solver.outputs(values);
    CHECK(values[1] == Approx(1 - std::exp(-rate)).margin(0.005));
    CHECK(values.maxCoeff() < 1.02);

    // The outputs are linear, so their gradient gives them back.
    const ml::Vector weights = ml::Vector::LinSpaced(values.size(), 1, 2);
    ml::Vector gradient(6);
    solver.output_gradient(weights, gradient);
    CHECK(controls.dot(0, gradient.tail(3), z.tail(3)) ==
          Approx(weights.dot(values)).epsilon(1e-5));
  }
}

TEST_CASE("an equation that oscillates gets the steps that it needs") {
  constexpr double frequency = 20;
  const auto form =
      ml::weak_form<1, 1>(ml::Distributed(ml::Box<1>({.cells = 2})),
                          [=](auto, auto u, auto v, auto) {
                            const auto [x, p] = u;
                            const auto [a, b] = v;
                            return (dt(x) - frequency * p) * a + (dt(p) + frequency * x) * b;
                          })
          .in_time({{1}})
          .initial(1.0, 0)
          .initial(0.0, 1)
          .output("x", [](auto, auto u) { return std::get<0>(u); });
  auto solver = form.make({0});
  ml::Vector value(1);
  solver.solve(ml::Vector(), ml::Vector::Zero(3));
  solver.outputs(value);
  CHECK(value[0] == Approx(std::cos(frequency)).margin(0.015));
}

TEST_CASE("the share that steps miss is that of their rule") {
  const auto share_of = [](double (*data)(double), int level) {
    const std::array bounds{0.0, 1.0};
    return ml::detail::stepping::TimeSurvey({data}, bounds).missed_share(bounds, 1 << level);
  };
  CHECK(share_of([](double t) { return 30 + t; }, 0) < 1e-8);
  // One step takes (1 − γ) γ² + γ = √2/4 for ∫t², and ∫|t² − 1/3| is 4/(9√3).
  const double one_step = (std::numbers::sqrt2 / 4 - 1.0 / 3) * 9 * std::numbers::sqrt3 / 4;
  for (const int level : {0, 2}) {
    CHECK(share_of([](double t) { return 30 + t * t; }, level) ==
          Approx(one_step / (1 << 2 * level)).epsilon(1e-3));
  }
}

TEST_CASE("a pulse between the stages gets a warning, until steps or periods follow it") {
  const ml::Distributed controls(ml::Box<1>({.cells = 4}));
  const auto pulse = [](auto t) { return 30 + 1.0 * (t > 0.45) * (t < 0.46); };
  const auto in_place = [&](ml::Point<1> x, double t) { return x[0] * pulse(t); };
  const auto warnings = [&](const ml::Timeline& time, int level) {
    const auto factor =
        ml::varying<1>({{[&](const ml::Moment& at) { return pulse(at.time); }}}, "f");
    const auto whole =
        ml::varying<1>([&](ml::Point<1> x, const ml::Moment& at) { return in_place(x, at.time); });
    const auto bundled =
        ml::varying_diffusion(controls, {.target = whole, .source = factor}, {.time = time});
    const auto heat = [](auto at, auto u, auto v, auto) {
      return dt(u) * v + dot(grad(u), grad(v)) - v * at.x[0] * (at.t > 0.45) * (at.t < 0.46);
    };
    const auto form = ml::weak_form(controls, heat)
                          .in_time(time)
                          .fix_in_time("right", in_place)
                          .loss([&](auto at, auto u) { return square(u - pulse(at.t)); });
    bundled.prepare(level, {});
    std::vector<std::string> all = bundled.warnings(level);
    for (const std::string& warning : form.warnings(level)) all.push_back(warning);
    for (std::string& warning : all) warning.resize(warning.find(" changes faster"));
    return all;
  };
  const std::vector<std::string> each = {"a function", "f", "The weak form", "The loss",
                                         "The value on right"};
  CHECK(warnings({{1}, 1}, 2) == each);
  CHECK(warnings({{1}, 25}, 2).empty());
  CHECK(warnings({{0.45, 0.01, 0.54}, 1}, 0).empty());
  CHECK(warnings({{1}}, 0).empty());
}

}  // namespace time_tests
