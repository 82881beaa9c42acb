#include <mlsgd/controls/boundary_control.hpp>
#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/controls/wells.hpp>
#include <mlsgd/estimate/concepts.hpp>
#include <numeric>
#include <random>

#include "support/catch.hpp"
#include "support/half_space.hpp"
#include "support/world.hpp"

using namespace mlsgd;

namespace {

/// A box that the controls cannot tell from any other mesh.
struct DisguisedBox : Box<2> {
  using Box<2>::Box;
};

static_assert(LaneControlSpace<Distributed<DisguisedBox>> && LaneControlSpace<Wells<Box<3>>> &&
              LaneControlSpace<BoundaryControl<Box<1>>> && LaneControlSpace<Euclidean>);
static_assert(SpreadableControlSpace<Distributed<Box<2>>> &&
              SpreadableControlSpace<BoundaryControl<Box<2>>> &&
              SpreadableControlSpace<NodalControls<Box<3>>> &&
              !SpreadableControlSpace<Distributed<DisguisedBox>>);

Vector random_vector(Index size, unsigned seed) {
  std::mt19937 bits(seed);
  Vector values(size);
  for (double& value : values) value = static_cast<double>(bits()) * 0x1p-31 - 1;
  return values;
}

template <class M>
std::vector<NodalControls<M>> every_kind_on(const M& mesh) {
  using X = Point<M::dimension>;
  const auto ragged =
      half_space<M::dimension>([](const X& x) { return x.front() + 0.7 * x.back() - 0.93; });
  const auto wavy = [](const X& x) { return std::sin(9 * x.back()) / 2; };
  return {Distributed(mesh, {.lower = -0.3, .upper = 0.4}),
          Distributed(mesh, {.lower = wavy, .upper = 0.6, .region = ragged}),
          BoundaryControl(mesh, {.parts = {"left", mesh.boundary_names().back()}, .upper = wavy})};
}

template <class M>
void check_transfers(const M& mesh) {
  for (const auto& controls : every_kind_on(mesh)) {
    for (const int level : {1, 2}) {
      CAPTURE(M::dimension, level);
      const Vector a = random_vector(controls.size(level - 1), 1);
      const Vector b = random_vector(controls.size(level), 2);
      Vector up = b;
      Vector down = a;
      controls.prolong(level, a, up);
      controls.coarsen(level, b, down);
      CHECK(controls.dot(level, up, b) == Approx(controls.dot(level - 1, a, down)).epsilon(1e-11));

      const Eigen::Map<const Eigen::ArrayXd> coarse(controls.weights(level - 1).data(), a.size());
      const Eigen::Map<const Eigen::ArrayXd> fine(controls.weights(level).data(), b.size());
      CHECK(controls.dot(level, b, b) == Approx((fine * b.array().square()).sum()).epsilon(1e-12));
      Vector plain = b;
      prolong_nodal(mesh, level, Vector(a.array() * coarse.sign()), plain);
      CHECK(up == Vector(plain.array() * fine.sign()));

      for (const int count : {1, detail::simd::width}) {
        Lanes from(a.size(), count);
        Lanes to;
        for (Index i = 0; i < a.size(); ++i) from(i, count - 1) = static_cast<float>(a[i]);
        controls.prolong_lanes(level, from, to);
        REQUIRE(to.size() == b.size());
        double error = 0;
        for (Index i = 0; i < b.size(); ++i)
          error = std::max(error, std::abs(to(i, count - 1) - up[i]));
        CHECK(error < 1e-6);
      }
    }
  }
}

template <int Dim>
void check_spreading(const Box<Dim>& box) {
  for (const auto& whole : every_kind_on(box)) {
    const auto spread = whole.spread(world());
    const auto mine = [&](int level, const Vector& all) {
      const Range part = whole.partition(level, world().size())[world().rank()];
      return Vector(all.segment(part.begin, part.size()));
    };
    for (const int level : {1, 2, 3}) {
      CAPTURE(Dim, level);
      Vector a = random_vector(whole.size(level - 1), 3);
      Vector b = random_vector(whole.size(level), 4);
      Vector my_a = mine(level - 1, a);
      Vector my_b = mine(level, b);
      CHECK(spread.dot(level, my_b, my_b) == whole.dot(level, b, b));
      CHECK(std::ssize(spread.weights(level)) == my_b.size());
      whole.coarsen(level, b, a);
      spread.coarsen(level, my_b, my_a);
      CHECK(my_a == mine(level - 1, a));
      whole.prolong(level, a, b);
      spread.prolong(level, my_a, my_b);
      CHECK(my_b == mine(level, b));
      Vector weighed = b;
      Vector my_weighed = my_b;
      whole.mass(level, b, weighed);
      spread.mass(level, my_b, my_weighed);
      CHECK(my_weighed == mine(level, weighed));
      whole.project(level, b);
      spread.project(level, my_b);
      CHECK(my_b == mine(level, b));
    }
  }
}

template <class M>
void check_mass(const M& mesh) {
  using X = Point<M::dimension>;
  const auto product = [&](const NodalControls<M>& controls, const Vector& a, const Vector& b) {
    Vector out = Vector::Constant(b.size(), NAN);
    controls.mass(1, b, out);
    return controls.dot(1, a, out);
  };
  CAPTURE(M::dimension);
  const Vector x = nodal_values(mesh, 1, [](X p) { return p[0]; });
  const Distributed everywhere(mesh);
  CHECK(product(everywhere, x, x) == Approx(1.0 / 3).epsilon(1e-12));
  CHECK(product(Distributed(mesh, {.region = [](X p) { return p[0] > 0.5; }}), x, x) ==
        Approx(7.0 / 24).epsilon(1e-12));
  CHECK(product(BoundaryControl(mesh, {.parts = {mesh.boundary_names().back()}}), x, x) ==
        Approx(M::dimension == 1 ? 1 : 1.0 / 3).epsilon(1e-12));
  const Vector a = random_vector(x.size(), 5);
  const Vector b = random_vector(x.size(), 6);
  CHECK(product(everywhere, a, b) ==
        Approx(product(Distributed(mesh, {.region = [](X) { return 1; }}), b, a)).epsilon(1e-10));
}

}  // namespace

