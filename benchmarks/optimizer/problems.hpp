#pragma once

#include <mlsgd/optimize/minimize.hpp>

namespace ml = mlsgd;

namespace study {

/// The paper's problem, and its variants on the unit interval, square and cube.
struct Variant {
  int dimension = 2;
  ml::Index cells = 16;
  ml::Index cells_across = 0;  ///< Along all axes but the first; 0 for `cells`.
  double variance = 1.5;
  double smoothness = 1;
  double length = 0.1;
  double cost = 1e-8;
  double bound = 1000;
  bool sobol = false;
  ml::AnyRisk risk{};
};

ml::AnyEstimator estimator_for(const Variant& variant, ml::EstimatorOptions options = {});

/// The seconds of one sample of a level alone, on one thread. Set-up is timed as a solve for the
/// control zero, which needs no iterations.
struct SampleParts {
  double sampler = 0;
  double setup = 0;
  double solves = 0;
};
SampleParts time_sample_parts(int level);

/// 50 times the target of the paper's problem, which is near its optimum.
ml::Iterate typical_iterate(const Variant& variant, const ml::AnyControls& controls, int level);

inline double median(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return (values[values.size() / 2] + values[(values.size() - 1) / 2]) / 2;
}

/// A result's control on another level.
inline ml::Iterate on_level(const ml::AnyEstimator& estimator, const ml::Result& result,
                            int level) {
  return {level, estimator.controls().transfer(result.control.values, result.control.level, level),
          result.threshold};
}

/// What each benchmark gets: the ranks, and the numbers on the command line.
struct Call {
  ml::Team team;
  std::vector<double> numbers;

  [[nodiscard]] double number(std::size_t position, double otherwise) const {
    return position < numbers.size() ? numbers[position] : otherwise;
  }
};

void samples(const Call& call);
void shapes(const Call& call);
void parallel(const Call& call);
void run(const Call& call);
void gaps(const Call& call);
void honesty(const Call& call);
void against_bsgd(const Call& call);
void cvar(const Call& call);
void race(const Call& call);
void scaling(const Call& call);
void least_cost(const Call& call);
void reliability(const Call& call);
void many_wells(const Call& call);

}  // namespace study
