#pragma once

#include <mlsgd/estimate/multilevel.hpp>

// One problem type for all the small PDEs of these tests, so that the estimator is compiled once.

struct TestSampler {
  using Input = mlsgd::Vector;
  std::function<void(const mlsgd::Noise&, Input&)> draw;
  std::function<void(Input&)> coarse;
};

/// Gives the loss and writes its gradient.
using Loss = std::function<double(const mlsgd::Vector& y, mlsgd::In z, mlsgd::Vector& gradient)>;

struct TestSolver {
  Loss loss;
  mlsgd::Vector slope{};

  double solve(const mlsgd::Vector& y, mlsgd::In z) { return loss(y, z, slope); }
  void gradient(mlsgd::Out g) const { g = slope; }
};

/// Hides what else a control space offers.
struct TestControls {
  mlsgd::AnyControls any;
  std::function<void(int, mlsgd::In, mlsgd::Out)> other_coarsen{};

  [[nodiscard]] mlsgd::Index size(int level) const { return any.size(level); }
  [[nodiscard]] double dot(int level, mlsgd::In a, mlsgd::In b) const {
    return any.dot(level, a, b);
  }
  void prolong(int level, mlsgd::In a, mlsgd::Out b) const { any.prolong(level, a, b); }
  void coarsen(int level, mlsgd::In a, mlsgd::Out b) const {
    other_coarsen ? other_coarsen(level, a, b) : any.coarsen(level, a, b);
  }
  void project(int level, mlsgd::Out z) const { any.project(level, z); }
};

using TestSamplers = std::function<TestSampler(int)>;
using TestSolvers = std::function<TestSolver(int)>;
using TestProblem = mlsgd::Problem<TestControls, TestSamplers, TestSolvers>;

/// The same parameters on both levels of a pair, except that `spoil` may change the coarse ones.
template <class Parameters>
TestSamplers samplers_of(Parameters parameters,
                         const std::function<void(mlsgd::Vector&)>& spoil = {}) {
  return [=](int /*level*/) {
    const auto last = std::make_shared<mlsgd::Vector>();
    return TestSampler{[=](const mlsgd::Noise& noise, mlsgd::Vector& y) {
                         parameters.draw(noise, y);
                         *last = y;
                       },
                       [=](mlsgd::Vector& y) {
                         y = *last;
                         if (spoil) spoil(y);
                       }};
  };
}

template <class Solver>
TestSolver erased(std::shared_ptr<Solver> solver) {
  return {[solver](const mlsgd::Vector& y, mlsgd::In z, mlsgd::Vector& gradient) {
    const double loss = solver->solve(y, z);
    gradient.resize(z.size());
    solver->gradient(gradient);
    return loss;
  }};
}
