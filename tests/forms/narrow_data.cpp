#include <mlsgd/io/formula.hpp>

#include "forms/solved.hpp"

namespace narrow_data_tests {

using std::numbers::pi;
constexpr double radius = 0.003;

constexpr auto laplace = [](auto, auto u, auto v, auto) { return dot(grad(u), grad(v)); };

/// A form whose state is x.
template <class Mesh>
auto ramp(const Mesh& mesh) {
  return ml::weak_form(ml::Distributed(mesh), laplace).fix("", [](ml::Point<Mesh::dimension> x) {
    return x[0];
  });
}

TEST_CASE("a narrow source in a form acts where it lies, on every level") {
  // By reciprocity, ∫ 2π² sin(πx) sin(πy) u is that product of sines at the source.
  const auto moment = [](auto at, auto u) {
    return 2 * pi * pi * sin(pi * at.x[0]) * sin(pi * at.x[1]) * u;
  };
  const auto check = [&](const auto& inside) {
    const auto form = ml::weak_form(ml::Distributed(ml::Box<2>({.cells = 8})),
                                    [&](auto at, auto u, auto v, auto z) {
                                      return dot(grad(u), grad(v)) -
                                             (z + inside(at) / (pi * radius * radius)) * v;
                                    })
                          .fix()
                          .loss(moment);
    for (const int level : {1, 2})
      CHECK(loss_of(form, level) ==
            Approx(std::sin(0.21 * pi) * std::sin(0.67 * pi)).epsilon(0.02 / (level * level)));
  };
  check([](auto at) { return square(at.x[0] - 0.21) + square(at.x[1] - 0.67) < radius * radius; });
  check([](auto at) { return at(ml::formula<2>("hypot(x - 0.21, y - 0.67) < 0.003")); });
}

TEST_CASE("narrow weights, zones and targets of a loss keep their integrals") {
  const auto form = ramp(ml::Box<2>({.cells = 4}));
  const auto in_strip = [](auto at) { return abs(at.x[0] - 0.3) < radius; };
  CHECK(loss_of(form.loss([&](auto at, auto u) { return in_strip(at) * u; }), 0) ==
        Approx(0.6 * radius).epsilon(0.01));
  // The logarithm is no number in most cells.
  CHECK(loss_of(form.loss([&](auto at, auto u) { return where(in_strip(at), log(0.6 - u), 0); }),
                2) == Approx(2 * radius * std::log(0.3)).epsilon(0.02));
  CHECK(loss_of(form.loss([&](auto at, auto u) { return square(u - 100 * in_strip(at)); }), 0) ==
        Approx(1.0 / 3 + 2 * radius * (1e4 - 60)).epsilon(0.01));
  CHECK(loss_of(form.loss(ml::form::on("top"), [&](auto at, auto u) { return in_strip(at) * u; }),
                0) == Approx(0.6 * radius).epsilon(0.01));
  const auto plain = [](ml::Point<1> x) { return std::abs(x[0] - 0.3) < radius; };
  CHECK(loss_of(ramp(ml::Box<1>({.cells = 4})).loss([&](auto at, auto u) { return at(plain) * u; }),
                0) == Approx(0.6 * radius).epsilon(0.01));
  const auto ball = [](auto at, auto u) {
    return (norm(at.x - ml::form::vec(0.3, 0.6, 0.2)) < 0.01) * u;
  };
  CHECK(loss_of(ramp(ml::Box<3>({.cells = 2})).loss(ball), 0) == Approx(0.4e-6 * pi).epsilon(0.02));
}

TEST_CASE("a thin wall in a form keeps its resistance, also in the flux that a loss sees") {
  constexpr double width = 0.004, contrast = 1e-3, resistance = 1 - width + width / contrast;
  const double angle = GENERATE(10.0, 35.0) * pi / 180;
  const auto across = [=](const auto& x) {
    return std::cos(angle) * (x[0] - 0.52) + std::sin(angle) * (x[1] - 0.5);
  };
  // The flux is 1, normal to the wall.
  const auto exact = [=](ml::Point<2> x) {
    return across(x) + (resistance - 1) * std::clamp(across(x) / width + 0.5, 0.0, 1.0);
  };
  const auto check = [&](const auto& conductivity, double y = 0) {
    const double share = y == 0 ? 0.03 : 0.08;  // Away from y = 0, two media get a tangent.
    const auto k = [&](auto at) { return conductivity(abs(across(at.x)) < width / 2, at); };
    const auto form = ml::weak_form(ml::Distributed(ml::Box<2>({.cells = 8})), [&](auto at, auto u,
                                                                                   auto v, auto) {
                        return dot(k(at) * grad(u), grad(v));
                      }).fix("", exact);
    const auto loss = [&](const auto& integrand) {
      Both both(form.loss(integrand), 2);
      both.solve(ml::Vector::Constant(form.nodes(2), y), ml::Vector::Zero(form.nodes(2)));
      CHECK(both.losses[0] == Approx(both.loss).epsilon(2e-3));
      return both.loss;
    };
    CHECK(loss([&](auto at, auto u) { return k(at) * dot(grad(u), grad(u)); }) ==
          Approx(1 + (resistance - 1) / std::cos(angle)).epsilon(share));
    CHECK(loss([&](auto at, auto u) { return k(at) * grad(u)[0]; }) ==
          Approx(std::cos(angle)).epsilon(share));
  };
  CAPTURE(angle);
  check([&](auto wall, auto at) { return exp(at.y + std::log(contrast) * wall); });
  check([&](auto wall, auto at) { return -where(wall, -contrast, -1) * exp(at.y); });
  check([&](auto wall, auto at) { return where(wall, contrast, exp(at.y - 1.5)); }, 1.5);
  check([&](auto wall, auto at) { return where(!wall, 1, contrast * exp(at.y + 1)); }, -1);
}

}  // namespace narrow_data_tests
