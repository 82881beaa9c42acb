#include <mlsgd/fem/quadrature.hpp>
#include <mlsgd/io/raster_function.hpp>
#include <random>

#include "support/catch.hpp"

namespace raster_tests {

namespace ml = mlsgd;

TEST_CASE("a raster is read from the north, however it was saved") {
  const ml::Box<2> site({{500000, 4000000}, {500030, 4000020}});
  const std::string header = "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 4e6\ncellsize 10\n";
  const std::string text = GENERATE_REF(
      header + "NODATA_value -1\n1 2 -1\n4 5.5 6\n",
      header + "NODATA_value null\n1 2 null\n4 5.5 6\n",
      header + "NODATA_value -inf\n1 2 -inf\n4 5.5 6\n", header + "# K\n1 2 -999\n4 0.55D1 6\n",
      header + "NODATA_value void\n1 2 void\n4 5.5 6\n",
      std::string("\xEF\xBB\xBFK (m/d)\r\nNROWS\t2\r\nNCOLS\t3\r\nXLLCENTER 500005,0\r\nYLLCENTER "
                  "4000005\r\ndx 10\r\ndy 10\r\n1 2\r\n-9999 4 5,5 6"));
  CAPTURE(text);
  const ml::Function<2> data = ml::raster_function(site, ml::parse_raster(text));
  CHECK(data({500001, 4000019}) == 1);
  CHECK(data({500015, 4000000}) == 5.5);
  CHECK_THROWS_WITH(data.finite_at({500025, 4000015}, ""), Catch::Contains("no data"));
  CHECK(ml::raster_function(site, ml::parse_raster(text), "mask", 0)({500025, 4000015}) == 0);
  CHECK_THROWS_WITH(ml::parse_raster(text + " 7"), Catch::Contains("more than its 3 × 2"));
  CHECK_THROWS_WITH(ml::parse_raster(text.substr(0, text.size() - 2)),
                    Catch::Contains("cut short"));
  // Clipping took away a cell of which only a strip lies in this domain.
  const ml::Box<2> narrower({{500000, 4000000}, {500023, 4000020}});
  CHECK(std::isfinite(ml::raster_function(narrower, ml::parse_raster(text))({500022, 4000015})));
}

/// The integral and the first moments over the unit box are sums over the raster's cells.
template <int Dim>
void check_integrals(std::mt19937& random) {
  ml::Raster raster;
  for (int axis = 0; axis < 2; ++axis) {
    raster.cells[axis] = 1 + static_cast<ml::Index>(random() % 23);
    raster.spacing[axis] = 1 / static_cast<double>(raster.cells[axis]);
  }
  const double area = raster.spacing[0] * raster.spacing[1];
  std::array<double, Dim + 1> right{}, found{};
  for (ml::Index k = 0; k < raster.cells[0] * raster.cells[1]; ++k) {
    const double value = random() % 3 == 0 ? std::pow(10.0, random() % 7) : 0;
    raster.values.push_back(value);
    const ml::Index row = k / raster.cells[0];
    const std::array centre = {(static_cast<double>(k % raster.cells[0]) + 0.5) * raster.spacing[0],
                               (static_cast<double>(row) + 0.5) * raster.spacing[1], 0.5};
    for (int axis = 0; axis < Dim; ++axis) right[axis] += value * area * centre[axis];
    right[Dim] += value * area;
  }
  const ml::Box<Dim> box({.cells = 1 + static_cast<ml::Index>(random() % (Dim == 2 ? 9 : 3))});
  const ml::detail::DomainOf domain(box);
  const ml::Function<Dim> data = ml::detail::surveyed(ml::raster_function(box, raster), domain);
  ml::detail::Quadrature<Dim> rule(ml::detail::Patch<Dim>{&domain, 0});
  rule.resolve(data);
  for (ml::Index number = 0; number < domain.cells(0); ++number) {
    const ml::detail::Element<Dim> cell = domain.cell(0, number);
    rule.over(cell, [&](const ml::detail::QuadraturePoint<Dim>& point) {
      for (int axis = 0; axis < Dim; ++axis)
        found[axis] += point.measure * data(point.x) * cell.at(point.hats)[axis];
      found[Dim] += point.measure * data(point.x);
    });
  }
  for (int k = 0; k <= Dim; ++k)
    REQUIRE(found[k] == Approx(right[k]).epsilon(k < Dim ? 1e-6 : 1e-9));
}

TEST_CASE("each cell of a raster keeps its integral, whatever the others hold") {
  std::mt19937 random(8);
  for (int turn = 0; turn < 20; ++turn) check_integrals<2>(random);
  for (int turn = 0; turn < 6; ++turn) check_integrals<3>(random);
}

}  // namespace raster_tests
