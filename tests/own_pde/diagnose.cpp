#include <mlsgd/diagnose/diagnose.hpp>
#include <set>

#include "any_problem.hpp"
#include "own_pde/elasticity.hpp"
#include "own_pde/pollutant.hpp"
#include "own_pde/run.hpp"
#include "own_pde/wells.hpp"
#include "support/catch.hpp"

using namespace mlsgd;

namespace {

struct UntransposedPollutant : pollutant::Solver {
  using Solver::Solver;
  void gradient(Out g) {
    const Vector adjoint = lu_.solve(space_.zero_fixed(mass_ * u_));
    g = -pollutant::loss_weight * sinks_.transpose() * adjoint;
  }
};

/// The loss ½ ∫ (exp(field(y, x)) z - target)² on a line. `factor` spoils its gradient.
TestProblem pointwise_problem(double factor = 1, double waves = 1, double target = 1) {
  const Box<1> line({.cells = 4});
  const Distributed controls(line);
  return {{controls}, samplers_of(normal_parameters(2)), [=](int level) {
            return TestSolver{[=](const Vector& y, In z, Vector& gradient) {
              const Eigen::ArrayXd phase = Eigen::ArrayXd::LinSpaced(z.size(), 0, waves);
              const Eigen::ArrayXd gain = (y[0] * phase.cos() / 3 + y[1] * phase.sin() / 3).exp();
              const Vector misfit = gain * z.array() - target;
              gradient = factor * gain * misfit.array();
              return controls.dot(level, misfit, misfit) / 2;
            }};
          }};
}

Diagnosis diagnosis_of(TestProblem problem, const DiagnosisOptions& options = {}) {
  return diagnose(Multilevel(std::move(problem)), options);
}

std::string failed_checks(const Diagnosis& diagnosis) {
  std::set<std::string> names;
  for (const DiagnosisCheck& check : diagnosis.checks) {
    if (!check.passed()) names.insert(check.name);
  }
  std::string list;
  for (const std::string& name : names) list += (list.empty() ? "" : " ") + name;
  return list;
}

}  // namespace

TEST_CASE("every example passes its diagnosis") {
  const auto check = [](const AnyEstimator& estimator) {
    const Diagnosis diagnosis = diagnose(estimator, {.finest = 1, .samples = 40});
    CAPTURE(describe(diagnosis));
    CHECK(diagnosis.passed());
  };
  check(Multilevel(rod::problem()));
  check(Multilevel(reaction::problem(Box<2>({.cells = 4}))));
  check(Multilevel(pollutant::problem(8), {}, CVaR(0.9)));
  check(Multilevel(wells::problem(8), {}, CVaR(0.95)));
  check(Multilevel(heat::problem(4), {}, Entropic(0.1)));
  check(Multilevel(elasticity::problem(2)));
}

TEST_CASE("a right problem passes in any units, with the rates of its discretisation") {
  for (const double target : {1e-20, 1.0, 1e20}) {
    const Diagnosis diagnosis = diagnosis_of(pointwise_problem(1, 1, target));
    CAPTURE(describe(diagnosis));
    CHECK(diagnosis.passed());
    CHECK(diagnosis.warnings.empty());
    CHECK(diagnosis.beta == Approx(4).margin(1.1));
  }
  CHECK(diagnose(Multilevel(rod::problem())).alpha == Approx(2).margin(0.1));
}

TEST_CASE("the diagnosis names a wrong sign, a lost factor and a gradient of zero") {
  const Diagnosis sign = diagnosis_of(pointwise_problem(-1));
  CHECK(failed_checks(sign) == "taylor");
  CHECK_THAT(sign.verdict, mentions("wrong sign"));
  CHECK_THAT(diagnosis_of(pointwise_problem(1e-4)).verdict, mentions("is 0.0001 times"));
  CHECK_THAT(diagnosis_of(pointwise_problem(0)).verdict, mentions("gradient is zero"));
  CHECK(failed_checks(diagnosis_of(pointwise_problem(1.02))) == "taylor");
}

