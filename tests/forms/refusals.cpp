#include "solved.hpp"

TEST_CASE("a form that cannot be solved is refused with the cause") {
  const ml::Distributed controls(ml::Box<2>({.cells = 4}));
  const auto conduction = [](auto, auto u, auto v, auto) { return dot(grad(u), grad(v)) - v; };
  const auto form = weak_form(controls, conduction);
  const auto state = [](auto, auto u) { return u; };
  const auto with = [&](auto integrand) { return loss_of(form.fix().loss(integrand), 0); };

  CHECK_THROWS_WITH(form.fix("lft"), mentions("unknown boundary name \"lft\""));
  CHECK_THROWS_WITH(form.term(ml::form::on("north"), conduction), mentions("the mesh has left"));
  CHECK_THROWS_WITH(form.fix("left", 0.0, 1), mentions("no component 1"));
  CHECK_THROWS_WITH(form.loss(ml::form::at_points({{2, 0}}), state),
                    mentions("outside the domain"));
  CHECK_THROWS_WITH(form.loss(ml::form::at_points({{0.5}}), state),
                    mentions("needs 2 coordinates"));
  CHECK_THROWS_WITH(form.with_options({.tolerance = 0}), mentions("tolerance"));
  CHECK_THROWS_WITH(loss_of(form, 0), mentions("fix it somewhere"));
  CHECK_THROWS_WITH(loss_of(form.fix_where(0.0), 0), mentions("holds no node"));
  CHECK_THROWS_WITH(with([](auto at, auto u) { return at.y * u; }),
                    mentions("the sampler gives 0"));
  CHECK_THROWS_WITH(with([](auto at, auto u) { return at.normal[0] * u; }),
                    mentions("on the boundary"));
  CHECK_THROWS_WITH(with([](auto, auto u) { return grad(u)[2]; }), mentions("has no entry 2"));
  CHECK_THROWS_WITH(
      with([](auto at, auto) { return at([](ml::Point<2> x) { return std::log(x[0] - 0.5); }); }),
      mentions("is NaN at x ="));
  CHECK_THROWS_WITH(with([](auto, auto u) {
                      for (int k = 0; k < 5000; ++k) u = sin(u);
                      return u;
                    }),
                    mentions("limit of 4000"));
  CHECK_THROWS_WITH(loss_of(form.fix().term({}, [](auto at, auto, auto v,
                                                   auto) { return sqrt(at.x[0] - 0.5) * v; }),
                            0),
                    mentions("not finite"));

  CHECK_THROWS_WITH(with([](auto, auto u) { return div(grad(u)); }),
                    mentions("second derivatives"));
  const auto strong = [](auto, auto u, auto v, auto) { return (u - div(grad(u))) * v; };
  CHECK_THROWS_WITH(weak_form(controls, strong).outputs(), mentions("by parts"));
  CHECK_THROWS_WITH(with([](auto at, auto) { return operator<(0.2 <= at.x[0], 0.7); }),
                    mentions("compares a comparison"));
  ml::SteppedSolver of_numbers =
      form.fix().loss([](auto at, auto) { return at.parameter(1); }).make({});
  CHECK_THROWS_WITH(of_numbers.solve(ml::Vector::Ones(25), ml::Vector::Ones(25)),
                    mentions("the sampler gives 25"));
  CHECK((form.warnings(0).size() == 1 && form.loss(state).warnings(0).empty()));

  const auto half = [](auto, auto u, auto v, auto) { return u[0] * v[0]; };
  CHECK_THROWS_WITH(ml::weak_form<2>(controls, half).outputs(),
                    mentions("test function of component 1"));
}

TEST_CASE("a body that can still turn is not solved") {
  const auto form =
      ml::weak_form<2>(ml::Distributed(ml::Box<2>({.cells = 8})), [](auto, auto u, auto v, auto) {
        return inner(sym(grad(u)), grad(v)) + v[1];
      }).fix_where([](ml::Point<2> x) {
          return x[0] + x[1] == 0;
        }).loss([](auto, auto u) { return u[1]; });
  for (const int level : {0, 3}) {
    std::array<double, ml::detail::max_lanes> losses{};
    CHECK_THROWS_WITH(form.make({level, ml::detail::simd::width})
                          .solve_lanes(ml::Lanes(0, ml::detail::simd::width),
                                       ml::Vector::Zero(form.nodes(level)), losses),
                      mentions("singular"));
  }
}
