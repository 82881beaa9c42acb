#pragma once

#include <mlsgd/diagnose/diagnose.hpp>
#include <mlsgd/estimate/engine_estimator.hpp>

#include "support/catch.hpp"

/// The levels below the mesh must pass all that `diagnose` asks of a hierarchy: derivatives,
/// transfers, and one law for a level alone and in a pair. Each difference must have no more than a
/// `share` of a plain sample's variance, and the mesh must give what it gives alone.
inline void check_levels_below(const mlsgd::AnyEstimator& estimator, double share) {
  using namespace mlsgd;
  const std::shared_ptr<detail::Engine> engine = estimator.engine()->with_coarser_levels(8);
  REQUIRE(engine);
  const AnyEstimator stacked = detail::EngineEstimator(engine);
  const int base = engine->base();
  const Diagnosis seen = diagnose(stacked, {.finest = base, .samples = 64});
  CAPTURE(describe(seen));
  CHECK(seen.passed());
  for (int level = 1; level <= base; ++level) {
    CHECK(seen.levels[level].variance < share * seen.levels[0].variance);
    CHECK(seen.levels[level].nodes > 2 * seen.levels[level - 1].nodes);
  }
  const Vector z = Vector::Constant(estimator.controls().size(0), 0.1);
  const Estimate alone = estimator.estimate({0, z}, {.counts = {64}, .independent = true});
  const Estimate on_top =
      stacked.estimate({base, z}, {.counts = {64}, .coarsest = base, .independent = true});
  CHECK(std::abs(alone.objective - on_top.objective) <=
        4 * std::sqrt(2 * alone.levels[0].objective.variance / 64));
}
