#include <mlsgd/fields/joined.hpp>
#include <mlsgd/fields/matern.hpp>
#include <mlsgd/fields/parameters.hpp>

#include "support/catch.hpp"

using namespace mlsgd;

namespace {

auto two_fields_and_numbers(const Box<2>& box) {
  const auto field = matern(box, {.length = 0.5});
  return joined(field, field, normal_parameters(2), standard_normal());
}

/// Its coarse input is half its own.
struct Halving {
  using Input = double;
  double last = 0;

  void draw(const Noise& noise, double& y) { y = last = noise.normal(0); }
  void coarse(double& y) const { y = last / 2; }
};

}  // namespace

TEST_CASE("joined inputs are independent of each other, and coupled across levels") {
  constexpr Index samples = 4000;
  const Box<2> box({.cells = 8});
  const auto inputs = two_fields_and_numbers(box);
  auto coarse = inputs.make({0}), fine = inputs.make({1});
  Eigen::MatrixXd drawn(samples, 5);
  double coupling = 0;
  for (Index sample = 0; sample < samples; ++sample) {
    Vector y, finer;
    coarse.draw(Noise({}, sample), y);
    fine.draw(Noise({}, sample), finer);
    REQUIRE((y.size() == 2 * 81 + 3 && y.tail(3) == finer.tail(3)));
    drawn.row(sample) << y[0], y[81], y.tail(3).transpose();
    coupling += y[81] * finer[box.nodes(1)] / samples;
  }
  const Eigen::MatrixXd covariance = drawn.transpose() * drawn / samples;
  const double error = std::sqrt(2.0 / samples);
  CHECK((covariance - Eigen::MatrixXd::Identity(5, 5)).cwiseAbs().maxCoeff() < 4 * error);
  CHECK(coupling > 0.95 - 4 * error);
}

TEST_CASE("quasi-random normals go to the numbers first, and then to each field, in lanes too") {
  const auto inputs = two_fields_and_numbers(Box<2>({.cells = 4}));
  auto sampler = inputs.make({0, detail::simd::width});
  constexpr Index given = 16;
  std::vector<float> leading(given * detail::simd::width);
  const auto draw = [&] {
    const LaneNoise noise({}, 0, detail::simd::width, leading);
    Lanes all;
    Vector y;
    sampler.draw_lanes(noise, all);
    sampler.draw(noise.sample(1), y);
    for (Index i = 0; i < y.size(); ++i) CHECK(all(i, 1) == Approx(y[i]).margin(1e-5));
    return y;
  };
  const Vector plain = draw();
  for (const auto& [position, moved] : {std::pair(1, 51), {4, 52}, {8, 0}, {12, 25}}) {
    leading[given + position] = 1;
    const Vector change = draw() - plain;
    leading[given + position] = 0;
    CHECK(change[moved] != 0);
    CHECK((change.array() != 0).count() == (moved < 50 ? 25 : 1));
  }
}

TEST_CASE("a joined sampler lets a part make its own coarse input") {
  const auto inputs = joined(matern(Box<1>({.cells = 4})), [](int) { return Halving(); });
  auto fine = inputs.make({1});
  Vector y, paired, alone;
  fine.draw(Noise({}, 3), y);
  fine.coarse(paired);
  inputs.make({0}).draw(Noise({}, 3), alone);
  CHECK(paired.head(5) == alone.head(5));
  CHECK(paired[5] == y[9] / 2);
}
