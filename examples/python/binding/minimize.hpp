#pragma once

// The library's `minimize` on the statement that optimize.py hands over.

#include <pybind11/stl.h>

#include <mlsgd/controls/euclidean.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/fields/parameters.hpp>
#include <mlsgd/io/report.hpp>
#include <mlsgd/io/run_report.hpp>
#include <mlsgd/optimize/minimize.hpp>
#include <mlsgd/random/sobol.hpp>

#include "python_solver.hpp"

namespace mlsgd::python {

using namespace detail;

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
  if (!start.empty()) run.start = {0, Vector::Map(start.data(), std::ssize(start))};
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

inline py::dict described(const Result& result, std::span<const Constraint> asked) {
  using namespace py::literals;
  Json json = run_json(result);
  json.update(decision_json(result, asked));
  json.update({{"format", 1}, {"command", "solve"}});
  return py::dict("result"_a = json.dump(-1, ' ', false, Json::error_handler_t::replace),
                  "history"_a = history_csv(result.history),
                  "control"_a = bytes_of(result.control.values), "level"_a = result.control.level,
                  "worse_than_start"_a = result.worse_than_start);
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
