#include <mlsgd/estimate/evaluate.hpp>

#include "ordinary.hpp"
#include "problems.hpp"

namespace study {
namespace {

struct Runner {
  const char* name;
  std::function<ml::Result(ml::AnyEstimator&, const ml::RunOptions&)> run;
};

/// The composed ones get planned batches, averaging and a safeguard, and find their own step sizes.
std::vector<Runner> runners() {
  const auto with = [](auto rule, auto direction) {
    return [=](ml::AnyEstimator& estimator, const ml::RunOptions& options) {
      return ml::Optimizer(estimator, ml::Planned(), rule, direction,
                           {.average_from = ml::Planned::warm_up, .back_off = true})
          .run(options);
    };
  };
  const ml::Preconditioner damped(0.01);
  return {{"minimize",
           [](auto& estimator, const auto& options) { return ml::minimize(estimator, options); }},
          {"heavy ball", with(ml::InverseCurvature(), ml::HeavyBall())},
          {"preconditioned", with(ml::InverseCurvature(0.5, damped), ml::Preconditioned<>{damped})},
          {"L-BFGS", with(ml::Backtracking(), ml::Lbfgs())}};
}

/// J of a run's control, on the same fresh samples for every run. Infinite if the run fails.
double reached(const Runner& runner, Ordinary& problem, double work, std::uint64_t seed,
               double* gap = nullptr) {
  try {
    const ml::Result result = runner.run(problem.estimator, {.budget = {.work = work},
                                                             .seed = seed,
                                                             .refinements = problem.finest,
                                                             .judge = gap != nullptr});
    if (gap != nullptr) *gap = result.objective.gap;
    return ml::evaluate(problem.estimator, result.control.values, result.control.level,
                        {.samples = 8000, .level = problem.finest})
        .objective.value;
  } catch (const ml::ComputationFailed& failure) {
    fmt::print(stderr, "{}: {}\n", runner.name, failure.what());
    return ml::unlimited;
  }
}

}  // namespace

/// Prints J / J* - 1 for each optimiser, where J* is the least J of any of them, or of minimize
/// with ten times the work.
void race(const Call& call) {
  const double work = call.number(0, 1e7);
  const auto first = static_cast<unsigned>(call.number(1, 0));
  const auto count = static_cast<unsigned>(call.number(2, 36));
  const std::vector<Runner> field = runners();
  std::vector<std::vector<double>> scores(field.size());
  int gaps_held = 0;
  fmt::print("{:48}", "problem");
  for (const Runner& runner : field) fmt::print(" {:>14}", runner.name);
  fmt::print("   reported gap\n");
  for (unsigned seed = first; seed < first + count; ++seed) {
    Ordinary problem = ordinary_problem(seed);
    double gap = ml::unknown;
    std::vector<double> found;
    found.reserve(field.size());
    for (const Runner& runner : field)
      found.push_back(reached(runner, problem, work, 1, found.empty() ? &gap : nullptr));
    const double best = std::min(*std::min_element(found.begin(), found.end()),
                                 reached(field.front(), problem, 10 * work, 99));
    fmt::print("{:3} {:44}", seed, problem.name);
    for (std::size_t i = 0; i < field.size(); ++i)
      fmt::print(" {:14.1e}", scores[i].emplace_back(found[i] / best - 1));
    fmt::print(" {:14.1e}\n", gap / best);
    std::fflush(stdout);
    gaps_held += found.front() - best <= 2 * gap ? 1 : 0;
  }
  for (std::size_t i = 0; i < field.size(); ++i) {
    fmt::print("{:14} median {:.1e}, worst {:.1e}, {} of {} above 1%\n", field[i].name,
               median(scores[i]), *std::max_element(scores[i].begin(), scores[i].end()),
               std::count_if(scores[i].begin(), scores[i].end(), [](double s) { return s > 0.01; }),
               count);
  }
  fmt::print("minimize is within twice its reported gap on {} of {}\n", gaps_held, count);
}

}  // namespace study
