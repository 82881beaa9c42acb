// One sample of a form on threads and ranks, its flows, and the memory of its factors.

#include <tbb/global_control.h>
#include <tbb/task_arena.h>

#include "solved.hpp"
#include "support/world.hpp"

namespace one_sample_test {
namespace {

using ml::Index;
using ml::Vector;

struct Answer {
  double loss;
  Vector gradient;

  bool operator==(const Answer&) const = default;
};

const ml::Box<2> square_box({.cells = {16, 16}});
constexpr int large = 4;

template <class Form>
Answer answer_of(const Form& form, int threads, const ml::Team& team = {}) {
  const ml::detail::Partition parts = square_box.partition(large, team.size());
  const ml::Range own = parts[team.rank()];
  Vector y(square_box.nodes(large));
  for (Index i = 0; i < y.size(); ++i) y[i] = square_box.point(large, i)[1];
  Answer found{0, Vector(y.size())};
  const tbb::global_control allowed(tbb::global_control::max_allowed_parallelism, threads);
  tbb::task_arena(threads).execute([&] {
    auto solver = form.make({large, 1, team});
    found.loss = solver.solve(y, Vector::Ones(own.size()));
    solver.gradient(found.gradient.segment(own.begin, own.size()));
  });
  team.all_gather(found.gradient.data(), parts);
  return found;
}

/// Its state is x (1 - x) / 2 for any field that depends on y alone, and for any wind along y.
auto with_wind(double speed) {
  return weak_form(ml::Distributed(square_box),
                   [=](auto at, auto u, auto v, auto z) {
                     return exp(at.y) * (dot(grad(u), grad(v)) - z * v) + speed * grad(u)[1] * v;
                   })
      .fix("left")
      .fix("right")
      .loss([](auto, auto u) { return u; });
}

}  // namespace

TEST_CASE("one sample of a form has the same bits on any threads and ranks", "[mpi]") {
  for (const double speed : {0.0, 50.0}) {
    const auto form = with_wind(speed);
    CHECK(form.max_ranks(large) > 1);
    const Answer alone = answer_of(form, 1);
    CHECK(alone.loss == Approx(1.0 / 12).epsilon(1e-4));
    CHECK(ml::Distributed(square_box)
              .dot(large, alone.gradient, Vector::Ones(alone.gradient.size())) ==
          Approx(1.0 / 12).epsilon(1e-4));
    CHECK(answer_of(form, world().size() > 1 ? 1 : 3, world()) == alone);
  }
}

TEST_CASE("a form's flows balance its sources and its store") {
  const ml::Mesh<2> mesh(shapes::rough_box<2>({.cells = {5, 4}}, 0.2));
  const auto form =
      weak_form(ml::Distributed(mesh),
                [](auto at, auto u, auto v, auto z) {
                  return (dt(u) - z) * v + (1 + at.x[1] + u * u) * dot(grad(u), grad(v));
                })
          .term(ml::form::at_points({{0.02, 0.4}}),
                [](auto, auto, auto v, auto) { return -0.5 * v; })
          .in_time({.periods = {0.1}, .steps = 4})
          .initial(0.0)
          .flow("left", "left")
          .flow("rest", "top")
          .flow("rest", "right")
          .output("stored", [](auto, auto u) { return dt(u); })
          .fix("left")
          .fix("top")
          .fix("right")
          .with_options({.tolerance = 1e-11});
  auto solver = form.make({1});
  const Vector z = Vector::Constant(mesh.nodes(1), 2);
  Vector values(3), slopes(z.size());
  solver.solve(Vector(), z);
  solver.outputs(values);
  CHECK(values.minCoeff() > 0.01);
  CHECK(values.sum() == Approx(2.5).epsilon(1e-8));
  solver.output_gradient(Vector::Ones(3), slopes);
  CHECK(0.1 * slopes.minCoeff() == Approx(1).epsilon(1e-6));
  CHECK(0.1 * slopes.maxCoeff() == Approx(1).epsilon(1e-6));
  CHECK_THROWS_WITH(form.flow("none", "bottom").outputs(), Catch::Contains("fixed on all of"));
}

TEST_CASE("a source that switches with the state is not taken as linear") {
  // Between 1 and 2 it is off, where a state of 0 would turn it on.
  const ml::Box<1> line({.cells = 8});
  const auto form = weak_form(ml::Distributed(line),
                              [](auto, auto u, auto v, auto) {
                                return dot(grad(u), grad(v)) - where(u < 0.5, 100, 0) * v;
                              })
                        .fix("left", 1.0)
                        .fix("right", 2.0)
                        .loss([](auto, auto u) { return u; });
  CHECK(loss_of(form, 1) == Approx(1.5));
}

TEST_CASE("the factorisation that takes over from a cycle counts against the memory budget") {
  const auto gale = weak_form(ml::Distributed(square_box),
                              [](auto, auto u, auto v, auto z) {
                                return dot(grad(u), grad(v)) - (z - 1e6 * grad(u)[0] - 1e3 * u) * v;
                              })
                        .fix()
                        .loss([](auto, auto u) { return u; });
  ml::detail::SpareMemory spare;
  const auto solve = [&](double bytes) {
    spare.provide(bytes);
    return gale.make({3, 1, {}, &spare}).solve(Vector(), Vector::Ones(square_box.nodes(3)));
  };
  CHECK_THROWS_WITH(solve(1e6), Catch::Contains("needs a direct solve"));
  // It is given back each time.
  for (int k = 0; k < 3; ++k) CHECK(std::isfinite(solve(2e7)));
}

}  // namespace one_sample_test
