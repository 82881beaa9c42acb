#include <Eigen/LU>

#include "solved.hpp"

namespace {

using ml::form::at_points;
using ml::form::on;
using std::numbers::pi;

/// u = exp(x) cos(2y) solves -Δu + (3, 1) · ∇u = f, with a value, a flux and a Robin condition.
template <class M>
auto drifting(const M& mesh) {
  const auto exact = [](auto x) { return exp(x[0]) * cos(2 * x[1]); };
  const auto sideways = [](auto x) { return -2 * exp(x[0]) * sin(2 * x[1]); };
  return weak_form(ml::Distributed(mesh),
                   [=](auto at, auto u, auto v, auto) {
                     return dot(grad(u), grad(v)) +
                            (3 * grad(u)[0] + grad(u)[1] - 6 * exact(at.x) - sideways(at.x)) * v;
                   })
      .fix("left", exact)
      .term(on("top"), [=](auto at, auto, auto v, auto) { return -sideways(at.x) * v; })
      .term(on("right"),
            [=](auto at, auto u, auto v, auto) { return (2 * u - 3 * exact(at.x)) * v; })
      .loss([=](auto at, auto u) { return square(u - exact(at.x)); });
}

/// The displacement (y² z, z² x, x² y) has no divergence.
template <class M>
auto twisted(const M& mesh) {
  const auto exact = [](auto x, int c) { return x[(c + 1) % 3] * x[(c + 1) % 3] * x[(c + 2) % 3]; };
  auto form = ml::weak_form<3>(ml::Distributed(mesh), [](auto at, auto u, auto v, auto) {
    return 2 * inner(sym(grad(u)), sym(grad(v))) + 3 * div(u) * div(v) +
           2 * dot(vec(at.x[2], at.x[0], at.x[1]), v);
  });
  for (int c = 0; c < 3; ++c) {
    form = form.fix(
                   "", [=](ml::Point<3> x) { return exact(x, c); }, c)
               .loss([=](auto at, auto u) { return square(u[c] - exact(at.x, c)); });
  }
  return form;
}

}  // namespace

TEST_CASE("advection with three kinds of boundary converges at second order") {
  CHECK(order_of(drifting(ml::Box<2>({.cells = 8})), 3) == Approx(2).margin(0.05));
  CHECK(order_of(drifting(shapes::rough_cube<2>(6)), 3) == Approx(2).margin(0.05));
  CHECK(order_of(drifting(ml::Box<3>({.cells = 4})), 2) == Approx(2).margin(0.15));
}

TEST_CASE("elasticity in 3D converges at second order") {
  CHECK(order_of(twisted(ml::Box<3>({.cells = 3})), 2) == Approx(2).margin(0.1));
  CHECK(order_of(twisted(shapes::rough_cube<3>(3)), 2) == Approx(2).margin(0.2));
}

TEST_CASE("Bratu's problem has its closed form below the critical load, and fails above it") {
  const auto bratu = [](double load) {
    return weak_form(ml::Distributed(ml::Box<1>({.cells = 64})),
                     [=](auto, auto u, auto v, auto) {
                       return dot(grad(u), grad(v)) - load * exp(u) * v;
                     })
        .fix()
        .loss(at_points({{0.5}}), [](auto, auto u) { return u; });
  };
  const double theta = 4;
  CHECK(loss_of(bratu(theta * theta / 2 / std::pow(std::cosh(theta / 4), 2)), 4) ==
        Approx(2 * std::log(std::cosh(theta / 4))).epsilon(1e-4));
  CHECK_THROWS_WITH(loss_of(bratu(3.6), 0), mentions("Newton's method"));
  CHECK_THROWS_AS(loss_of(bratu(3.6), 0), ml::SolveFailed);
}

TEST_CASE("damping finds a state that full Newton steps overshoot") {
  const auto form =
      weak_form(ml::Distributed(ml::Box<2>({.cells = 24})), [](auto at, auto u, auto v, auto) {
        return 1e-6 * dot(grad(u), grad(v)) + nodal(atan(u - 20 - at.x[0]) * v);
      });
  CHECK(loss_of(form.loss([](auto, auto u) { return u; }), 1) == Approx(20.5).epsilon(1e-6));
}

