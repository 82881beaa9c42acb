#pragma once

#include <mlsgd/optimize/schedule.hpp>

namespace mlsgd::detail {

inline std::vector<LevelSummary> summarize_levels(const Ledger& ledger, int finest) {
  std::vector<LevelSummary> levels;
  for (int l = 0; l <= finest; ++l) {
    const LevelStatistics seen =
        l <= ledger.statistics().finest() ? ledger.statistics().levels()[l] : LevelStatistics{};
    levels.push_back({ledger.nodes(l), seen.samples, seen.variance.value(),
                      std::sqrt(std::max(seen.squared_mean.value(), 0.0)), seen.seconds.value(),
                      seen.ranks_per_sample, seen.lanes});
  }
  return levels;
}

inline Rates fit_rates(const Ledger& ledger, std::span<const StepRecord> history) {
  const Statistics& statistics = ledger.statistics();
  LogSlope time;
  LogSlope memory;
  for (int l = ledger.base(); l <= statistics.finest(); ++l) {
    if (statistics.levels()[l].paired && l > ledger.base())
      time.add(l, statistics.levels()[l].seconds.value());
    memory.add(l, ledger.facts(l).sample_bytes);
  }
  // As in the paper, the first sixtieth of the run is left out.
  LogSlope descent;
  for (const StepRecord& record : history) {
    if (record.seconds > history.back().seconds / 60)
      descent.add(std::log2(record.seconds), record.gradient_norm);
  }
  return {statistics.alpha(), statistics.beta(), time.value(), memory.value(),
          history.size() > 2 ? -descent.value() : unknown};
}

}  // namespace mlsgd::detail
