// A program written against version 0.1. It must go on compiling, and giving these answers, as it
// stands: add to it, but change nothing.

#include <mlsgd/mlsgd.hpp>

namespace ml = mlsgd;

namespace {

struct Normal {
  using Input = double;
  void draw(const ml::Noise& noise, double& y) const { y = noise.normal(0); }
};

/// The loss ½ (z - 3 - y)², alike on every level.
struct Spring {
  double stretch = 0;
  double solve(double y, ml::In z) {
    stretch = z[0] - 3 - y;
    return stretch * stretch / 2;
  }
  void gradient(ml::Out g) const { g[0] = stretch; }
};

bool near(const char* name, double value, double expected, double tolerance) {
  fmt::print("{}: {:.5g}, and {:.5g} is right\n", name, value, expected);
  return std::abs(value - expected) <= tolerance;
}

bool own_problem() {
  const ml::Problem problem(
      ml::Euclidean(1, {.lower = -10.0, .upper = 10.0}), [](int) { return Normal{}; },
      [](int) { return Spring{}; }, {.cost = 0.5});
  ml::Multilevel estimator(problem, {.threads = 2});
  ml::Index steps_seen = 0;
  const ml::Result result =
      ml::bsgd(estimator, {.budget = {.steps = 20}, .seed = 1, .refinements = 0},
               {.batch = 400, .step = ml::DecayingStep(2.0 / 3, 1)},
               [&](const ml::Report& report) { steps_seen = report.record.step; });
  const ml::Evaluation judged =
      ml::evaluate(estimator, result.control.values, 0, {.samples = 2000});
  return result.stop == ml::Stop::steps && steps_seen == 20 &&
         near("control", result.control.values[0], 2, 0.03) &&
         near("objective", judged.objective.value, 2, 4 * judged.objective.standard_error);
}

bool bundled_problem() {
  constexpr double pi = std::numbers::pi;
  const ml::Box<1> mesh({.cells = 16});
  const ml::Distributed controls(mesh, {.lower = -1000.0, .upper = 1000.0});
  const auto target = [](ml::Point<1> x) { return std::sin(pi * x[0]); };
  const ml::Problem problem(
      controls, ml::matern(mesh, {.variance = 0, .smoothness = 1, .length = 0.1}),
      ml::lognormal_diffusion(controls, {.target = target}), {.cost = std::pow(pi, -4)});
  ml::Multilevel estimator(problem);
  const ml::Result result = ml::minimize(estimator, {.budget = {.steps = 30}, .refinements = 1});
  return near("objective", result.objective.value, 0.125, 1e-3);
}

}  // namespace

int main() { return own_problem() && bundled_problem() ? 0 : 1; }
