#include "optimizer/toys.hpp"

namespace {

/// Q = ½ ((1 + y) z - 1)² with y uniform on [0, 2], and a bias of second order in the factor.
struct Lever {
  int level = 0;
  double slope = 0;

  Lever operator()(int on) const { return {on}; }
  [[nodiscard]] double factor(double y) const { return 1 + y + y * y * std::exp2(-2 * level) / 8; }
  [[nodiscard]] double loss(double y, double z) const { return std::pow(factor(y) * z - 1, 2) / 2; }
  double solve(const ml::Vector& y, ml::In z) {
    slope = factor(y[0]) * (factor(y[0]) * z[0] - 1);
    return loss(y[0], z[0]);
  }
  void gradient(ml::Out g) const { g[0] = slope; }
};

ml::AnyEstimator lever(const ml::AnyRisk& risk) {
  return ml::Multilevel(ml::Problem(ml::Euclidean(1), ml::uniform_parameters(1, 0, 2), Lever{}),
                        {.threads = 1}, risk);
}

/// A risk by its textbook definition, from the sorted losses at the midpoints of a fine grid.
using Definition = std::function<double(const Eigen::ArrayXd&)>;

double by_quadrature(const Definition& definition, double z) {
  constexpr Index points = 4000;
  Eigen::ArrayXd losses(points);
  for (Index i = 0; i < points; ++i) losses[i] = Lever{1}.loss((2.0 * i + 1) / points, z);
  std::sort(losses.begin(), losses.end());
  return definition(losses);
}

double least_by_quadrature(const Definition& definition) {
  double low = 0;
  double high = 1;
  while (high - low > 1e-7) {
    const double third = (high - low) / 3;
    by_quadrature(definition, low + third) < by_quadrature(definition, high - third) ? high -= third
                                                                                     : low += third;
  }
  return by_quadrature(definition, low);
}

/// A measure of the user's own: the mean plus twice the squared excess over the threshold.
struct OneSided {
  ml::Penalty operator()(double x, double /*smoothing*/) const {
    return {x + 2 * x * std::max(x, 0.0), 1 + 4 * std::max(x, 0.0)};
  }
};

std::vector<std::pair<ml::AnyRisk, Definition>> measures() {
  using Losses = const Eigen::ArrayXd&;
  return {
      {ml::MeanVariance(8), [](Losses q) { return q.mean() + 8 * (q - q.mean()).square().mean(); }},
      {ml::Entropic(20), [](Losses q) { return std::log((20 * q).exp().mean()) / 20; }},
      {ml::CVaR(0.9), [](Losses q) { return q.tail(q.size() / 10).mean(); }}};
}

}  // namespace

TEST_CASE("each risk measure matches quadrature, and so does its optimum", "[long]") {
  for (const auto& measure : measures()) {
    ml::AnyEstimator estimator = lever(measure.first);
    const ml::Result result = ml::minimize(estimator, {.budget = {.work = 3e5}, .refinements = 1});
    const double exact = by_quadrature(measure.second, result.control.values[0]);
    CHECK(std::abs(result.objective.value - exact) < 4 * result.objective.standard_error);
    CHECK(exact == Approx(least_by_quadrature(measure.second)).epsilon(2e-3));
    const ml::Evaluation fresh =
        ml::evaluate(estimator, result.control.values, 1, {.samples = 20000});
    CHECK(std::abs(fresh.risk.value - exact) < 4 * fresh.risk.standard_error);
  }
}

TEST_CASE("the gap under CVaR allows for its smoothing") {
  // The loss is normal with the deviation z, so its CVaR is z² / 2 - (3 - φ(q) / 0.2) z.
  struct Gamble {
    double slope = 0;
    double solve(double y, ml::In z) {
      slope = z[0] - 3 + y;
      return z[0] * (z[0] / 2 - 3 + y);
    }
    void gradient(ml::Out g) const { g[0] = slope; }
  };
  constexpr double quantile = 0.8416212336;
  const double best =
      3 - std::exp(-quantile * quantile / 2) / std::sqrt(2 * std::numbers::pi) / 0.2;
  ml::AnyEstimator estimator = ml::Multilevel(
      ml::Problem(ml::Euclidean(1), ml::standard_normal(), [](int) { return Gamble(); }),
      {.threads = 1}, ml::CVaR(0.8));
  double gaps = 0, excesses = 0;
  for (std::uint64_t seed = 0; seed < 40; ++seed) {
    const ml::Result result =
        ml::minimize(estimator, {.budget = {.work = 2e4}, .seed = seed, .refinements = 0});
    gaps += result.objective.gap;
    excesses += std::pow(result.control.values[0] - best, 2) / 2;
  }
  CHECK(gaps > excesses);
  CHECK(gaps < 10 * excesses);
}

