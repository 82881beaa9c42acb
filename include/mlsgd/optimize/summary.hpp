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
  for (int l = 0; l <= statistics.finest(); ++l) {
    if (statistics.levels()[l].paired) time.add(l, statistics.levels()[l].seconds.value());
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

inline Limit largest_error(const GradientErrors& errors) {
  if (errors.mesh > std::max(errors.steps, errors.samples)) return Limit::mesh;
  return errors.samples > errors.steps ? Limit::samples : Limit::steps;
}

inline bool objective_rose(std::span<const StepRecord> history) {
  if (history.size() < 2) return false;
  const StepRecord& first = history.front();
  const StepRecord& last = history.back();
  return last.objective - first.objective >
         3 * (last.objective_error + first.objective_error) + 0.1 * std::abs(first.objective);
}

inline std::string advice(Limit limit, const Progress& end) {
  if (limit == Limit::samples) {
    return "The number of samples limits this answer. Four times the budget, spent on samples, "
           "would halve the gradient's error and bring the objective up to four times nearer to "
           "its optimum.";
  }
  if (limit == Limit::steps) {
    return "The number of steps limits this answer: the control was still improving. More budget "
           "would lower the objective further.";
  }
  if (end.refinements && end.level >= *end.refinements) {
    return "The mesh limits this answer, and it is the finest allowed, so more budget would buy "
           "little. One more refinement would cut the error by a factor of two to four.";
  }
  if (!end.allows(end.level + 1)) {
    return "The mesh limits this answer, and a finer one does not fit in memory. More memory, or "
           "more ranks, would buy more than time would.";
  }
  return fmt::format(
      "The mesh limits this answer. About {:.0f} times the budget would pay for a finer one, and "
      "cut the error by a factor of two to four.",
      std::max(2.0, end.ledger.nodes(end.level + 1) / end.ledger.nodes(end.level)));
}

}  // namespace mlsgd::detail