TEST_CASE("the diagnosis names a derivative that was not divided by the weights") {
  const reaction::Controls controls = reaction::problem(Box<2>({.cells = 8})).controls;
  const auto solvers = [=](int level) {
    const TestSolver right = erased(std::make_shared<reaction::Solver>(controls, level));
    return TestSolver{[=](const Vector& y, In z, Vector& gradient) {
      const double loss = right.loss(y, z, gradient);
      for (Index i = 0; i < z.size(); ++i) gradient[i] *= controls.weights(level)[i];
      return loss;
    }};
  };
  const Diagnosis diagnosis =
      diagnosis_of({{controls}, samplers_of(normal_parameters(controls.size(0))), solvers},
                   {.finest = 0, .samples = 2});
  CHECK_THAT(diagnosis.verdict, mentions("not divided by the weights"));
}

TEST_CASE("the tutorial's result is judged and saved") {
  const Box<2> mesh({.cells = {4, 2}});
  AnyEstimator estimator = Multilevel(reaction::problem(mesh));
  const Result result = minimize(estimator, {.budget = {.work = 2e5}, .refinements = 1});
  const std::filesystem::path folder =
      std::filesystem::temp_directory_path() / fmt::format("mlsgd-tutorial-{}", getpid());
  std::filesystem::create_directory(folder);
  const Figure judged = reaction::judge_and_save(estimator, mesh, result, folder);
  CHECK(judged.value ==
        Approx(result.objective.value)
            .margin(4 * std::hypot(judged.standard_error, result.objective.standard_error)));
  CHECK(read_npy(folder / "control.npy").shape == Shape{5, 9});
  std::filesystem::remove_all(folder);
}

TEST_CASE("the diagnosis names an adjoint that is not transposed") {
  const pollutant::Sinks sinks = pollutant::problem(8).controls;
  const Diagnosis diagnosis = diagnosis_of(
      {{sinks},
       samplers_of(uniform_parameters(pollutant::parameter_count, -1, 1)),
       [=](int level) { return erased(std::make_shared<UntransposedPollutant>(sinks, level)); }},
      {.finest = 0, .samples = 2});
  CHECK(failed_checks(diagnosis) == "adjoint taylor");
  CHECK_THAT(diagnosis.verdict, mentions("not the transpose"));
}

TEST_CASE("the diagnosis names a restriction that is not the prolongation's adjoint") {
  TestProblem problem = pointwise_problem();
  problem.controls.other_coarsen = [](int, In fine, Out coarse) {
    for (Index i = 0; i < coarse.size(); ++i) coarse[i] = fine[2 * i];
  };
  const Diagnosis diagnosis = diagnosis_of(problem);
  CHECK(failed_checks(diagnosis) == "transfer");
  CHECK_THAT(diagnosis.verdict, mentions("not the prolongation's adjoint"));
}

TEST_CASE("the diagnosis names a wrong cost gradient") {
  TestProblem problem = pointwise_problem();
  // The derivative, without the division by the inner product's weights.
  problem.options = {.cost = 1e3, .extra_cost = pollutant::pumping_cost};
  CHECK(failed_checks(diagnosis_of(problem)) == "cost");
}

TEST_CASE("the diagnosis names faults of the coupling") {
  TestProblem problem = pointwise_problem();
  problem.samplers = samplers_of(normal_parameters(2), [](Vector& y) { y *= 0.7; });
  const Diagnosis biased = diagnosis_of(problem, {.finest = 1, .samples = 4000});
  CHECK(failed_checks(biased) == "telescoping");
  CHECK_THAT(biased.verdict, mentions("do not telescope"));

  problem.samplers = samplers_of(normal_parameters(2), [](Vector& y) { y = -y; });
  const Diagnosis uncoupled = diagnosis_of(problem);
  CHECK(uncoupled.passed());
  CHECK_THAT(uncoupled.verdict, mentions("hardly coupled"));

  const Diagnosis unresolved = diagnosis_of(pointwise_problem(1, 14));
  CAPTURE(describe(unresolved));
  CHECK(unresolved.passed());
  CHECK_THAT(unresolved.verdict, mentions("coarsest mesh is too coarse"));
}

TEST_CASE("the diagnosis refuses bad options") {
  CHECK_THROWS_WITH(diagnosis_of(pointwise_problem(), {.finest = -1}), mentions("finest"));
  CHECK_THROWS_WITH(diagnosis_of(pointwise_problem(), {.samples = 1}), mentions("samples"));
}
