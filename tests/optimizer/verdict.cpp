// What a run says of itself, and what it keeps when something goes wrong.

#include <thread>

#include "optimizer/toys.hpp"

namespace {

/// Springs, with an exception for the batches of one purpose.
template <class Failure>
struct Failing {
  ml::AnyEstimator inner = springs();
  std::function<bool(const ml::Batch&)> fails;
  Failure failure;

  [[nodiscard]] const ml::AnyControls& controls() const { return inner.controls(); }
  [[nodiscard]] ml::Estimate estimate(const ml::Iterate& x, const ml::Batch& batch) const {
    if (fails(batch)) throw Failure(failure);
    return inner.estimate(x, batch);
  }
};

const ml::RunOptions modest{.budget = {.work = 2e5}, .refinements = 1};

}  // namespace

TEST_CASE("a failure while judging costs the figures, not the control") {
  const auto judging = [](const ml::Batch& batch) { return batch.purpose == ml::Purpose::judging; };
  ml::AnyEstimator sound = springs();
  const ml::Vector expected = ml::minimize(sound, modest).control.values;
  const auto check = [&](auto failure, const char* cause) {
    Failing<decltype(failure)> estimator{.fails = judging, .failure = failure};
    const ml::Result result = ml::minimize(estimator, modest);
    CHECK(result.control.values == expected);
    CHECK(std::isnan(result.objective.value));
    CHECK(warns(result, fmt::format("The objective is missing: {}", cause)));
  };
  check(ml::SampleFailed("it broke", {}, 0), "it broke");
  check(ml::MemoryExceeded("no room"), "no room");
  check(std::bad_alloc(), "memory ran out");
}

TEST_CASE("a failure while measuring curvature costs no run") {
  const auto check = [](auto failure, Index first, Index last) {
    Index calls = 0;
    const auto probing = [&](const ml::Batch& batch) {
      const bool of_a_pool = batch.purpose == ml::Purpose::probing && batch.step > 0;
      return of_a_pool && ++calls >= first && calls <= last;
    };
    Failing<decltype(failure)> estimator{.fails = probing, .failure = failure};
    const ml::Result result = ml::minimize(estimator, modest);
    CHECK(calls >= first);
    CHECK(result.control.values.isApprox(Springs{.level = 1}.optimum(), 0.03));
    CHECK(warns(result, "while the curvature was measured"));
  };
  for (const Index call : {1, 2, 6}) check(ml::SampleFailed("it broke", {}, 0), call, call);
  check(ml::SampleFailed("it broke", {}, 0), 8, 1000);
  check(ml::MemoryExceeded("no room"), 8, 1000);
}

TEST_CASE("a failure while a step is tried is survived, and named") {
  // A trial takes a half's samples again, without their terms.
  const auto trial = [](const ml::Batch& batch) {
    return batch.purpose == ml::Purpose::descent && !batch.keep_terms;
  };
  int calls = 0;
  Failing<ml::SampleFailed> estimator{
      .fails = [&](const ml::Batch& batch) { return trial(batch) && ++calls == 1; },
      .failure = ml::SampleFailed("it broke", {}, 0)};
  const ml::Result result = ml::minimize(estimator, modest);
  CHECK(warns(result, "it broke"));
  CHECK(result.control.values.isApprox(Springs{.level = 1}.optimum(), 0.03));
}

TEST_CASE("a time budget expires, also with a slow solver", "[long]") {
  const auto slow = [](double y, ml::In z, ml::Vector& g) {
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
    return noisy_bowl(y / 10, z, g);
  };
  for (const Loss& loss : {Loss(noisy_bowl), Loss(slow)}) {
    ml::AnyEstimator estimator = estimator_of(ml::Euclidean(1), loss);
    const ml::Result result =
        ml::minimize(estimator, {.budget = {.seconds = 1.5}, .refinements = 0});
    CHECK(result.stop == ml::Stop::time);
    CHECK(result.seconds > 0.75);
    CHECK(result.control.values[0] == Approx(1).margin(0.3));
    CHECK(std::isfinite(result.objective.value));
  }
}

TEST_CASE("a stall is called a stall") {
  const auto ends = [](const Loss& loss, const ml::Budget& budget) {
    ml::AnyEstimator estimator = estimator_of(ml::Euclidean(2), loss);
    const ml::Result result = ml::minimize(estimator, {.budget = budget, .refinements = 0});
    CHECK(warns(result, "stalled") == (result.stop == ml::Stop::stalled));
    return result.stop;
  };
  const auto without_effect = [](double y, ml::In /*z*/, ml::Vector& /*g*/) { return y; };
  CHECK(ends(without_effect, {.work = 1e6}) == ml::Stop::stalled);

  const auto rounded = [](double /*y*/, ml::In z, ml::Vector& g) {
    const double loss = noisy_bowl(0, z, g);
    for (double& entry : g) entry += entry > 0 ? 1e-4 : -1e-4;
    return loss;
  };
  CHECK(ends(rounded, {.tolerance = 1e-2}) == ml::Stop::tolerance);
  CHECK(ends(rounded, {.tolerance = 1e-8}) == ml::Stop::stalled);
}

TEST_CASE("a run that ends worse than it began says so") {
  ml::AnyEstimator estimator = springs();
  const auto with_step = [&](double length) {
    return ml::mlsgd(estimator, {.budget = {.steps = 4}, .refinements = 1},
                     {.step = ml::ConstantStep(length)});
  };
  CHECK(with_step(10).worse_than_start);
  CHECK_FALSE(with_step(0.1).worse_than_start);
}

TEST_CASE("the paper's methods get a gap too", "[long]") {
  ml::AnyEstimator estimator = springs();
  const Springs exact{.level = 1};
  for (std::uint64_t seed = 0; seed < 10; ++seed) {
    const ml::Result result =
        ml::mlsgd(estimator, {.budget = {.steps = 30}, .seed = seed, .refinements = 1},
                  {.batch = {1024, 256}, .step = ml::ConstantStep(0.2)});
    const double gap = exact.objective(result.control.values) - exact.objective(exact.optimum());
    CHECK(gap < 2 * result.objective.gap);
    CHECK(gap > result.objective.gap / 8);
    CHECK(result.limit == ml::Limit::steps);
  }
}

TEST_CASE("the standard error does not depend on the first guess") {
  ml::AnyEstimator estimator = springs();
  ml::RunOptions far = modest;
  far.start = ml::Control{0, ml::Vector::Constant(Springs::size, 1e4)};
  CHECK(ml::minimize(estimator, far).objective.standard_error ==
        Approx(ml::minimize(estimator, modest).objective.standard_error).epsilon(0.3));
}

TEST_CASE("standard errors hold with heavy tails", "[long]") {
  // The loss has a kurtosis of about 1e5, and is judged on a few hundred samples.
  const Springs model{.sigma = 0.85};
  ml::AnyEstimator estimator = springs(model);
  constexpr int runs = 200;
  int covered = 0;
  for (std::uint64_t seed = 0; seed < runs; ++seed) {
    const ml::Result result =
        ml::minimize(estimator, {.budget = {.work = 2e4}, .seed = seed, .refinements = 0});
    const double error = result.objective.value - model.objective(result.control.values);
    covered += std::abs(error) < 2 * result.objective.standard_error ? 1 : 0;
  }
  CHECK(covered >= 0.95 * runs - 2 * std::sqrt(runs * 0.95 * 0.05));
}
