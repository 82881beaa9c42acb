#pragma once

#include <fmt/format.h>

#include "laboratory.hpp"

namespace paper {

using Counts = std::vector<ml::Index>;

inline Trial bsgd(ml::Index batch, ml::Index steps,
                  const ml::PaperStep& step = ml::ConstantStep(100)) {
  return {fmt::format("BSGD, M = {}", batch),
          [=](const auto& estimator, const auto& run, const auto& keep) {
            return ml::bsgd(estimator, run, {batch, step}, keep);
          },
          {.steps = steps}};
}

inline Trial mlsgd(const Counts& batch) {
  return {fmt::format("MLSGD, M = {}", fmt::join(batch, ", ")),
          [=](const auto& estimator, const auto& run, const auto& keep) {
            return ml::mlsgd(estimator, run, {.batch = batch}, keep);
          },
          {.steps = 100},
          static_cast<int>(batch.size()) - 1};
}

inline Trial bmlsgd(std::string label, double seconds,
                    const ml::PaperStep& step = ml::AdaptiveStep(200)) {
  return {std::move(label),
          [=](const auto& estimator, const auto& run, const auto& keep) {
            return ml::bmlsgd(estimator, run, {.step = step}, keep);
          },
          {.seconds = seconds}};
}

/// At full size BMLSGD may add levels beyond 128², as in the paper.
inline Trial sized(const Laboratory& lab, Trial trial) {
  trial.refinements = lab.sized(trial.refinements, {});
  return trial;
}

inline void batch_sizes(Laboratory& lab) {
  for (const ml::Index batch : lab.sized(Counts{2, 8, 32}, Counts{4, 16, 64, 256}))
    lab.run(bsgd(batch, 100));
}

/// The two batches have about the same sampling error near the optimum.
inline void multilevel_gradients(Laboratory& lab) {
  const ml::Index scale = lab.sized(1, 4);
  lab.run(bsgd(64 * scale, 100));
  lab.run(mlsgd({256 * scale, 48 * scale, 8 * scale, 2 * scale}));
}

/// Each batch has one more level than the last, and four times its samples.
inline void multilevel_batches(Laboratory& lab) {
  Counts batch = lab.sized(Counts{16, 4}, Counts{256, 48, 8, 2});
  const int finest = static_cast<int>(batch.size()) + 1;
  for (int i = 0; i < 3; ++i) {
    lab.run(mlsgd(batch), finest);
    const ml::Index last = batch.back();
    for (ml::Index& count : batch) count *= 4;
    batch.push_back(last);
  }
}

/// The paper's best BSGD run, at its own size, against BMLSGD with shares of that run's time.
inline void methods(Laboratory& lab) {
  const double seconds = lab.run(bsgd(256, 150, ml::DecayingStep(250, 0.5))).seconds;
  using Shares = std::vector<double>;
  for (const double share :
       lab.sized(Shares{486, 162, 54, 18, 6}, Shares{486, 162, 54, 18, 6, 2, 1})) {
    lab.run(sized(lab, bmlsgd(fmt::format("BMLSGD, 1/{} of the time", share),
                              lab.estimator().team().from_root(seconds) / share)));
  }
}

inline void step_rules(Laboratory& lab) {
  const double seconds = lab.sized(0.5, 3600.0);
  lab.run(sized(lab, bmlsgd("constant 100", seconds, ml::ConstantStep(100))));
  lab.run(sized(lab, bmlsgd("constant 150", seconds, ml::ConstantStep(150))));
  lab.run(sized(lab, bmlsgd("adaptive", seconds)));
  lab.run(sized(lab, bmlsgd("adaptive, as printed", seconds, ml::PrintedAdaptiveStep(200))));
}

/// Alone it doubles the threads; under mpiexec each rank has one.
inline void scaling(Laboratory& lab) {
  const int ranks = lab.estimator().team().size();
  for (int threads = 1; threads <= (ranks > 1 ? 1 : lab.estimator().threads()); threads *= 2) {
    Trial trial =
        sized(lab, bmlsgd(fmt::format("{} × {} threads", ranks, threads), lab.sized(0.7, 3600.0)));
    trial.threads = threads;
    lab.run(trial);
  }
}

/// The levels' statistics near the optimum.
inline void rates(Laboratory& lab) {
  const Trial trial = bmlsgd("", lab.sized(0.3, 60.0));
  const ml::Control control =
      trial
          .method(lab.estimator(), {.budget = trial.budget, .refinements = 2, .judge = false},
                  [](const ml::Report&) {})
          .control;
  for (const ml::LevelEstimate& level :
       lab.sample(control, lab.sized(4, 6), lab.sized(1e5, 1e8), 400).levels) {
    const double noise = level.variance / static_cast<double>(level.samples);
    lab.record({{"level", level.level},
                {"samples", level.samples},
                {"mean_norm", std::sqrt(std::max(level.squared_mean - noise, 0.0))},
                {"variance", level.variance},
                {"seconds", level.seconds_per_sample}});
  }
}

struct Experiment {
  std::string_view name;
  void (*run)(Laboratory&);
};

inline constexpr std::array<Experiment, 7> experiments = {
    {{"batches", batch_sizes},
     {"multilevel", multilevel_gradients},
     {"multilevel-batches", multilevel_batches},
     {"methods", methods},
     {"steps", step_rules},
     {"scaling", scaling},
     {"rates", rates}}};

}  // namespace paper
