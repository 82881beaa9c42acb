#include <tbb/global_control.h>
#include <tbb/task_arena.h>

#include <mlsgd/estimate/concepts.hpp>
#include <mlsgd/fields/matern.hpp>
#include <mlsgd/fields/parameters.hpp>

#include "support/bessel.hpp"
#include "support/catch.hpp"
#include "support/world.hpp"

using namespace mlsgd;

namespace {

static_assert(Sampler<detail::BoxMaternSampler<2>> && LaneSampler<detail::BoxMaternSampler<3>> &&
              PlacedFactory<detail::BoxMatern<1>>);
static_assert(Sampler<detail::StandardNormal> && Factory<detail::UniformParameters> &&
              Sampler<detail::NormalParameters>);

/// The textbook formula, and its Gaussian limit.
template <int Dim>
double matern_formula(const MaternOptions<Dim>& field, const auto& a, const auto& b) {
  double square = 0;
  for (int axis = 0; axis < Dim; ++axis)
    square += std::pow((a[axis] - b[axis]) / field.length[axis], 2);
  const double nu = field.smoothness;
  if (square == 0 || nu > 1e4) return std::exp(-square / 2);
  const double z = std::sqrt(2 * nu * square);
  return z > 500 ? 0
                 : std::pow(2, 1 - nu) / std::tgamma(nu) * std::pow(z, nu) * cyl_bessel_k(nu, z);
}

struct CovarianceError {
  double variance = 0;     ///< Relative.
  double correlation = 0;  ///< Between a corner or the middle and any node.
};

/// A field is linear in its noise, so its covariance is a sum over unit noises: no sampling error.
/// The sampler's blocks are found by their effect, up to the number `blocks`.
template <int Dim>
CovarianceError covariance_error(const Box<Dim>& box, const MaternOptions<Dim>& field, int level,
                                 Index blocks) {
  auto sampler = matern(box, field).make({.level = level, .lanes = detail::simd::width});
  const Index nodes = box.nodes(level);
  const std::array<Index, 3> anchors = {0, nodes / 2, box.cells(level, 0)};
  Eigen::MatrixXd covariance = Eigen::MatrixXd::Zero(nodes, 4);
  std::vector<float> units(static_cast<std::size_t>(4 * blocks * detail::simd::width));
  Lanes y;
  for (Index first = 0; first < 4 * blocks; first += detail::simd::width) {
    for (int lane = 0; lane < detail::simd::width; ++lane)
      units[lane * (4 * blocks + 1) + first] = 1;
    sampler.draw_lanes(LaneNoise({}, 0, detail::simd::width, units), y);
    for (int lane = 0; lane < detail::simd::width; ++lane)
      units[lane * (4 * blocks + 1) + first] = 0;
    for (Index i = 0; i < nodes; ++i) {
      for (int a = 0; a < 4; ++a) {
        covariance(i, a) += detail::simd::sum(detail::simd::load(&y(i, 0)) *
                                              detail::simd::load(&y(a < 3 ? anchors[a] : i, 0)));
      }
    }
  }
  covariance /= field.variance;
  CovarianceError error{.variance =
                            (covariance.col(3).array() - 1).abs().maxCoeff<Eigen::PropagateNaN>()};
  for (Index i = 0; i < nodes; ++i) {
    for (int a = 0; a < 3; ++a) {
      const double exact = matern_formula(field, box.point(level, i), box.point(level, anchors[a]));
      error.correlation = std::max(error.correlation, std::abs(covariance(i, a) - exact));
    }
  }
  return error;
}

template <int Dim>
void check_covariance(const Box<Dim>& box, const MaternOptions<Dim>& field, int level, Index blocks,
                      double tolerance) {
  const CovarianceError error = covariance_error(box, field, level, blocks);
  CAPTURE(Dim, level, field.smoothness, field.length[0]);
  CHECK(error.variance < 1e-5);
  CHECK(error.correlation < tolerance);
}

template <int Dim>
Vector one_field(const detail::BoxMatern<Dim>& field, int level, Index sample,
                 const Team& team = {}) {
  Vector y;
  field.make({.level = level, .team = team}).draw(Noise({.seed = 7}, sample), y);
  return y;
}

template <int Dim>
detail::BoxMatern<Dim> sloping_field(const Box<Dim>& box, double length) {
  return matern(box,
                {.variance = 2, .length = length, .mean = [](Point<Dim> x) { return x.back(); }});
}

template <int Dim>
void check_lanes_and_ranks(const Box<Dim>& box, int level) {
  for (const double length : {0.1, 1.0}) {
    CAPTURE(Dim, level, length);
    const auto field = sloping_field(box, length);
    const Vector whole = one_field(field, level, 3);
    const Range mine = box.partition(level, world().size())[world().rank()];
    CHECK(one_field(field, level, 3, world()) == whole.segment(mine.begin, mine.size()));

    // One sampler serves either width, and keeps nothing from its last draw.
    auto sampler = field.make({.level = level, .lanes = detail::simd::width, .team = world()});
    Lanes y;
    sampler.draw_lanes(LaneNoise({.seed = 7}, 1, detail::simd::width), y);
    CHECK(y.size() == mine.size());
    bool close = true;
    for (Index i = 0; i < y.size(); ++i) close &= std::abs(y(i, 2) - whole[mine.begin + i]) < 1e-5;
    CHECK(close);
    sampler.draw_lanes(LaneNoise({.seed = 7}, 3, 1), y);
    CHECK(Eigen::Map<Eigen::VectorXf>(y.data(), y.size()).cast<double>() ==
          whole.segment(mine.begin, mine.size()));
  }
}

}  // namespace

