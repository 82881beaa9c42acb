#include <Eigen/LU>
#include <mlsgd/mesh/box.hpp>

#include "support/catch.hpp"

using namespace mlsgd;

static_assert(MeshHierarchy<Box<1>> && MeshHierarchy<Box<2>> && MeshHierarchy<Box<3>>);

TEST_CASE("simplices fill a box, and fine nodes lie between their parents") {
  const Box<3> box({.lower = {0, -1, 2}, .upper = {1, 1, 5}, .cells = {2, 3, 1}});
  double volume = 0;
  for (Index i = 0; i < box.simplices(1); ++i) {
    const auto corners = box.simplex(1, i);
    Eigen::Matrix3d edges;
    for (int k = 0; k < 9; ++k) {
      edges(k) = box.point(1, corners[k / 3 + 1])[k % 3] - box.point(1, corners[0])[k % 3];
    }
    volume += std::abs(edges.determinant()) / 6;
  }
  CHECK(volume == Approx(box.measure()));
  CHECK(box.facets(0, "").size() == 4 * (6 + 3 + 2));
  for (Index i = 0; i < box.nodes(1); ++i) {
    const auto ends = box.parents(1, i);
    for (int axis = 0; axis < 3; ++axis) {
      REQUIRE(2 * box.point(1, i)[axis] ==
              Approx(box.point(0, ends[0])[axis] + box.point(0, ends[1])[axis]).margin(1e-14));
    }
  }
}

TEST_CASE("slabs cover every layer once and start on even layers") {
  for (Index cells = 1; cells < 200; ++cells) {
    for (int ranks = 1; ranks < 12; ++ranks) {
      Index next = 0;
      for (const Range slab : Box<2>({.cells = cells}).slabs(0, ranks)) {
        REQUIRE((slab.begin == next && slab.end >= slab.begin && slab.begin % 2 == 0));
        next = slab.end;
      }
      REQUIRE(next == cells + 1);
    }
  }
}

TEST_CASE("a box refuses what is no box, and its counts do not overflow") {
  CHECK_THROWS_AS(Box<2>({.cells = {4, 0}}), InvalidInput);
  CHECK_THROWS_AS(Box<1>({.lower = 1.0, .upper = 1.0}), InvalidInput);
  CHECK(Box<3>({.cells = 1000000}).nodes(max_level) == detail::too_many);
}