TEST_CASE("the p-Laplacian needs a first guess, and says so") {
  const auto form = weak_form(ml::Distributed(ml::Box<1>({.cells = 256})),
                              [](auto, auto u, auto v, auto) {
                                return norm(grad(u)) * dot(grad(u), grad(v)) - v;
                              })
                        .fix("left")
                        .loss(on("right"), [](auto, auto u) { return u; });
  CHECK_THROWS_WITH(loss_of(form, 0), mentions("`start`"));
  CHECK(loss_of(form.start([](ml::Point<1> x) { return x[0]; }), 2) ==
        Approx(2.0 / 3).epsilon(1e-5));
}

TEST_CASE("streamline upwinding carries a profile without wiggles at a Péclet number of 1e6") {
  const auto profile = [](auto x) { return sin(pi * (x[1] - x[0] / 2)); };
  const auto form = weak_form(ml::Distributed(ml::Box<2>({.cells = 8})),
                              [](auto at, auto u, auto v, auto) {
                                const auto wind = vec(-1 + 0 * u, -0.5);
                                return 1e-6 * dot(grad(u), grad(v)) +
                                       dot(wind, grad(u)) *
                                           (v + upwind_time(wind, 1e-6, at.h) * dot(wind, grad(v)));
                              })
                        .fix("right", profile)
                        .fix("top", profile)
                        .fix("left", 5.0)
                        .loss([=](auto at, auto u) {
                          return (at.x[0] > 0.25 && at.x[1] > 0) * square(u - profile(at.x));
                        });
  CHECK(std::sqrt(loss_of(form, 3)) < 1e-3);
}

TEST_CASE("stabilised Stokes flow in a channel is Poiseuille's") {
  const auto form =
      ml::weak_form<2, 1>(ml::Distributed(ml::Box<2>({.cells = 8})),
                          [](auto at, auto state, auto test, auto) {
                            const auto [u, p] = state;
                            const auto [v, q] = test;
                            return inner(grad(u), grad(v)) - p * div(v) + q * div(u) +
                                   square(at.h) / 24 * dot(grad(p), grad(q));
                          })
          .fix("top", 0.0, {0, 1})
          .fix("bottom", 0.0, {0, 1})
          .fix("", 0.0, 1)
          .term(on("left"), [](auto at, auto, auto test,
                               auto) { return 12 * dot(std::get<0>(test), at.normal); })
          .loss(on("right"),
                [](auto at, auto state) { return dot(std::get<0>(state), at.normal); });
  CHECK(loss_of(form, 2) == Approx(1).epsilon(0.01));
}

TEST_CASE("an indefinite matrix, stretched cells and either sign of the form are solved") {
  const auto mode = [](auto x) { return sin(pi * x[0]) * sin(pi * x[1]); };
  for (const auto& [across, shift] : {std::pair(1.0, -900.0), {1e6, 0.0}, {-1.0, -3.0}}) {
    const double along = across < 0 ? -1 : 1, eigenvalue = (along + across) * pi * pi + shift;
    const auto form = weak_form(ml::Distributed(ml::Box<2>({.cells = 8})),
                                [=, k = across, s = shift](auto at, auto u, auto v, auto) {
                                  return along * grad(u)[0] * grad(v)[0] +
                                         k * grad(u)[1] * grad(v)[1] +
                                         (s * u - eigenvalue * mode(at.x)) * v;
                                });
    CHECK(loss_of(form.fix().loss([=](auto at, auto u) { return 4 * u * mode(at.x); }), 3) ==
          Approx(1).epsilon(2e-3));
  }
}

TEST_CASE("modes that a cycle hardly sees are not taken for converged") {
  const auto in = [](const auto& mesh, double wind) {
    return weak_form(ml::Distributed(mesh),
                     [=](auto at, auto u, auto v, auto) {
                       return exp(at.y) * (dot(grad(u), grad(v)) + 1e4 * grad(u)[1] * grad(v)[1]) +
                              (wind * grad(u)[0] - 1) * v;
                     })
        .fix("left")
        .loss([](auto, auto u) { return u * u; });
  };
  const auto check = [](const auto& form, int level) {
    std::mt19937 random(1);
    Both both(form, level);
    both.solve(random_vector(random, form.nodes(level), 2), ml::Vector::Zero(form.nodes(level)));
    CHECK(both.losses[0] == Approx(both.loss).epsilon(1e-3));
  };
  for (const double wind : {0, 1}) {
    check(in(ml::Box<2>({.cells = 16}), wind), 2);
    check(in(ml::Box<3>({.cells = 4}), wind), 2);
  }
}

