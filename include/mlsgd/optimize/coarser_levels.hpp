#pragma once

#include <mlsgd/estimate/engine_estimator.hpp>
#include <mlsgd/optimize/survey.hpp>

namespace mlsgd::detail {

/// Whether the gradient on the level below is much like that on this one, at the first guess. For a
/// decision it is that of all the figures that count.
inline bool is_like_next(Run& run, int level) {
  constexpr double most_difference = 0.3;  // Of the squared norm.
  const AnyEstimator& estimator = run.estimator();
  Batch batch{.seed = run.options().seed,
              .step = -3,
              .purpose = Purpose::probing,
              .counts = {2, 2},
              .coarsest = level - 1,
              .independent = true,
              .neutral = true};
  if (estimator.is_decision()) {
    batch.figures = Goal(*estimator.services()->costs(), estimator.risk()).figures;
    batch.pull = [](int, bool, Index, std::span<double> weights) {
      std::fill(weights.begin(), weights.end(), 1.0);
    };
  }
  try {
    const Iterate x{level, first_guess(run.controls(), run.options(), level)};
    const std::vector<LevelEstimate> seen = estimator.estimate(x, batch).levels;
    return seen[1].squared_mean + seen[1].variance / 2 <=
           most_difference * (seen[0].squared_mean + seen[0].variance / 2);
  } catch (const ComputationFailed&) {
    return false;  // If the mesh itself fails, the run will tell.
  }
}

/// The estimator with the levels below the user's mesh, where the problem has any that can pay
/// (docs/levels.md). A run that is resumed goes on as it began. Collective.
inline AnyEstimator with_coarser_levels(const AnyEstimator& estimator, const RunOptions& options) {
  // Building them takes about as long as so many solves, and as much memory as a workspace.
  constexpr double least_solves = 64, least_work = 2000;
  const std::shared_ptr<Engine>& engine = estimator.engine();
  if (!engine || !engine->may_coarsen()) return estimator;
  const LevelFacts facts = estimator.facts(0);
  if (facts.nodes < least_work) return estimator;
  const auto with = [&](int most) {
    const std::shared_ptr<Engine> deeper = most > 0 ? engine->with_coarser_levels(most) : nullptr;
    return deeper ? AnyEstimator(EngineEstimator(deeper)) : estimator;
  };
  Run plain(estimator, options);
  if (const auto stored = plain.stored("coarser_levels"))
    return with(
        stored->empty() ? 0 : static_cast<int>(std::clamp<double>(stored->front(), 0, max_level)));
  if (options.budget.work < least_solves * facts.nodes || 2 * facts.bytes > facts.memory ||
      !is_random(plain))
    return estimator;

  const AnyEstimator all = with(max_level);
  if (all.engine() == engine) return estimator;
  return all.guard([&] {
    Run trial(all, options);
    int level = trial.base();
    while (level > 0 && is_like_next(trial, level)) --level;
    // That metric takes each level to halve the cells.
    if (level < trial.base() && sobolev_metric_for(trial)) return estimator;
    return level == 0 ? all : with(trial.base() - level);
  });
}

/// Saves as the given ones do, but has nothing to resume.
class FreshCheckpoints final : public Checkpoints {
 public:
  explicit FreshCheckpoints(std::shared_ptr<Checkpoints> given) : given_(std::move(given)) {}

  [[nodiscard]] double interval() const override { return given_->interval(); }
  bool load(const State& /*state*/) override { return false; }
  void save(const State& state) override { given_->save(state); }
  void missed(const WriteFailed& failure) override { given_->missed(failure); }

 private:
  std::shared_ptr<Checkpoints> given_;
};

/// Runs `minimize` with those levels. They must not fail a problem that its own mesh solves.
inline Result on_all_levels(
    const AnyEstimator& estimator, RunOptions options,
    const std::function<Result(const AnyEstimator&, const RunOptions&)>& minimize) {
  std::string cause;
  if (const AnyEstimator deepest = with_coarser_levels(estimator, options);
      deepest.engine() != estimator.engine()) {
    try {
      return deepest.guard([&] { return minimize(deepest, options); });
    } catch (const SampleFailed& failure) {
      cause = failure.what();
    }
    if (options.checkpoints)
      options.checkpoints = std::make_shared<FreshCheckpoints>(options.checkpoints);
  }
  Result result = minimize(estimator, options);
  if (!cause.empty())
    result.warnings.push_back(
        "A solve failed with levels below the mesh, so the run began again without them: " + cause);
  return result;
}

}  // namespace mlsgd::detail
