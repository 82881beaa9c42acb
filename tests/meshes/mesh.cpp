#include <mlsgd/fem/nodal.hpp>
#include <thread>

#include "meshes/shapes.hpp"
#include "support/catch.hpp"

using namespace mlsgd;

static_assert(MeshHierarchy<Mesh<2>> && MeshHierarchy<Mesh<3>>);

namespace {

template <int Dim>
void check_levels(const Mesh<Dim>& mesh) {
  for (int level = 0; level <= 2; ++level) {
    const auto& tables = mesh.tables(level);
    CHECK(mesh.nodes(level) == std::ssize(tables.points));
    CHECK(mesh.edges(level) == tables.graph.edges());
    CHECK(mesh.cells(level) == std::ssize(tables.cells));
    // The constructor refuses overlaps, and finds a longer boundary if cells do not match.
    MeshInput<Dim> again{tables.points, {}};
    double signed_measure = 0;
    for (Index c = 0; c < mesh.cells(level); ++c) {
      again.cells.push_back(mesh.simplex(level, c));
      signed_measure += tables.measure(tables.cells[c]);
    }
    again.facets["top"] = mesh.facets(level, "top");
    CHECK(signed_measure == Approx(1).epsilon(1e-12));
    CHECK(Mesh<Dim>(again).facets(0, "").size() == mesh.facets(level, "").size());
    double top = 0;
    for (const auto& facet : again.facets["top"]) {
      top += detail::measure_of(mesh, level, facet) * detail::centroid_of(mesh, level, facet)[1];
    }
    CHECK(top == Approx(1).epsilon(1e-12));
    for (Index i = 0; level > 0 && i < mesh.nodes(level); ++i) {
      REQUIRE(mesh.point(level, i) == detail::centroid_of(mesh, level - 1, mesh.parents(level, i)));
    }
  }
}

/// The least volume over the cube of the longest edge.
double worst_shape(const Mesh<3>& mesh, int level) {
  double worst = 1;
  for (Index c = 0; c < mesh.cells(level); ++c) {
    const Simplex<3> cell = mesh.simplex(level, c);
    double longest = 0;
    for (const Index a : cell) {
      for (const Index b : cell)
        longest = std::max(longest, detail::measure_of(mesh, level, Simplex<1>{a, b}));
    }
    worst = std::min(worst, detail::measure_of(mesh, level, cell) / std::pow(longest, 3));
  }
  return worst;
}

}  // namespace

TEST_CASE("refined meshes conform, keep their parts, and have the predicted counts") {
  check_levels(shapes::rough_cube<2>(3));
  check_levels(shapes::rough_cube<3>(2));
}

TEST_CASE("tetrahedra do not degenerate under refinement") {
  std::mt19937 random(2);
  for (int trial = 0; trial < 20; ++trial) {
    MeshInput<3> input{std::vector<Point<3>>(4), {{0, 1, 2, 3}}};
    for (auto& point : input.points) {
      for (double& x : point) x = shapes::signed_unit(random);
    }
    const Mesh<3> mesh(input);
    CHECK(worst_shape(mesh, 4) > 0.999 * std::min(worst_shape(mesh, 0), worst_shape(mesh, 2)));
    CHECK(worst_shape(mesh, 4) > 0.5 * worst_shape(mesh, 0));
  }
}

TEST_CASE("the numbering is local and does not depend on the order of the input") {
  const MeshInput<2> input = shapes::rough_box<2>({.cells = 10});
  MeshInput<2> other{{input.points.rbegin(), input.points.rend()}, {}};
  other.points.push_back({NAN, 7});  // In no cell.
  for (auto cell : input.cells) {
    for (Index& node : cell) node = std::ssize(input.points) - 1 - node;
    other.cells.insert(other.cells.begin(), {cell, {cell[1], cell[0], cell[2]}});
  }
  const Mesh<2> mesh(input);
  CHECK(Mesh<2>(other).tables(2).points == mesh.tables(2).points);
  CHECK(Mesh<2>(other).tables(2).cells == mesh.tables(2).cells);
  CHECK(input.points[mesh.input_node(17)] == mesh.point(0, 17));
  int widest = 0;
  mesh.tables(3).graph.for_each_edge([&](int, int i, int j) { widest = std::max(widest, i - j); });
  CHECK(widest < 3 * 81);
}

TEST_CASE("threads that ask for a level at once share it") {
  const Mesh<2> mesh = shapes::rough_cube<2>(8);
  const void* seen = nullptr;
  std::thread other([&seen, copy = mesh] { seen = &copy.tables(3); });
  const void* const own = &mesh.tables(3);
  other.join();
  CHECK(seen == own);
}

TEST_CASE("what is no mesh is refused with the cause") {
  const std::vector<Point<2>> points = {{0, 0}, {1, 0}, {0, 1}, {1, 1}, {2, 0}, {NAN, 0}};
  const auto build = [&](std::vector<Simplex<2>> cells, Simplex<1> facet = {0, 1}) {
    return Mesh<2>({points, std::move(cells), {{"inlet", {facet}}}});
  };
  CHECK_THROWS_WITH(build({}), mentions("no cells"));
  CHECK_THROWS_WITH(build({{0, 1, 6}}), mentions("point 6"));
  CHECK_THROWS_WITH(build({{0, 1, 5}}), mentions("coordinate nan"));
  CHECK_THROWS_WITH(build({{0, 1, 4}}), mentions("no area"));
  CHECK_THROWS_WITH(build({{0, 1, 1}}), mentions("no area"));
  CHECK_THROWS_WITH(build({{0, 1, 2}, {0, 1, 3}}), mentions("overlaps"));
  CHECK_THROWS_WITH(build({{0, 1, 2}, {1, 2, 3}}, {0, 3}), mentions("'inlet' is not a side"));
  const Mesh<3> cube = shapes::rough_cube<3>(3);
  CHECK(cube.nodes(max_level) == detail::too_many);
  CHECK_THROWS_AS(cube.point(12, 0), MemoryExceeded);
}
