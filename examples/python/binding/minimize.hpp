#pragma once

// The library's `minimize` on the statement that optimize.py hands over.

#include <pybind11/stl.h>

#include <mlsgd/controls/euclidean.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/fields/parameters.hpp>
#include <mlsgd/io/report.hpp>
#include <mlsgd/optimize/minimize.hpp>
#include <mlsgd/random/sobol.hpp>

#include "python_solver.hpp"

namespace mlsgd::python {

using Numbers = std::vector<double>;

/// Reads a Python object's attributes as the type that each is assigned to.
class Attributes {
 public:
  explicit Attributes(py::handle object) : object_(py::reinterpret_borrow<py::object>(object)) {}

  template <std::movable T>
  [[nodiscard]] T get(const char* name) const {
    return object_.attr(name).cast<T>();
  }

 private:
  py::object object_;
};

inline ProblemOptions problem_options(const Attributes& given) {
  ProblemOptions options{.cost = given.get<double>("cost"),
                         .has_loss = given.get<bool>("has_loss"),
                         .price = given.get<Numbers>("price"),
                         .sparsity = given.get<double>("sparsity"),
                         .minimize = given.get<std::string>("minimize"),
                         .maximize = given.get<std::string>("maximize")};
  for (const py::handle item : given.get<py::list>("outputs")) {
    const Attributes output(item);
    options.outputs.push_back({output.get<std::string>("name"), output.get<Index>("entries"),
                               output.get<bool>("affine")});
  }
  for (const py::handle item : given.get<py::list>("constraints")) {
    const Attributes limit(item);
    options.constraints.push_back(
        {limit.get<std::string>("output"), limit.get<Numbers>("sum"), limit.get<Numbers>("lower"),
         limit.get<Numbers>("upper"), limit.get<std::optional<double>>("probability"),
         limit.get<std::optional<double>>("cvar"), limit.get<bool>("each")});
  }
  return options;
}

inline RunOptions run_options(const Attributes& given) {
  RunOptions run{.budget = {.seconds = given.get<double>("seconds"),
                            .work = given.get<double>("work"),
                            .steps = given.get<std::optional<Index>>("steps"),
                            .tolerance = given.get<double>("tolerance")},
                 .seed = given.get<std::uint64_t>("seed"),
                 .refinements = given.get<int>("refinements")};
  const auto start = given.get<Numbers>("start");
  if (!start.empty()) run.start = {0, detail::dense::copy_of({start.data(), std::ssize(start)})};
  return run;
}

inline AnyRisk risk_of(const Attributes& given) {
  const auto name = given.get<std::string>("risk");
  const auto parameter = given.get<double>("risk_parameter");
  if (name == "MeanVariance") return MeanVariance(parameter);
  if (name == "Entropic") return Entropic(parameter);
  if (name == "CVaR") return CVaR(parameter);
  return Mean();
}

/// Under the names of result.json and history.csv.
inline py::dict described(const Result& result, std::span<const Constraint> asked) {
  using namespace py::literals;
  py::list levels, history;
  for (const LevelSummary& level : result.levels) {
    levels.append(py::dict("level"_a = levels.size(), "nodes"_a = level.nodes,
                           "samples"_a = level.samples, "variance"_a = level.variance,
                           "seconds_per_sample"_a = level.seconds_per_sample));
  }
  for (const StepRecord& r : result.history) {
    history.append(Numbers{static_cast<double>(r.step), r.seconds, r.objective, r.gradient_norm,
                           r.step_size, static_cast<double>(r.finest_level), r.objective_error,
                           r.gradient_error, r.work});
  }
  const Objective& objective = result.objective;
  py::dict found;
  found["objective"] =
      py::dict("value"_a = objective.value, "standard_error"_a = objective.standard_error,
               "bias"_a = objective.bias, "gap"_a = objective.gap);
  found["stop"] = name_of(result.stop);
  found["steps"] = result.steps;
  found["seconds"] = result.seconds;
  found["work"] = result.work;
  found["gradient_norm"] = result.gradient_norm;
  found["limit"] = name_of(result.limit);
  found["advice"] = result.advice;
  found["warnings"] = result.warnings;
  found["levels"] = levels;
  found["history"] = history;
  found["control"] = bytes_of(result.control.values);
  found["level"] = result.control.level;
  found["worse_than_start"] = result.worse_than_start;
  found["decision"] = decision_json(result, asked).dump();
  return found;
}

inline py::dict minimize_statement(py::handle statement, py::handle make_adapter,
                                   const std::atomic<bool>& stop) {
  constexpr int sobol_dimensions = 64;
  const Attributes given(statement);
  const Problem problem(Euclidean(given.get<Index>("size"),
                                  {given.get<Numbers>("lower"), given.get<Numbers>("upper")}),
                        NormalParameters{given.get<Index>("parameters")},
                        PythonSolvers{make_adapter, given.get<std::vector<Index>>("nodes")},
                        problem_options(given));
  const EstimatorOptions resources{.threads = given.get<int>("threads"),
                                   .quasi = quasi_monte_carlo(Sobol(sobol_dimensions))};
  const AnyRisk risk = risk_of(given);
  RunOptions run = run_options(given);
  run.interrupt = &stop;
  Result result;
  try {
    const py::gil_scoped_release unlocked;
    Multilevel estimator(problem, resources, risk);
    result = minimize(estimator, run);
  } catch (const Raised& raised) {
    throw raised.error;
  }
  return described(result, problem.options.constraints);
}

}  // namespace mlsgd::python
