// The default method on losses whose optimum is known.

#include <mlsgd/optimize/newton/quadratic.hpp>
#include <random>

#include "optimizer/toys.hpp"

namespace {

/// ½ Σ h_k (m_k · (z - centre) - noise y_k)², for orthogonal modes m_k whose curvatures h_k fall
/// evenly in the logarithm. Each y_k is a standard normal.
struct Valleys {
  Valleys(Index size, double condition, unsigned seed) : centre(size), curvatures(size) {
    std::mt19937 bits(seed);
    for (Index k = 0; k < size; ++k) {
      ml::Vector& mode = modes.emplace_back(size);
      for (double& entry : mode) entry = static_cast<double>(bits()) * 0x1p-31 - 1;
      for (Index j = 0; j < k; ++j) mode -= mode.dot(modes[j]) * modes[j];
      mode.normalize();
      centre[k] = static_cast<double>(bits()) * 0x1p-31 - 1;
      curvatures[k] = std::pow(condition, -static_cast<double>(k) / static_cast<double>(size - 1));
    }
  }

  [[nodiscard]] ml::Vector times(const ml::Vector& v) const {
    ml::Vector product = ml::Vector::Zero(v.size());
    for (Index k = 0; k < v.size(); ++k) product += curvatures[k] * modes[k].dot(v) * modes[k];
    return product;
  }
  [[nodiscard]] double gap(const ml::Vector& z) const {
    return (z - centre).dot(times(z - centre)) / 2;
  }

  double solve(const ml::Vector& y, ml::In z) {
    slope = ml::Vector::Zero(z.size());
    double loss = 0;
    for (Index k = 0; k < z.size(); ++k) {
      const double misfit = modes[k].dot(z - centre) - noise * y[k];
      slope += curvatures[k] * misfit * modes[k];
      loss += curvatures[k] * misfit * misfit / 2;
    }
    return loss;
  }
  void gradient(ml::Out g) const { g = slope; }

  struct Normals {
    using Input = ml::Vector;
    Index size;
    void draw(const ml::Noise& normals, ml::Vector& y) const {
      y.resize(size);
      for (Index k = 0; k < size; ++k) y[k] = normals.normal(k);
    }
  };

  [[nodiscard]] ml::AnyEstimator estimator() const {
    const auto samplers = [size = centre.size()](int /*level*/) { return Normals{size}; };
    return ml::Multilevel(ml::Problem(ml::Euclidean(centre.size()), samplers,
                                      [*this](int /*level*/) { return *this; }),
                          {.threads = 1});
  }

  std::vector<ml::Vector> modes;
  ml::Vector centre;
  ml::Vector curvatures;
  double noise = 1e-3;
  ml::Vector slope;
};

/// The unit ball, which is no box.
struct Ball : ml::Euclidean {
  using Euclidean::Euclidean;
  static void project(int /*level*/, ml::Out z) { z /= std::max(z.norm(), 1.0); }
};

template <class Controls>
ml::Result minimum_of(const Controls& controls, const Loss& loss, double work = 4e5) {
  ml::AnyEstimator estimator = estimator_of(controls, loss);
  return ml::minimize(estimator, {.budget = {.work = work}, .seed = 3, .refinements = 0});
}

}  // namespace

TEST_CASE("a step is the least of its quadratic within the bounds") {
  for (unsigned seed = 0; seed < 40; ++seed) {
    const Index size = 2 + seed % 9;
    const Valleys truth(size, 1e6, seed);
    const ml::AnyControls controls(ml::Euclidean(size, {.lower = -0.4, .upper = 0.3}));
    const ml::Vector z = ml::Vector::Zero(size);
    const ml::Vector g = truth.times(z - truth.centre);
    ml::detail::Hessian hessian(controls);
    hessian.restart(0, 0, ml::Vector::Ones(size));
    for (Index k = 0; k < size; ++k) {
      const ml::Vector move = hessian.conjugate(ml::Vector::Unit(size, k));
      REQUIRE(hessian.learn(move, truth.times(move)));
    }
    const ml::Vector found = ml::detail::Quadratic(controls, hessian).solve(0, z, g, 1, 1e-10).move;

    ml::Vector best = z;  // By exact minimisation along one entry after the other.
    for (int sweep = 0; sweep < 300; ++sweep) {
      for (Index k = 0; k < size; ++k) {
        const ml::Vector column = truth.times(ml::Vector::Unit(size, k));
        best[k] = std::clamp(best[k] - column.dot(best - truth.centre) / column[k], -0.4, 0.3);
      }
    }
    CAPTURE(seed);
    CHECK((found.minCoeff() >= -0.4 && found.maxCoeff() <= 0.3));
    CHECK(truth.gap(found) <= truth.gap(best) + 1e-3 * (truth.gap(z) - truth.gap(best)));
  }
}

