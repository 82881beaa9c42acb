#include <mlsgd/random/sobol.hpp>
#include <set>

#include "support/catch.hpp"

using namespace mlsgd;

namespace {
double normal_cdf(double x) { return std::erfc(-x / std::numbers::sqrt2) / 2; }
}  // namespace

TEST_CASE("the normal quantile inverts the distribution function") {
  double worst = 0;
  for (double rank = 0; rank < 0x1p31; rank = std::floor(1.01 * rank + 1)) {
    const detail::simd::Words bits = detail::simd::Words{} + static_cast<std::uint32_t>(rank);
    const double x = detail::normal_quantile(bits)[0];
    const double density = std::exp(-x * x / 2) / std::sqrt(2 * std::numbers::pi);
    worst = std::max({worst, std::abs(normal_cdf(x) - (rank + 0.5) * 0x1p-32) / density,
                      std::abs(detail::normal_quantile(~bits)[0] + x)});
  }
  CHECK(worst < 3e-6);
}

TEST_CASE("scrambled Sobol points keep their strata") {
  const Sobol sobol(37);
  REQUIRE(sobol.dimensions() == 40);
  std::vector<float> x(40);
  std::vector<std::set<int>> strata(41);
  for (Index point = 64; point < 128; ++point) {
    sobol({.seed = 3}, 5, point, x);
    for (int i = 0; i < 40; ++i) strata[i].insert(static_cast<int>(64 * normal_cdf(x[i])));
    strata[40].insert(static_cast<int>(8 * normal_cdf(x[0])) +
                      8 * static_cast<int>(8 * normal_cdf(x[1])));
  }
  for (const std::set<int>& filled : strata) CHECK(filled.size() == 64);
  CHECK_THROWS_WITH(Sobol(0), mentions("between 1 and"));
  CHECK_THROWS_AS(Sobol(4)({}, 0, 0, x), InvalidInput);
}

TEST_CASE("over its randomisations a Sobol point is a vector of independent normals") {
  constexpr int count = 20000;
  const Sobol sobol(20);
  Eigen::MatrixXf points(20, count);
  for (int i = 0; i < count; ++i) sobol({.step = i % 2}, i / 2, 0, {&points(0, i), 20});
  const Eigen::MatrixXf covariance = points.lazyProduct(points.transpose()) / count;
  CHECK(points.rowwise().mean().cwiseAbs().maxCoeff() < 4.5 / std::sqrt(count));
  CHECK((covariance - Eigen::MatrixXf::Identity(20, 20)).cwiseAbs().maxCoeff() <
        4.5 * std::sqrt(2.0 / count));
}