TEST_CASE("the consistent mass integrates the square of a linear control") {
  check_mass(Box<1>({.cells = 7}));
  check_mass(Box<2>({.cells = {11, 2}}));
  check_mass(Box<3>({.cells = {6, 2, 3}}));
  check_mass(DisguisedBox({.cells = {3, 2}}));
}

TEST_CASE("coarsening is the adjoint of nodal interpolation") {
  check_transfers(Box<1>({.cells = 21}));
  check_transfers(Box<2>({.upper = {1.0, 0.6}, .cells = {19, 3}}));
  check_transfers(Box<3>({.cells = {9, 1, 2}}));
  check_transfers(DisguisedBox({.cells = {5, 4}}));
}

TEST_CASE("spread controls give the bits of whole ones", "[mpi]") {
  check_spreading(Box<1>({.cells = 13}));
  check_spreading(Box<2>({.cells = {9, 5}}));
  check_spreading(Box<3>({.cells = {3, 2, 1}}));
}

TEST_CASE("a control's weights are the lumped mass of where it acts") {
  const Box<3> box({.upper = {2.0, 3.0, 5.0}, .cells = {2, 3, 1}});
  const auto total = [](const auto& controls) {
    return std::accumulate(controls.weights(1).begin(), controls.weights(1).end(), 0.0);
  };
  CHECK(total(Distributed(box)) == Approx(30));
  CHECK(total(Distributed(box, {.region = [](Point<3> x) { return x[1] < 1; }})) == Approx(10));
  CHECK(total(BoundaryControl(box, {.parts = {"left", "top", "left"}})) == Approx(15 + 10));

  const Distributed plain(box);
  const Distributed by_cells(box, {.region = [](Point<3>) { return 1; }});
  for (Index i = 0; i < plain.size(1); ++i)
    CHECK(plain.weights(1)[i] == Approx(by_cells.weights(1)[i]));
}

