#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/controls/wells.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/fem/p1_space.hpp>
#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/linalg/coarsen_matrix.hpp>
#include <mlsgd/mesh/coarser.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>

#include "meshes/shapes.hpp"
#include "support/levels_below.hpp"

namespace levels_test {
namespace {

using namespace mlsgd;

/// With cells that grow fiftyfold from the left to the right.
Mesh<2> graded_square(Index cells) {
  MeshInput<2> input = shapes::rough_box<2>({.cells = cells}, 0.1);
  for (Point<2>& x : input.points) x[0] = std::expm1(4 * x[0]) / std::expm1(4.0);
  return Mesh<2>(input);
}

std::vector<Point<3>> places_of(const Mesh<2>& mesh) {
  std::vector<Point<3>> places;
  for (Index node = 0; node < mesh.nodes(0); ++node)
    places.push_back(detail::widened(mesh.point(0, node)));
  return places;
}

}  // namespace

TEST_CASE("a coarse space holds constants and slopes, and keeps to its side of a wall") {
  const Mesh<2> mesh(shapes::rough_box<2>({.cells = 50}, 0));
  const std::vector<Point<3>> places = places_of(mesh);
  const double wall = GENERATE(1.0, 1e-6);
  const SparseMatrix matrix = P1Space(mesh, 0, {}).stiffness([&](const P1Cell<2>& cell) {
    return std::abs(cell.centroid[0] - 0.51) < 0.01 ? wall : 1;
  });
  std::vector<Index> left;
  for (Index node = 0; node < mesh.nodes(0); ++node) {
    if (places[node][0] == 0) left.push_back(node);
  }
  const std::optional<Coarsening> below = coarsen(places, matrix, left);
  REQUIRE(below);
  CHECK(6 * below->nodes() <= mesh.nodes(0));
  double missed = 0;
  for (Index node = 0; node < mesh.nodes(0); ++node) {
    double sum = 0, height = 0;
    for (const auto [coarse, weight] : below->row(node)) {
      const Point<3>& from = places[below->kept[coarse]];
      REQUIRE(weight > 0);
      REQUIRE((places[node][0] > 0 || from[0] == 0));
      REQUIRE((wall == 1 || (from[0] < 0.51) == (places[node][0] < 0.51)));
      sum += weight, height += weight * from[1];
    }
    REQUIRE(sum == Approx(1).epsilon(1e-5));
    missed += std::abs(height - places[node][1]) / static_cast<double>(mesh.nodes(0));
  }
  CHECK(missed < 0.25 / 50);  // The nearest coarse node alone would miss by a whole cell.
}

TEST_CASE("coarsen leaves a small matrix, and names a bad one's fault") {
  const Mesh<2> mesh = shapes::rough_cube<2>(8);
  const std::vector<Point<3>> places = places_of(mesh);
  SparseMatrix matrix = P1Space(mesh, 0, {}).stiffness();
  CHECK(!coarsen(places, matrix));
  CHECK_THROWS_WITH(coarsen(std::span(places).first(5), matrix), Catch::Contains("5 places"));
  CHECK_THROWS_WITH(coarsen(places, matrix, std::array<Index, 1>{81}), Catch::Contains("node 81"));
  matrix *= HUGE_VAL;
  CHECK_THROWS_WITH(coarsen(places, matrix), Catch::Contains("not finite"));
}

TEMPLATE_TEST_CASE_SIG("a coarser mesh keeps the corners, the measure and the named sides", "",
                       ((int Dim), Dim), 2, 3) {
  const Index cells = Dim == 2 ? 40 : 12;
  const Mesh<Dim> fine(shapes::ell<Dim>(cells)), cube = shapes::rough_cube<Dim>(cells);
  const auto coarse = coarser_mesh(fine), smaller = coarser_mesh(cube);
  REQUIRE((coarse && smaller));
  CHECK(2 * coarse->nodes(0) < fine.nodes(0));
  CHECK(P1Space(*coarse, 0, {}).lumped_mass().sum() == Approx(Dim == 2 ? 3 : 6));
  for (const char* side : {"left", "top"})
    CHECK(P1Space(*smaller, 0, {}).boundary_load(side, 1.0).sum() == Approx(1));
}

TEST_CASE("projected levels suit a graded mesh with a wall and mixed sides", "[long]") {
  const Mesh<2> mesh = graded_square(60);
  const auto beyond = [](const Point<2>& x) { return x[0] > 0.45 ? 1.0 : 0.0; };
  const Distributed controls(mesh, {.region = beyond});
  const auto in_wall = [](const Point<2>& x) { return x[1] > 0.3 && std::abs(x[0] - 0.3) < 0.03; };
  const auto pde = lognormal_diffusion(
      controls, {.target = [](const Point<2>& x) { return x[1]; },
                 .weight = beyond,
                 .source = beyond,
                 .boundary = {{"left", {Condition::value, 1.0}}, {"top", {Condition::flux, 0.5}}},
                 .mean = [&](const Point<2>& x) { return in_wall(x) ? -6.0 : 0.0; }});
  const auto field = matern(mesh, {.variance = 0.5, .length = 0.4});
  check_levels_below(Multilevel(Problem(controls, field, pde, {.cost = 1e-3})), 0.2);
}

TEST_CASE("projected levels suit tetrahedra", "[long]") {
  const Mesh<3> mesh(shapes::ell<3>(16));
  const Distributed controls(mesh);
  const auto field = matern(mesh, {.variance = 0.5, .length = 1.0});
  const auto pde = lognormal_diffusion(controls, {.target = 1.0});
  check_levels_below(Multilevel(Problem(controls, field, pde, {.cost = 1e-3})), 0.3);
}

}  // namespace levels_test
