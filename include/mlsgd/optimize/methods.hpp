#pragma once

#include <mlsgd/optimize/budgeted.hpp>
#include <mlsgd/optimize/optimizer.hpp>
#include <mlsgd/optimize/step_rules.hpp>

namespace mlsgd {

namespace detail {

/// The paper's finest level, 128² above 16².
inline constexpr int paper_refinements = 3;

}  // namespace detail

struct BsgdOptions {
  Index batch = 256;
  PaperStep step = ConstantStep(100);
};

struct MlsgdOptions {
  std::vector<Index> batch{};  ///< For each level, coarsest first; by default `paper_batch`.
  PaperStep step = ConstantStep(100);
};

struct BmlsgdOptions {
  std::vector<Index> batch = detail::paper_batch(2);  ///< The first step's.
  PaperStep step = AdaptiveStep(200);
};

/// Algorithm 1: batched SGD on the finest level alone.
template <std::destructible E, Observer... Observers>
Result bsgd(E& estimator, const RunOptions& run, const BsgdOptions& options = {},
            Observers&&... observers) {
  const Fixed schedule({options.batch}, run.refinements.value_or(detail::paper_refinements));
  return Optimizer(estimator, schedule, options.step).run(run, observers...);
}

/// Algorithm 2: multilevel SGD with a fixed batch.
template <std::destructible E, Observer... Observers>
Result mlsgd(E& estimator, const RunOptions& run, const MlsgdOptions& options = {},
             Observers&&... observers) {
  const auto levels = static_cast<int>(options.batch.size());
  const int finest = run.refinements.value_or(levels > 0 ? levels - 1 : detail::paper_refinements);
  detail::require(levels == 0 || levels == finest + 1,
                  "mlsgd: {} refinements need a batch of {} counts, got {}", finest, finest + 1,
                  levels);
  const Fixed schedule(levels > 0 ? options.batch
                                  : detail::paper_batch(std::clamp(finest, 0, max_level)));
  return Optimizer(estimator, schedule, options.step).run(run, observers...);
}

/// Algorithm 3: budgeted multilevel SGD, with the repairs of docs/method.md.
template <std::destructible E, Observer... Observers>
Result bmlsgd(E& estimator, const RunOptions& run, const BmlsgdOptions& options = {},
              Observers&&... observers) {
  return Optimizer(estimator, Budgeted({.first = options.batch}), options.step)
      .run(run, observers...);
}

}  // namespace mlsgd
