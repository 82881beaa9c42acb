#include <mlsgd/estimate/concepts.hpp>
#include <mlsgd/fem/nodal.hpp>
#include <mlsgd/fields/mesh_matern.hpp>

#include "meshes/shapes.hpp"
#include "support/bessel.hpp"
#include "support/catch.hpp"

using namespace mlsgd;

static_assert(Sampler<detail::MeshMaternSampler<2>> && LaneSampler<detail::MeshMaternSampler<3>>);

namespace {

double bessel_correlation(double smoothness, double distance) {
  const double r = std::sqrt(2 * smoothness) * distance;
  if (r == 0) return 1;
  return std::pow(2, 1 - smoothness) / std::tgamma(smoothness) * std::pow(r, smoothness) *
         cyl_bessel_k(smoothness, r);
}

/// Checks the variance at every node, and the correlation of every node with the one at the
/// re-entrant corner. The bounds are 5 standard errors, and `allowed` for the correlation.
template <int Dim>
void check_statistics(const Mesh<Dim>& mesh, int level, const MaternOptions<Dim>& options,
                      Index samples, double allowed) {
  CAPTURE(Dim, level, options.smoothness, options.length[0]);
  const Index nodes = mesh.nodes(level);
  Index corner = 0;
  while (mesh.point(level, corner) != Point<Dim>{}) ++corner;
  auto sampler = matern(mesh, options).make({level, detail::simd::width});
  Lanes y;
  Vector squares = Vector::Zero(nodes), products = squares;
  for (Index first = 0; first < samples; first += detail::simd::width) {
    sampler.draw_lanes(LaneNoise({.seed = 1}, first, detail::simd::width), y);
    for (Index i = 0; i < nodes; ++i) {
      squares[i] += detail::simd::sum(detail::simd::load(&y(i, 0)) * detail::simd::load(&y(i, 0)));
      products[i] +=
          detail::simd::sum(detail::simd::load(&y(i, 0)) * detail::simd::load(&y(corner, 0)));
    }
  }
  const double error = 1 / std::sqrt(static_cast<double>(samples));
  double worst_variance = 0, worst_correlation = 0;
  for (Index i = 0; i < nodes; ++i) {
    double distance = 0;
    for (int axis = 0; axis < Dim; ++axis)
      distance = std::hypot(distance, mesh.point(level, i)[axis] / options.length[axis]);
    const double expected = bessel_correlation(options.smoothness, distance);
    const double found = products[i] / std::sqrt(squares[i] * squares[corner]);
    worst_variance =
        std::max(worst_variance, std::abs(squares[i] * error * error / options.variance - 1));
    worst_correlation = std::max(
        worst_correlation, std::abs(found - expected) - 5 * error * (1 - expected * expected));
  }
  CHECK(worst_variance < 5 * std::numbers::sqrt2 * error);
  CHECK(worst_correlation < allowed);
}

}  // namespace

TEST_CASE("a field on an L-shape has the Matérn covariance, in its corners too", "[long]") {
  const Mesh<2> mesh(shapes::ell<2>(6));
  check_statistics<2>(mesh, 2, {.variance = 4, .smoothness = 1, .length = 0.7}, 12000, 0.02);
  check_statistics<2>(mesh, 2, {.variance = 0.25, .smoothness = 2.5, .length = {2.0, 0.7}}, 4000,
                      0.01);
  check_statistics<2>(mesh, 2, {.smoothness = 0.5, .length = 0.7}, 4000, 0.06);
  check_statistics<3>(Mesh<3>(shapes::ell<3>(4)), 1, {.smoothness = 1.5, .length = 2.0}, 4000,
                      0.02);
}

TEST_CASE("the variance is right on a mesh that cannot resolve the field") {
  check_statistics<2>(Mesh<2>(shapes::ell<2>(4)), 0, {.smoothness = 0.3, .length = 0.01}, 20000, 1);
}

TEST_CASE("the fields of two levels of a mesh draw together") {
  const Mesh<2> mesh = shapes::rough_cube<2>(8);
  const auto field = matern(mesh, {.smoothness = 1, .length = 0.3});
  const auto gap = [&](int level) {
    Vector coarse, fine, between(mesh.nodes(level));
    double sum = 0;
    for (Index sample = 0; sample < 16; ++sample) {
      field.make({level - 1}).draw(Noise({}, sample), coarse);
      field.make({level}).draw(Noise({}, sample), fine);
      prolong_nodal(mesh, level, coarse, between);
      sum += (fine - between).squaredNorm() / static_cast<double>(16 * fine.size());
    }
    return sum;
  };
  // The mean square of a field's detail falls as h^(2ν).
  CHECK(std::log2(gap(2) / gap(4)) / 2 == Approx(2).margin(0.2));
}

TEST_CASE("lanes of a field on a mesh are its single samples, about the mean") {
  const Mesh<3> mesh = shapes::rough_cube<3>(2);
  const Function<3> mean = [](const Point<3>& x) { return x[2] - 25; };
  const auto field = matern(mesh, {.length = 0.4, .mean = mean});
  Lanes lanes;
  Vector single, centred, flat;
  field.make({1, detail::simd::width}).draw_lanes(LaneNoise({}, 5, detail::simd::width), lanes);
  field.make({1}).draw(Noise({}, 8), single);
  matern(mesh, {.length = 0.4}).make({1}).draw(Noise({}, 8), centred);
  matern(mesh, {.variance = 0, .mean = mean}).make({1}).draw(Noise({}, 8), flat);
  for (Index i = 0; i < single.size(); ++i) {
    REQUIRE(lanes(i, 3) == Approx(single[i]).margin(1e-4));
    REQUIRE(flat[i] == Approx(mean(mesh.point(1, i))));
    REQUIRE(single[i] - centred[i] == Approx(flat[i]));
  }
  CHECK_THROWS_WITH(matern(mesh, {.variance = -1}), mentions("variance"));
  CHECK_THROWS_WITH(matern(mesh, {.mean = NAN}), mentions("the mean is NaN"));
}

TEST_CASE("a field's grid follows small cells, and stays in proportion to a thin mesh") {
  MeshInput<2> graded = shapes::rough_box<2>({.cells = 32}, 0);
  for (auto& x : graded.points) x = {std::pow(x[0], 3), std::pow(x[1], 3)};
  CHECK(matern(Mesh<2>(graded), {.length = 0.08}).grid().spacing(0, 0) <= 0.08 / 8);

  MeshInput<2> slanted = shapes::rough_box<2>({.upper = {1, 0.001}, .cells = {1000, 1}}, 0);
  for (auto& x : slanted.points) x = {x[0] - x[1], x[0] + x[1]};
  const Mesh<2> strip(slanted);
  CHECK(matern(strip, {.length = 1e-4}).grid().nodes(2) < 40 * strip.nodes(2));
  CHECK(matern(strip, {.length = 1.0}).grid().nodes(2) < 5 * strip.nodes(2));
}