TEST_CASE("the paper's methods take a risk measure too") {
  const auto measure = measures().back();
  ml::AnyEstimator estimator = lever(measure.first);
  const ml::Result result = ml::bmlsgd(estimator, {.budget = {.work = 1e5}, .refinements = 1},
                                       {.step = ml::AdaptiveStep(0.1)});
  CHECK(by_quadrature(measure.second, result.control.values[0]) ==
        Approx(least_by_quadrature(measure.second)).epsilon(0.05));
}

TEST_CASE("each risk's gradient passes the Taylor test on fixed samples") {
  for (const ml::AnyRisk& risk :
       {measures()[0].first, measures()[1].first, measures()[2].first, ml::AnyRisk(OneSided{})}) {
    const ml::AnyEstimator estimator = lever(risk);
    const auto at = [&](double z) {
      return estimator.estimate({1, ml::Vector::Constant(1, z), 0.05, 0.1}, {.counts = {200, 50}});
    };
    const ml::Estimate here = at(0.4);
    const auto remainder = [&](double h) {
      return std::abs(at(0.4 + h).objective - here.objective - h * here.gradient[0]);
    };
    CHECK(std::log2(remainder(2e-4) / remainder(1e-4)) == Approx(2).margin(0.1));
  }
}

TEST_CASE("each risk tends to the mean in its limit") {
  const ml::Vector z = ml::Vector::Constant(1, 0.4);
  const double mean = ml::evaluate(lever({}), z, 0).risk.value;
  for (const ml::AnyRisk& risk :
       std::vector<ml::AnyRisk>{ml::MeanVariance(1e-7), ml::MeanVariance(0), ml::Entropic(1e-7),
                                ml::Entropic(0), ml::CVaR(1e-7)}) {
    CHECK(ml::evaluate(lever(risk), z, 0).risk.value == Approx(mean).epsilon(1e-6));
  }
}

TEST_CASE("an evaluation gives the loss's deviation and quantiles") {
  const ml::Evaluation found = ml::evaluate(lever({}), ml::Vector::Ones(1), 1, {.samples = 5000});
  for (const ml::Quantile& quantile : found.quantiles) {
    CHECK(std::abs(quantile.loss.value - Lever{1}.loss(2 * quantile.probability, 1)) <
          4 * quantile.loss.standard_error);
  }
  const double deviation = by_quadrature(
      [](const Eigen::ArrayXd& q) { return std::sqrt((q - q.mean()).square().mean()); }, 1);
  CHECK(std::abs(found.deviation.value - deviation) < 4 * found.deviation.standard_error);
}

TEST_CASE("an entropic risk that is infinite neither overflows nor looks confident") {
  const ml::Evaluation found =
      ml::evaluate(springs({.sigma = 1}, {}, {}, ml::Entropic(1e4)), ml::Vector::Ones(4), 0);
  CHECK(std::isfinite(found.risk.value));
  CHECK(std::isnan(found.risk.standard_error));
  REQUIRE(found.warnings.size() == 1);
  CHECK_THAT(found.warnings[0], mentions("may be infinite"));
  ml::AnyEstimator estimator = springs({.sigma = 1}, {}, {.lower = 1.0}, ml::Entropic(5));
  const ml::Result result = ml::minimize(estimator, {.budget = {.work = 1e5}, .refinements = 0});
  CHECK(std::isnan(result.objective.standard_error));
  CHECK_FALSE(result.warnings.empty());
}

TEST_CASE("a risk measure's parameter is checked") {
  CHECK_THROWS_WITH(ml::CVaR(1), mentions("between 0 and 1"));
  CHECK_THROWS_WITH(ml::CVaR(0), mentions("between 0 and 1"));
  CHECK_THROWS_WITH(ml::Entropic(-1), mentions("aversion"));
  CHECK_THROWS_WITH(ml::MeanVariance(-1), mentions("weight"));
}