TEST_CASE("a beam that is too slender for float bends as Bernoulli's") {
  constexpr double length = 400;
  const auto form =
      ml::weak_form<2>(ml::Distributed(ml::Box<2>({.upper = {length, 1.0}, .cells = {400, 1}})),
                       [](auto, auto u, auto v, auto) {
                         return 1.1 * inner(sym(grad(u)), grad(v)) + 1.1 * v[1];
                       })
          .fix("left")
          .loss(on("right"), [](auto, auto u) { return -u[1]; });
  Both both(form, 3);
  both.solve({}, ml::Vector::Zero(form.nodes(3)));
  CHECK(both.loss == Approx(1.5 * std::pow(length, 4)).epsilon(0.06));
  CHECK(both.losses[0] == Approx(both.loss).epsilon(1e-3));
}

TEST_CASE("a wire that heats itself is as hot as Kohlrausch's relation says") {
  // With σ = 1e6 / (1 + T / 100) and cold ends, ∫ dT / σ = V² / 8 at the hottest point.
  const auto form = ml::weak_form<1, 1>(ml::Distributed(ml::Box<2>({.cells = 8})),
                                        [](auto, auto u, auto v, auto) {
                                          const auto [potential, heat] = u;
                                          const auto [q, w] = v;
                                          const auto current =
                                              1e6 / (1 + heat / 100) * grad(potential);
                                          return dot(current, grad(q)) + dot(grad(heat), grad(w)) -
                                                 dot(current, grad(potential)) * w;
                                        })
                        .fix("left")
                        .fix("right")
                        .fix("right", 0.04, 0)
                        .loss(at_points({{0.5, 0.5}}), [](auto, auto u) { return std::get<1>(u); });
  CHECK(loss_of(form, 3) == Approx(100 * (std::sqrt(5.0) - 1)).epsilon(1e-3));
}

TEST_CASE("units, a large datum and a contrast of 1e9 leave the answer right") {
  for (const auto& [unit, datum, contrast] :
       {std::tuple(1e-25, 0.0, 1.0), {1e25, 0.0, 1.0}, {1.0, 1e7, 1.0}, {1.0, 0.0, 1e9}}) {
    CAPTURE(unit, datum, contrast);
    const auto form =
        weak_form(ml::Distributed(ml::Box<2>({.cells = 8})),
                  [k = unit, c = contrast](auto at, auto u, auto v, auto) {
                    return where(abs(at.x[0] - 0.5) < 0.125, c, 1) * dot(grad(u), grad(v)) / k;
                  })
            .fix("left", datum)
            .term(on("right"), [](auto, auto, auto v, auto) { return -v; })
            .loss(on("right"), [k = unit, d = datum](auto, auto u) { return (u - d) / k; });
    CHECK(loss_of(form, 3) == Approx(0.75 + 0.25 / contrast).epsilon(1e-6));
  }
}

TEST_CASE("a neo-Hookean block that is sheared and stretched has the energy of its deformation") {
  const Eigen::Matrix3d strain{{0.3, 0.2, 0}, {-0.1, 0.1, 0.2}, {0.15, 0, -0.2}};
  const auto deformation = [](auto u) { return ml::form::identity<3>() + grad(u); };
  auto form =
      ml::weak_form<3>(ml::Distributed(ml::Box<3>({.cells = 2})), [=](auto, auto u, auto v, auto) {
        const auto f = deformation(u);
        return inner(f + (2 * log(det(f)) - 1) * transpose(inverse(f)), grad(v));
      }).loss([=](auto, auto u) { return det(deformation(u)) + inverse(deformation(u))[0][1]; });
  for (int c = 0; c < 3; ++c)
    form = form.fix(
        "", [=](ml::Point<3> x) { return strain.row(c).dot(Eigen::Vector3d(x.data())); }, c);
  const Eigen::Matrix3d f = Eigen::Matrix3d::Identity() + strain;
  CHECK(loss_of(form, 1) == Approx(f.determinant() + f.inverse()(0, 1)));
}

