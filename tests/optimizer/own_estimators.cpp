#include <future>

#include "optimizer/model_problem.hpp"

namespace {

/// Has only what a GradientEstimator must have.
struct Wrapper {
  ml::AnyEstimator inner;

  [[nodiscard]] const ml::AnyControls& controls() const { return inner.controls(); }
  [[nodiscard]] ml::Estimate estimate(const ml::Iterate& x, const ml::Batch& batch) const {
    return inner.estimate(x, batch);
  }
};

/// The mean of `noisy_bowl`, with nothing said of levels, work or variances.
struct Bare {
  [[nodiscard]] static ml::Euclidean controls() { return ml::Euclidean(2); }
  static ml::Estimate estimate(const ml::Iterate& x, const ml::Batch& batch) {
    ml::Estimate mean{.gradient = ml::Vector::Zero(2)};
    ml::Vector g;
    const auto count = static_cast<double>(batch.counts[0]);
    for (Index i = 0; i < batch.counts[0]; ++i) {
      const ml::Noise noise({batch.seed, batch.step, 0, batch.purpose}, i);
      mean.objective += noisy_bowl(noise.normal(0), x.control, g) / count;
      mean.gradient += g / count;
    }
    return mean;
  }
};

/// A wrapper with services of its own, which pass on only the prices.
struct Served : Wrapper {
  struct Services final : ml::EstimatorServices {
    ml::AnyEstimator inner;
    bool follows;
    Services(ml::AnyEstimator wrapped, bool all) : inner(std::move(wrapped)), follows(all) {}
    [[nodiscard]] std::optional<ml::LevelFacts> facts(int level) const override {
      return inner.facts(level);
    }
    [[nodiscard]] bool follows_batches() const override { return follows; }
  };

  bool follows;
  [[nodiscard]] std::shared_ptr<Services> services() const {
    return std::make_shared<Services>(inner, follows);
  }
};

/// `noisy_bowl` in lanes. It throws on one input, and leaves NaN in the lanes from `written` on.
struct LaneBowls {
  double fatal;
  int written;
  ml::Lanes slopes{};

  [[nodiscard]] LaneBowls make(const ml::Placement& /*placement*/) const {
    return {fatal, written};
  }
  static int lanes(int /*level*/) { return ml::detail::simd::width; }
  static double solve(const ml::Vector& /*y*/, ml::In /*z*/) { return ml::unknown; }
  static void gradient(ml::Out g) { g.setConstant(ml::unknown); }

  void solve_lanes(const ml::Lanes& y, ml::In z, std::span<double> losses) {
    slopes.resize(1, y.lanes());
    for (int lane = 0; lane < y.lanes(); ++lane) {
      if (y(0, lane) == static_cast<float>(fatal)) throw ml::SolveFailed("fatal", lane);
      slopes(0, lane) = static_cast<float>(lane < written ? z[0] - 1 - y(0, lane) : ml::unknown);
      losses[lane] = std::pow(slopes(0, lane), 2) / 2;
    }
  }
  void gradient_lanes(ml::ScaledLanes& g) const {
    g.values.resize(1, slopes.lanes());
    std::copy_n(slopes.data(), slopes.lanes(), g.values.data());
    g.unit.fill(1);
  }
};

}  // namespace

TEST_CASE("an estimator that wraps Multilevel takes the same steps", "[mpi]") {
  const ModelProblem problem{.cost = 1e-5, .cells = 4};
  for (const ml::AnyRisk& risk : {ml::AnyRisk(), ml::AnyRisk(ml::CVaR(0.8))}) {
    Wrapper wrapper{problem.estimator({.threads = 1, .team = world()}, risk)};
    const ml::RunOptions options{.budget = {.work = 5e4, .steps = 10}, .refinements = 1};
    CHECK(same_bits(ml::minimize(wrapper, options), ml::minimize(wrapper.inner, options)));
  }
}

TEST_CASE("a user's own services can ask for the bias on a finer mesh") {
  for (const bool follows : {false, true}) {
    Served served{{ModelProblem{.cost = 1e-5, .cells = 4}.estimator({.threads = 1})}, follows};
    const ml::Result result =
        ml::minimize(served, {.budget = {.work = 1e6}, .refinements = 0, .judge_finer = true});
    CHECK(std::isfinite(result.objective.bias) == follows);
  }
}

TEST_CASE("an estimator with only the required members runs") {
  Bare bare;
  const ml::Result result = ml::minimize(bare, {.budget = {.work = 4e5}, .refinements = 0});
  // Most of the 100,000 samples count.
  CHECK(result.control.values.isApproxToConstant(1, 4 / std::sqrt(5e4)));
  CHECK(result.objective.value == Approx(1).margin(0.05));
  CHECK(std::isnan(result.objective.standard_error));
  CHECK(ml::minimize(bare, {.budget = {.steps = 5}}).steps == 5);
  CHECK(ml::bmlsgd(bare, {.budget = {.steps = 5}}, {.step = ml::ConstantStep(0.5)}).steps == 5);
}

TEST_CASE("a lane that is not in use does no harm") {
  const auto normal = [](Index sample) { return ml::Noise({}, sample).normal(0); };
  struct Normal {
    using Input [[maybe_unused]] = ml::Vector;
    static void draw(const ml::Noise& noise, ml::Vector& y) { y.setConstant(1, noise.normal(0)); }
  };
  const ml::Multilevel estimator(ml::Problem(
      ml::Euclidean(1), [](int) { return Normal(); }, LaneBowls{normal(3), 2}));
  const ml::Iterate x{0, ml::Vector::Zero(1)};
  const ml::Estimate two = estimator.estimate(x, {.counts = {2}});
  CHECK(two.levels[0].lanes > 2);
  CHECK(two.gradient[0] == Approx(-1 - (normal(0) + normal(1)) / 2).margin(1e-6));
  CHECK_THROWS_WITH(estimator.estimate(x, {.counts = {3}}), mentions("sample 2"));
  CHECK_THROWS_WITH(estimator.estimate(x, {.counts = {4}}), mentions("sample 3"));
}

TEST_CASE("two threads may call one const estimator") {
  const ml::AnyEstimator estimator = ModelProblem{.cells = 4}.estimator({.threads = 2});
  const auto gradients = [&](int finest) {
    ml::Vector sum = estimator.controls().zero(finest);
    const ml::Iterate x{finest, ml::Vector::Ones(sum.size())};
    for (Index step = 0; step < 30; ++step)
      sum +=
          estimator.estimate(x, {.step = step, .counts = ml::detail::paper_batch(finest)}).gradient;
    return sum;
  };
  std::future<ml::Vector> other = std::async(std::launch::async, gradients, 2);
  const ml::Vector own = gradients(1);
  CHECK(other.get() == gradients(2));
  CHECK(own == gradients(1));
}