TEST_CASE("projection clamps inside the region, clears the rest and keeps NaN") {
  const Box<1> box({.cells = 4});
  const Distributed controls(box, {.lower = [](Point<1> x) { return std::sqrt(x[0] - 0.5); },
                                   .upper = 2,
                                   .region = [](Point<1> x) { return x[0] > 0.5; }});
  Vector z{{1, -1, 3, -1, NAN}};
  controls.project(0, z);
  CHECK(z.head(4) == Vector{{0, 0, 2, 0.5}});
  CHECK(std::isnan(z[4]));

  Vector rates{{-1, 0.5, 7}};
  Euclidean(3, {.lower = 0, .upper = {1, 2, 3}}).project(5, rates);
  CHECK(rates == Vector{{0, 0.5, 3}});
  const Wells wells(box, {.centres = {{0.1}, {0.2}, {0.3}}, .width = 0.1, .upper = [](Point<1> x) {
                            return x[0];
                          }});
  wells.project(2, rates);
  CHECK(rates == Vector{{0, 0.2, 0.3}});
  CHECK(wells.shape(1)({0.4}) == Approx(std::exp(-2)));
  const Vector source = wells.source(3, rates);
  for (Index node = 0; node < source.size(); ++node) {
    const Point<1> x = box.point(3, node);
    CHECK(source[node] == Approx(0.2 * wells.shape(1)(x) + 0.3 * wells.shape(2)(x)).margin(1e-15));
  }
}

TEST_CASE("a region that is smaller than a cell counts on the coarsest mesh") {
  const Distributed controls(Box<1>({.cells = 2}),
                             {.region = [](Point<1> x) { return x[0] < 0.1; }});
  CHECK(controls.first_level() == 0);
  // The integrals of 1 - 2x and of 2x.
  CHECK(controls.weights(0)[0] == Approx(0.09).epsilon(1e-3));
  CHECK(controls.weights(0)[1] == Approx(0.01).epsilon(1e-3));
  CHECK(controls.weights(0)[2] == 0);
}

TEST_CASE("controls refuse bad input with the cause") {
  const Box<2> box({.cells = 4});
  const auto root = [](Point<2> x) { return std::sqrt(x[0] - 0.5); };
  CHECK_THROWS_AS(Distributed(box, {.lower = 2, .upper = 1}), InvalidInput);
  CHECK_THROWS_WITH(Distributed(box, {.lower = unlimited}), mentions("both inf"));
  CHECK_THROWS_WITH(Distributed(box, {.upper = root}), mentions("upper bound is NaN at x = 0"));
  CHECK_THROWS_WITH(Distributed(box, {.region = root}), mentions("region is NaN"));
  CHECK_THROWS_WITH(Distributed(box, {.region = 0}), mentions("empty"));
  CHECK_THROWS_WITH(Distributed(box, {.region = [](Point<2> x) { return x[0] > 1; }}),
                    mentions("empty"));
  CHECK_THROWS_WITH(BoundaryControl(box, {.parts = {"inlet"}}),
                    mentions("left, right, bottom, top"));
  CHECK_THROWS_WITH(BoundaryControl(box, {}), mentions("at least one part"));
  CHECK_THROWS_WITH(Wells(box, {.centres = {{0.5, 0.5}}}), mentions("width"));
  CHECK_THROWS_WITH(Wells(box, {.width = 1}), mentions("centre"));
  CHECK_THROWS_WITH(Euclidean(3, {.lower = {1, 2}}), mentions("one number or 3"));
  CHECK_THROWS_WITH(Euclidean(0), mentions("at least 1"));
  CHECK_THROWS_WITH(Distributed(box).dot(20, Vector(3), Vector(3)), mentions("entries"));

  // These bounds cross only between the nodes of level 0.
  const Distributed crossing(box,
                             {.lower = [](Point<2> x) { return x[0] == 0.125; }, .upper = 0.5});
  Vector z = Vector::Zero(crossing.size(1));
  CHECK_THROWS_WITH(crossing.project(1, z), mentions("above the upper bound 0.5 at x = 0.125"));
}