TEST_CASE("the field has the Matérn covariance, in corners as in the middle") {
  for (const double nu : {0.5, 1.0, 2.0}) {
    // With a very short correlation nothing but rounding is left, however coarse the mesh.
    check_covariance(Box<1>({.cells = 20}), {.variance = 4, .smoothness = nu, .length = 0.01}, 3,
                     256, 1e-5);
    check_covariance(Box<2>({.cells = {7, 6}}),
                     {.variance = 0.25, .smoothness = nu, .length = {0.01, 0.012}}, 1, 1024, 1e-5);
    check_covariance(Box<3>({.cells = {7, 5, 3}}), {.smoothness = nu, .length = 0.08}, 0, 2048,
                     0.005);
    check_covariance(Box<2>({.cells = {16, 11}}), {.smoothness = nu, .length = 0.1}, 1, 4096,
                     0.005);
    // h = length / 8.
    check_covariance(Box<2>({.cells = {15, 5}}), {.smoothness = nu, .length = {0.27, 0.8}}, 1, 2048,
                     0.005);
  }
}

TEST_CASE("the covariance holds for any smoothness and length") {
  for (const double nu : {1e-300, 0.01, 0.5, 1.0, 3.7, 30.0, 1e300}) {
    for (const double length :
         {1e-100, 0.01, 0.1, 0.18, 0.22, 0.27, 0.3, 0.5, 0.8, 1.3, 2.0, 5.0, 1e4}) {
      if (nu * length < 1e-305) continue;  // The formula itself underflows.
      check_covariance(Box<1>({.cells = 16}), {.smoothness = nu, .length = length}, 1, 64, 0.0051);
    }
  }
  check_covariance(Box<1>({.cells = 1}), {.length = 1e300}, 0, 16, 1e-5);
  check_covariance(Box<2>({.upper = {1.0, 1e-3}, .cells = {12, 1}}), {}, 0, 256, 0.005);
  check_covariance(Box<3>({.cells = {2, 3, 2}}), {.length = {0.1, 0.1, 3.0}}, 0, 8192, 0.005);
}

TEST_CASE("drawn fields have the right mean, variance and correlation") {
  const Box<2> box({.cells = 20});
  auto sampler = matern(box, {.variance = 4, .mean = -25}).make({});
  constexpr int samples = 8000;
  Eigen::Array3d sums = Eigen::Array3d::Zero();
  Vector y;
  for (int sample = 0; sample < samples; ++sample) {
    sampler.draw(Noise({.seed = 2}, sample), y);
    y = (y.array() + 25) / 2;
    sums += Eigen::Array3d(y[0], y[0] * y[0], y[0] * y[2]);
  }
  const double error = 4 / std::sqrt(samples);
  CHECK(sums[0] / samples == Approx(0).margin(error));
  CHECK(sums[1] / samples == Approx(1).margin(error * std::numbers::sqrt2));
  CHECK(sums[2] / samples == Approx(0.4443).margin(error * 1.1));
}

