#pragma once

#include <mlsgd/optimize/newton/batch_plan.hpp>
#include <mlsgd/optimize/run.hpp>

namespace mlsgd::detail {

/// How far to refine in search of a mesh that feels the control.
inline constexpr int levels_searched = 4;

/// A few samples before anything is planned. They show the prices and the spread, and set a risk
/// measure's threshold unless the run is still `neutral`. Returns those of the coarsest level that
/// feels the control, since a region can be too small for coarse meshes to see.
inline LevelEstimate pilot(Run& run, const Horizon& horizon, const BatchPlan& plan, bool neutral) {
  constexpr double share = 0.005;
  const bool averse = !run.estimator().risk().is_mean() && !neutral;
  // Two samples time a slow solver. A threshold needs a further round to be tried.
  const int rounds = averse ? 3 : 2;
  const double enough = averse ? 64 : 16;
  Batch batch{.seed = run.options().seed,
              .step = averse ? -100 : -3,  // Apart from all other probes.
              .purpose = Purpose::probing,
              .counts = {2},
              .coarsest = plan.coarsest(),
              .keep_losses = ThresholdTracker::losses_needed,
              .timed = run.ledger().timed(),
              .neutral = neutral};
  for (int round = 1;; ++round, --batch.step) {
    run.ledger().read_clock();
    Estimate estimate = run.estimator().estimate(run.x, batch);
    run.ledger().book_batch(estimate, false);
    if (averse) run.follow_threshold(estimate);
    const LevelEstimate& seen = estimate.levels.front();
    const double count = std::min(share / horizon.share(batch.coarsest, false), enough);
    // Under limits, a first guess without any loss is no sign of that.
    const bool unfelt = run.estimator().follows_batches() && seen.squared_mean == 0 &&
                        seen.variance == 0 &&
                        !(run.estimator().is_decision() && seen.objective.mean == 0);
    if (round < rounds && count >= 4) {
      batch.counts = {static_cast<Index>(count)};
    } else if (unfelt && batch.coarsest < run.base() + levels_searched &&
               plan.can_reach(run.progress(), batch.coarsest + 1)) {
      run.move_to(++batch.coarsest);
    } else {
      return seen;
    }
  }
}

}  // namespace mlsgd::detail