TEST_CASE("derived functions and plain vectors have their values") {
  const auto form = weak_form(ml::Distributed(ml::Box<2>({.cells = 2})),
                              [](auto, auto u, auto v, auto) { return (u + 0.7) * v; });
  const auto wind = [](ml::Point<2> x) { return ml::Point<2>{x[1], 3}; };
  const auto figure = [&](auto at, auto u) {
    const ml::form::Tensor<ml::form::Scalar<2>, 2> row = at(wind);
    return sinh(u) + 2 * cosh(u) + 3 * tan(u) + 4 * sign(u) +
           dot(row, ml::form::vec(ml::Point<2>{2, 1})) + det(vec(row, vec(u, 1)));
  };
  CHECK(loss_of(form.loss(figure), 0) ==
        Approx(std::sinh(-0.7) + 2 * std::cosh(0.7) - 3 * std::tan(0.7) + 2.6));
}

TEST_CASE("a mesh's groups take their own terms") {
  ml::MeshInput<2> input = shapes::rough_box<2>({.cells = 4}, 0);
  for (ml::Index cell = 0; cell < 16; ++cell) input.groups["steel"].push_back(cell);
  const auto conduction = [](auto, auto u, auto v, auto) { return dot(grad(u), grad(v)); };
  const auto form = weak_form(ml::Distributed(ml::Mesh<2>(input)), conduction)
                        .term(ml::form::in("steel"), conduction)
                        .fix("bottom")
                        .fix("top", 3.0);
  CHECK(loss_of(form.loss(at_points({{0.3, 0.5}}), [](auto, auto u) { return u; }), 2) ==
        Approx(1));
}

TEST_CASE("a filter damps a wave alike on every level") {
  const ml::Box<1> line({.cells = 64});
  const auto form = weak_form(ml::Distributed(line), [](auto, auto u, auto v, auto z) {
                      return (u - filtered(z, 0.3)) * v;
                    }).loss(on("left"), [](auto, auto u) { return u; });
  for (const int level : {1, 3}) {
    const ml::Vector wave =
        ml::nodal_values(line, level, [](ml::Point<1> x) { return std::cos(3 * pi * x[0]); });
    CHECK(Both(form, level).solve({}, wave).losses[0] ==
          Approx(1 / (1 + std::pow(0.9 * pi, 2) / 12)).epsilon(1e-3));
  }
}

TEST_CASE("a value that a penalty holds costs no digits") {
  const ml::Distributed controls(ml::Box<2>({.cells = 8}));
  for (const double held : {0.0, 10.0, 1e4}) {
    CAPTURE(held);
    const auto form =
        weak_form(controls,
                  [](auto, auto u, auto v, auto z) { return dot(grad(u), grad(v)) - (1 + z) * v; })
            .term(ml::form::on(), [=](auto at, auto u, auto v,
                                      auto) { return 1e6 * (u - held * (1 + at.x[0] / 100)) * v; })
            .loss([=](auto at, auto u) { return u - held * (1 + at.x[0] / 100); });
    // The torsion of a square, by its series.
    const Both both = std::move(Both(form, 4).solve({}, ml::Vector::Zero(form.nodes(4))));
    CHECK(both.loss == Approx(0.0351443).epsilon(1e-3));
    CHECK(both.losses[0] == Approx(0.0351443).margin(1e-4 + 2e-7 * held));
  }
}

TEST_CASE("a form on a large mesh without coarser ones has its closed form", "[long]") {
  const ml::Distributed controls(shapes::rough_cube<3>(16));
  const auto exact = [](const ml::Point<3>& x) { return std::exp(x[0]) * std::cos(x[1]) + x[2]; };
  for (const double wind : {0.0, 5.0}) {
    CAPTURE(wind);
    const auto form = weak_form(controls,
                                [=](auto, auto u, auto v, auto z) {
                                  return dot(grad(u), grad(v)) + (wind * (grad(u)[2] - 1) - z) * v;
                                })
                          .fix("", exact)
                          .loss([=](auto at, auto u) {
                            return square(u - exp(at.x[0]) * cos(at.x[1]) - at.x[2]);
                          });
    Both both(form, 0);
    both.solve({}, ml::Vector::Zero(form.nodes(0)));
    // Interpolation alone misses by about h² u″ / 8.
    CHECK(std::sqrt(both.loss) < 1e-3);
    CHECK(std::sqrt(both.losses[0]) < 1e-3);
    CHECK(!both.lanes.in_double());
  }
}
