#pragma once

#include <mlsgd/estimate/figures/assessor.hpp>
#include <mlsgd/optimize/constrained/sampling.hpp>

namespace mlsgd::detail {

/// The outputs under a run's control, for a share of what the purse holds for judging.
inline std::vector<OutputSummary> summarise_outputs(Run& run) {
  constexpr double share = 0.15;
  constexpr double most_samples = 1 << 16;
  const ProblemOptions* const options = run.estimator().services()->costs();
  if (options == nullptr || options->outputs.empty()) return {};
  const Goal goal(*options, run.estimator().risk());
  FigureTables tables{goal.all_figures(), {}};
  const SamplePlanner planner{
      run.ledger(),
      {},
      1,
      0,
      4,
      std::min(Sampling(run).most_bytes() / 8 / static_cast<double>(tables.figures.size()),
               most_samples)};
  const double work = share * run.ledger().sample_work(0, false) / run.purse().price(0, false);
  Batch batch = Sampling::batch_of(planner.plan(run.x.level, work), Purpose::judging, -2);
  batch.quantity = Quantity::figures;
  batch.figures = tables.figures;
  tables.levels = run.purse().estimate(run.x, batch).levels;
  return Assessor(goal, ControlTerms(run.controls(), *options, run.x.level), run.x.control, tables)
      .outputs();
}

}  // namespace mlsgd::detail
