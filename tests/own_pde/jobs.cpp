#include "own_pde/heat.hpp"
#include "own_pde/pollutant.hpp"
#include "own_pde/wells.hpp"
#include "support/catch.hpp"

using namespace mlsgd;

namespace {

/// Optimises for the mean and for the risk, and gives how far the second control lowers the risk's
/// objective on the same fresh samples: a mean over independent rounds, with its standard error.
Figure gain_from_risk(AnyEstimator neutral, AnyEstimator averse, const RunOptions& run,
                      Index samples) {
  const Control plain = minimize(neutral, run).control;
  const Control careful = minimize(averse, run).control;
  std::vector<double> gains;
  for (std::uint64_t round = 0; round < 8; ++round) {
    const auto objective = [&](const Control& z) {
      return evaluate(averse, z.values, z.level,
                      {.samples = samples, .seed = round, .level = run.refinements})
          .objective.value;
    };
    gains.push_back(objective(plain) - objective(careful));
  }
  return detail::mean_of(gains, [](double gain) { return gain; });
}

template <class P>
void check_risk_pays(const P& problem, const AnyRisk& risk, double work, Index samples) {
  const Figure gain =
      gain_from_risk(Multilevel(problem, {}, AnyRisk()), Multilevel(problem, {}, risk),
                     {.budget = {.work = work}, .refinements = 1, .judge = false}, samples);
  CAPTURE(gain.value, gain.standard_error);
  CHECK(gain.value > 3 * gain.standard_error);
}

}  // namespace

TEST_CASE("wells tuned for CVaR have a lower CVaR than those tuned for the mean", "[long]") {
  check_risk_pays(wells::problem(6), CVaR(0.95), 8e5, 250);
}

TEST_CASE("tuned sinks do better than idle ones and than all at full rate", "[long]") {
  AnyEstimator estimator = Multilevel(pollutant::problem(6), {}, AnyRisk(CVaR(0.9)));
  const Vector z = minimize(estimator, {.budget = {.work = 1e5}, .refinements = 1, .judge = false})
                       .control.values;
  CHECK((z.minCoeff() >= 0 && z.maxCoeff() <= 1));
  const Figure tuned = evaluate(estimator, z, 1, {.samples = 200}).objective;
  for (const double rate : {0.0, 1.0}) {
    const Figure plain =
        evaluate(estimator, Vector::Constant(9, rate), 1, {.samples = 200}).objective;
    CHECK(plain.value - tuned.value > 3 * (plain.standard_error + tuned.standard_error));
  }
}

TEST_CASE("heating tuned for entropic risk has less of it than that tuned for the mean", "[long]") {
  check_risk_pays(heat::problem(4), Entropic(0.1), 3e6, 100);
}
