#pragma once

#include <mlsgd/mlsgd.hpp>
#include <nlohmann/json.hpp>

#include "../paper_target.hpp"

namespace paper {
namespace ml = mlsgd;
using Json = nlohmann::json;

inline ml::AnyEstimator model_problem(const ml::EstimatorOptions& options) {
  const ml::Box<2> mesh({.cells = 16});
  const ml::Distributed controls(mesh, {.lower = -1000.0, .upper = 1000.0});
  const auto field = ml::matern(mesh, {.variance = 1.5, .smoothness = 1, .length = 0.1});
  const auto pde = ml::lognormal_diffusion(controls, {.target = paper_target<2>});
  return ml::Multilevel(ml::Problem(controls, field, pde, {.cost = 1e-8}), options);
}

/// One run of one method.
struct Trial {
  std::string label;
  std::function<ml::Result(const ml::AnyEstimator&, const ml::RunOptions&,
                           const std::function<void(const ml::Report&)>&)>
      method;
  ml::Budget budget{};
  std::optional<int> refinements = ml::detail::paper_refinements;
  int threads = 0;
};

/// Runs trials with one seed, and judges their controls on samples that no method sees.
class Laboratory {
 public:
  Laboratory(const ml::Team& team, std::uint64_t seed, bool full)
      : team_(team), seed_(seed), full_(full), estimator_(model_problem({.team = team})) {}

  /// The paper's size where it was asked for, and else one for a laptop.
  template <std::copyable T>
  [[nodiscard]] T sized(T small, T full) const {
    return full_ ? full : small;
  }

  [[nodiscard]] const ml::AnyEstimator& estimator() const { return estimator_; }
  [[nodiscard]] const Json& records() const { return records_; }
  void record(Json entry) { records_.push_back(std::move(entry)); }

  /// A run of K steps is judged after K, K/3, K/9 and so on; any other at its end. The judge works
  /// on `judged_level`, or on the control's own if that is finer.
  ml::Result run(const Trial& trial, int judged_level = ml::detail::paper_refinements) {
    const ml::AnyEstimator own = model_problem({.threads = trial.threads, .team = team_});
    std::vector<std::pair<ml::StepRecord, ml::Control>> kept;
    const auto keep = [&](const ml::Report& report) {
      for (ml::Index step = trial.budget.steps.value_or(0) / 3; step > 1; step /= 3) {
        if (step != report.record.step) continue;
        const int level = report.iterate.level;
        kept.push_back(
            {report.record, {level, report.controls.gather(level, report.iterate.control)}});
      }
    };
    ml::Result result = trial.method(
        own,
        {.budget = trial.budget, .seed = seed_, .refinements = trial.refinements, .judge = false},
        keep);
    kept.push_back(
        {{.step = result.steps, .seconds = result.seconds, .work = result.work}, result.control});

    Json entry = {{"label", trial.label},
                  {"ranks", team_.size()},
                  {"threads", own.threads()},
                  {"level", result.control.level}};
    for (const ml::StepRecord& step : result.history) {
      entry["history"].push_back({{"seconds", step.seconds},
                                  {"gradient_norm", step.gradient_norm},
                                  {"objective", step.objective},
                                  {"step_size", step.step_size}});
    }
    for (const auto& point : kept) {
      Json judged = judge(point.second, std::max(judged_level, point.second.level));
      judged.update({{"step", point.first.step},
                     {"seconds", point.first.seconds},
                     {"work", point.first.work}});
      entry["judged"].push_back(std::move(judged));
    }
    if (team_.rank() == 0) {
      fmt::print("seed {}  {:<24} {:>5} steps {:>8.3f} s  true gradient norm {:.2e}\n", seed_,
                 trial.label, result.steps, result.seconds,
                 entry["judged"].back()["gradient_norm"].get<double>());
    }
    record(std::move(entry));
    return result;
  }

  /// Fresh samples: `coarsest` of level 0, and fewer on each finer level as the best allocation has
  /// it.
  [[nodiscard]] ml::Estimate sample(const ml::Control& control, int level, double coarsest,
                                    ml::Index least = 8) const {
    const ml::AnyControls& controls = estimator_.controls();
    const ml::Range part = controls.part(control.level);
    ml::Batch batch{.seed = seed_, .purpose = ml::Purpose::evaluation};
    for (int l = 0; l <= level; ++l)
      batch.counts.push_back(std::max(least, static_cast<ml::Index>(coarsest / std::pow(5, l))));
    return estimator_.estimate(
        {level,
         controls.transfer(control.values.segment(part.begin, part.size()), control.level, level)},
        batch);
  }

 private:
  /// The norm includes the judge's own noise, which is kept below a third of it where affordable.
  [[nodiscard]] Json judge(const ml::Control& control, int level) const {
    const double most = sized(6.4e4, 1.6e7);
    for (double samples = 1000;;) {
      const ml::Estimate estimate = sample(control, level, samples);
      const double norm = estimator_.controls().norm(level, estimate.gradient);
      const double noise = std::sqrt(estimate.sampling_error());
      if (3 * noise <= norm || samples >= most) {
        return {{"gradient_norm", norm},
                {"noise", noise},
                {"objective", estimate.objective},
                {"objective_error", std::sqrt(estimate.objective_error())}};
      }
      samples = std::min(8 * samples, most);
    }
  }

  ml::Team team_;
  std::uint64_t seed_;
  bool full_;
  ml::AnyEstimator estimator_;
  Json records_ = Json::array();
};

}  // namespace paper
