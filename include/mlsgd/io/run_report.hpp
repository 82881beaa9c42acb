#pragma once

// What a run says of itself, under the names of result.json and history.csv.

#include <mlsgd/io/json_value.hpp>
#include <mlsgd/optimize/result.hpp>

namespace mlsgd::detail {

/// A header, and a row for each step.
inline std::string history_csv(std::span<const StepRecord> history) {
  std::string text =
      "step,seconds,objective,gradient_norm,step_size,finest_level,standard_error,gradient_error,"
      "work\n";
  for (const StepRecord& r : history) {
    text +=
        fmt::format("{},{},{},{},{},{},{},{},{}\n", r.step, r.seconds, r.objective, r.gradient_norm,
                    r.step_size, r.finest_level, r.objective_error, r.gradient_error, r.work);
  }
  return text;
}

inline Json levels_json(std::span<const LevelSummary> all, int number, int step) {
  Json levels = Json::array();
  for (const LevelSummary& level : all) {
    levels.push_back({{"level", std::exchange(number, number + step)},
                      {"nodes", std::llround(level.nodes)},
                      {"samples", level.samples},
                      {"variance", level.variance},
                      {"seconds_per_sample", level.seconds_per_sample},
                      {"ranks_per_sample", level.ranks_per_sample},
                      {"mean_norm", level.mean_norm},
                      {"lanes", level.lanes}});
  }
  return levels;
}

/// All but the keys of `decision_json`.
inline Json run_json(const Result& result) {
  const Objective& objective = result.objective;
  const Rates& rates = result.rates;
  return {{"objective",
           {{"value", objective.value},
            {"standard_error", objective.standard_error},
            {"bias", objective.bias},
            {"gap", objective.gap}}},
          {"stop", name_of(result.stop)},
          {"steps", result.steps},
          {"seconds", result.seconds},
          {"work", result.work},
          {"gradient_norm", result.gradient_norm},
          {"levels", levels_json(result.levels, 0, 1)},
          {"coarser_levels", levels_json(result.coarser_levels, -1, -1)},
          {"rates",
           {{"alpha", rates.alpha},
            {"beta", rates.beta},
            {"gamma_time", rates.gamma_time},
            {"gamma_memory", rates.gamma_memory},
            {"delta", rates.delta}}},
          {"gradient_errors",
           {{"steps", result.errors.steps},
            {"samples", result.errors.samples},
            {"mesh", result.errors.mesh}}},
          {"limit", name_of(result.limit)},
          {"advice", result.advice},
          {"warnings", result.warnings},
          {"risk_threshold", result.threshold},
          {"state", {{"level", result.state.level}, {"samples", result.state.samples}}},
          {"judging_work", result.judging_work},
          {"sample_seconds", result.sample_seconds}};
}

}  // namespace mlsgd::detail