TEST_CASE("however flat its valleys, a loss is solved as far as its noise allows", "[long]") {
  constexpr int runs = 60;
  int held = 0;
  for (unsigned seed = 0; seed < runs; ++seed) {
    const Index size = 2 + seed % 20;
    const Valleys valleys(size, std::pow(10.0, 2 + seed % 7), seed);
    ml::AnyEstimator estimator = valleys.estimator();
    constexpr double samples = 4000;
    const ml::Result result =
        ml::minimize(estimator, {.budget = {.work = 2 * samples * static_cast<double>(size)},
                                 .seed = seed,
                                 .refinements = 0});
    const double gap = valleys.gap(result.control.values);
    const double optimum = valleys.noise * valleys.noise * valleys.curvatures.sum() / 2;
    CAPTURE(seed, gap / optimum, result.objective.gap / optimum);
    // The optimum of all the samples would leave 1 / samples of J, times a χ² with mean 1.
    CHECK(gap < 40 / samples * optimum);
    CHECK(result.objective.gap < 0.03 * optimum);
    held += gap < 2 * result.objective.gap ? 1 : 0;
  }
  // 95 of 100, less two standard errors.
  CHECK(held >= 0.95 * runs - 2 * std::sqrt(runs * 0.95 * 0.05));
}

TEST_CASE("each control may have its own unit") {
  const ml::Vector units{{1e9, 1e-7, 1.0}};
  const auto loss = [&](double y, ml::In z, ml::Vector& g) {
    const ml::Vector x = z.cwiseQuotient(units);
    const double sum = x.sum() - 3 - 0.1 * y;
    g = (x.array() - 1 + sum).matrix().cwiseQuotient(units);
    return ((x.array() - 1).square().sum() + sum * sum) / 2;
  };
  CHECK(minimum_of(ml::Euclidean(3), loss)
            .control.values.cwiseQuotient(units)
            .isApproxToConstant(1, 0.01));
}

TEST_CASE("a constant in the loss changes no step") {
  const auto with = [](double constant) {
    const auto loss = [=](double y, ml::In z, ml::Vector& g) {
      return constant + noisy_bowl(y, z, g);
    };
    return minimum_of(ml::Euclidean(2), loss, 2e4).control.values;
  };
  CHECK(with(-2) == with(1e3));
}

TEST_CASE("losses that are not quadratic") {
  SECTION("a wall beside a slope") {
    // E exp(z + y / 4) - 20 z is least at log 20 - 1 / 32.
    const auto loss = [](double y, ml::In z, ml::Vector& g) {
      g[0] = std::exp(z[0] + y / 4) - 20;
      return g[0] - 20 * z[0];
    };
    CHECK(minimum_of(ml::Euclidean(1), loss).control.values[0] ==
          Approx(std::log(20) - 1.0 / 32).margin(0.005));
  }
  SECTION("a start on a hill") {
    const auto loss = [](double y, ml::In z, ml::Vector& g) {
      const double x = z[0] + 0.05;
      g << x * x * x - x + 0.1 * y, z[1] - z[0];
      g[0] -= g[1];
      return x * x * x * x / 4 - x * x / 2 + 0.1 * y * x + g[1] * g[1] / 2;
    };
    const ml::Vector z = minimum_of(ml::Euclidean(2), loss).control.values;
    CHECK(std::abs(z[0] + 0.05) == Approx(1).margin(0.005));
    CHECK(z[1] == Approx(z[0]).margin(0.005));
  }
  SECTION("no curvature at all") {
    const auto loss = [](double y, ml::In z, ml::Vector& g) {
      g << 1 + y, -2 + y;
      return g.dot(z);
    };
    const ml::Result result = minimum_of(ml::Euclidean(2, {.lower = -3, .upper = 500}), loss);
    CHECK(result.control.values.isApprox(ml::Vector{{-3, 500}}, 1e-4));
  }
}

TEST_CASE("the admissible set need not be a box") {
  // On the sphere, h_k (z_k - c_k) = -z_k holds for z = (0.6, 0.8).
  const auto loss = [](double y, ml::In z, ml::Vector& g) {
    const ml::Vector misfit = z - ml::Vector{{0.6 + 0.6 / 100, 1.6 + 0.1 * y}};
    g << 100 * misfit[0], misfit[1];
    return g.dot(misfit) / 2;
  };
  CHECK(minimum_of(Ball(2), loss).control.values.isApprox(ml::Vector{{0.6, 0.8}}, 0.005));
}

TEST_CASE("a risk is minimised where the first guess is far off") {
  // The loss is ½ (z - 1000 - y)², whose CVaR is least at 1000 by symmetry.
  struct Solver {
    double misfit = 0;
    double solve(double y, ml::In z) { return std::pow(misfit = z[0] - 1000 - y, 2) / 2; }
    void gradient(ml::Out g) const { g[0] = misfit; }
  };
  const ml::Problem problem(ml::Euclidean(1), ml::standard_normal(), [](int) { return Solver(); });
  for (const ml::AnyRisk& risk : {ml::AnyRisk(ml::CVaR(0.9)), ml::AnyRisk(ml::MeanVariance(3)),
                                  ml::AnyRisk(ml::Entropic(0.1))}) {
    ml::Multilevel estimator(problem, {.threads = 1}, risk);
    const ml::Result result = ml::minimize(estimator, {.budget = {.work = 2e5}, .refinements = 0});
    CHECK(result.control.values[0] == Approx(1000).margin(0.05));
  }
}