TEST_CASE("the fields of two levels approach each other like h^ν") {
  for (const double length : {0.1, 0.6}) {
    const Box<2> box({.cells = {14, 16}});
    const auto field = matern(box, {.length = length});
    const auto distance = [&](int level) {
      const Vector fine = one_field(field, level, 0);
      const Vector coarse = one_field(field, level - 1, 0);
      double sum = 0;
      for (Index i = 0; i < coarse.size(); ++i) {
        const auto [x, y] = box.position(level - 1, i);
        sum += std::pow(coarse[i] - fine[box.node(level, {2 * x, 2 * y})], 2);
      }
      return std::sqrt(sum / static_cast<double>(coarse.size()));
    };
    CHECK(std::log2(distance(3) / distance(4)) == Approx(1).margin(0.1));
  }
}

TEST_CASE("lanes and ranks draw the same field", "[mpi]") {
  check_lanes_and_ranks(Box<1>({.cells = 7}), 2);
  check_lanes_and_ranks(Box<2>({.cells = {1, 2}}), 0);
  check_lanes_and_ranks(Box<2>({.cells = {21, 13}}), 2);
  check_lanes_and_ranks(Box<3>({.cells = {3, 9, 4}}), 1);
}

TEST_CASE("threads do not change a field's bits") {
  const tbb::global_control allow(tbb::global_control::max_allowed_parallelism, 3);
  const auto on = [](int threads, const auto& box) {
    return tbb::task_arena(threads).execute(
        [&] { return one_field(sloping_field(box, 0.1), 1, 0); });
  };
  CHECK(on(1, Box<2>({.cells = 150})) == on(3, Box<2>({.cells = 150})));
  CHECK(on(1, Box<3>({.cells = 20})) == on(3, Box<3>({.cells = 20})));
}

TEST_CASE("without variance the field is its mean") {
  const auto field =
      matern(Box<1>({.cells = 2}), {.variance = 0, .mean = [](Point<1> x) { return x[0]; }});
  CHECK(one_field(field, 1, 0) == Vector{{0, 0.25, 0.5, 0.75, 1}});
  CHECK(field.footprint(3, 1, 1).each == 0);
}

TEST_CASE("samplers refuse bad input with the cause") {
  const Box<2> box;
  CHECK_THROWS_WITH(matern(box, {.variance = -1}), mentions("variance"));
  CHECK_THROWS_WITH(matern(box, {.variance = 1e100}), mentions("at most"));
  CHECK_THROWS_WITH(matern(box, {.smoothness = 0}), mentions("smoothness"));
  CHECK_THROWS_WITH(matern(box, {.mean = 1e200}), mentions("mean"));
  CHECK_THROWS_WITH(matern(box, {.mean = [](Point<2> x) { return std::log(x[0] - 0.5); }}),
                    mentions("mean is NaN"));
  CHECK_THROWS_AS(matern(Box<3>()).make({.level = 20}), InvalidInput);
  CHECK(matern(Box<3>()).footprint(max_level, 1, 1).each > 1e25);
  CHECK_THROWS_AS(normal_parameters(0), InvalidInput);
  CHECK_THROWS_AS(uniform_parameters(2, 1, 0), InvalidInput);
}

TEST_CASE("parameters have their distribution") {
  constexpr Index count = 10000;
  Vector y;
  uniform_parameters(count, -3, 1).draw(Noise({}, 0), y);
  CHECK((y.minCoeff() > -3 && y.maxCoeff() < 1));
  CHECK(y.mean() == Approx(-1).margin(4 * std::sqrt(16.0 / 12 / count)));
  normal_parameters(count).draw(Noise({}, 0), y);
  CHECK(y.squaredNorm() / count == Approx(1).margin(4 * std::sqrt(2.0 / count)));
}
