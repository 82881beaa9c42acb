#include <mlsgd/parallel/layout.hpp>

#include "problems.hpp"

// A model of one step of minimize on many single-threaded ranks. The layout and the sample counts
// come from the library's own code, and the times of samples and of the optimiser are measured
// here. The network is assumed.

namespace study {
namespace {

constexpr double latency = 2e-6;
constexpr double node_bandwidth = 12.5e9;  // 100 Gbit/s, shared by a node's ranks.
constexpr double memory_bandwidth = 5e9;   // For each rank, within a node.
constexpr int ranks_per_node = 64;

/// Roughly, from the code: collectives for each level of a batch's two halves, and for the
/// optimiser's part of a step; and bytes for each entry of a team's part, out and back twice.
constexpr double collectives_per_level = 40;
constexpr double collectives_per_step = 300;
constexpr double bytes_per_entry = 2 * (8 + 16 + 4);

struct Measured {
  std::vector<ml::LevelSummary> levels;
  double serial_seconds_per_node = 0;
  double efficiency = 0;
};

Measured measure(const ml::Team& team, double seconds) {
  ml::AnyEstimator estimator = estimator_for({.sobol = true}, {.threads = 1, .team = team});
  const ml::Result result =
      ml::minimize(estimator, {.budget = {.seconds = seconds}, .refinements = 3, .judge = false});
  double nodes = 0;
  for (const ml::StepRecord& record : result.history)
    nodes += result.levels[record.finest_level].nodes;
  return {result.levels, (result.seconds - result.sample_seconds) / nodes,
          result.sample_seconds / (team.size() * result.seconds)};
}

/// Beyond the measured levels, costs grow with the nodes and variances fall eightfold.
std::vector<ml::LevelSummary> extended(std::vector<ml::LevelSummary> levels, int finest) {
  while (std::ssize(levels) <= finest) {
    const ml::LevelSummary last = levels.back();
    levels.push_back({.nodes = 4 * last.nodes,
                      .variance = last.variance / 8,
                      .seconds_per_sample = 4.4 * last.seconds_per_sample,
                      .lanes = 1});
  }
  levels.resize(finest + 1);
  return levels;
}

struct Design {
  bool spread = true;  ///< The optimiser's vectors are spread over the ranks, not copied on each.
  bool few_steps = true;  ///< The number of steps follows their fixed time.
};

struct Prediction {
  double steps = 0;
  double efficiency = 0;
  double messages = 0;  ///< Shares of the time.
  double optimiser = 0;
};

Prediction predict(const Measured& measured, int ranks, int finest, double seconds,
                   const Design& design) {
  const std::vector<ml::LevelSummary> levels = extended(measured.levels, finest);
  ml::detail::Allocation allocation;
  for (const ml::LevelSummary& level : levels)
    allocation.add_level(level.variance, level.seconds_per_sample, std::max(level.lanes, 2),
                         level.lanes);
  const double whole = seconds * ranks;
  const double bandwidth =
      ranks > ranks_per_node ? node_bandwidth / ranks_per_node : memory_bandwidth;
  const double collective = latency * std::log2(ranks);
  Prediction prediction;
  double fixed = 0;
  for (int round = 0; round < 20; ++round) {
    // As detail::BatchPlan has it.
    prediction.steps =
        std::min(design.few_steps ? std::clamp(0.04 * seconds / fixed, 50.0, 100.0) : 100,
                 whole / (2 * allocation.least_price()));
    const std::vector<ml::Index> counts = allocation.for_price(whole / prediction.steps);
    std::vector<ml::detail::LevelDemand> demands;
    for (int l = 0; l <= finest; ++l) {
      const int most = levels[l].lanes > 1 ? 1 : std::max((16 << l) / 32, 1);
      demands.push_back(
          {counts[l] / levels[l].lanes, levels[l].lanes * levels[l].seconds_per_sample, 1, most});
    }
    const auto layouts = ml::detail::lay_out(demands, ranks);
    std::vector<double> loads(ranks);
    double messages = collectives_per_step * collective;
    for (int l = 0; l <= finest; ++l) {
      const int size = layouts[l].team_size;
      for (int rank = 0; rank < ranks / size * size; ++rank) {
        loads[rank] += static_cast<double>(layouts[l].tasks[rank / size].size()) *
                       ml::detail::split_cost(demands[l].task_cost, size);
      }
      messages += collectives_per_level * collective +
                  (1 - 1.0 / ranks) * bytes_per_entry * levels[l].nodes / size / bandwidth;
    }
    const double sharers = design.spread ? std::min(ranks, 8 << finest) : 1;
    const double optimiser = measured.serial_seconds_per_node * levels.back().nodes / sharers;
    const double useful = allocation.price(counts) / ranks;
    const double step = *std::max_element(loads.begin(), loads.end()) + messages + optimiser;
    fixed = step - useful;
    prediction = {prediction.steps, useful / step, messages / step, optimiser / step};
  }
  return prediction;
}

}  // namespace

void scaling(const Call& call) {
  constexpr double seconds = 3;
  const Measured one = call.team.rank() == 0 ? measure({}, seconds) : Measured{};
  (void)call.team.any(false);
  const double together = measure(call.team, seconds).efficiency;
  if (call.team.rank() != 0) return;
  for (const auto& check : {std::pair{1, one.efficiency}, {call.team.size(), together}}) {
    fmt::print("{} rank(s): {:.0f}% of the time in samples, predicted {:.0f}%\n", check.first,
               100 * check.second, 100 * predict(one, check.first, 3, seconds, {}).efficiency);
  }
  fmt::print(
      "Predicted for ten minutes on 1024²:\ncores   steps  in samples  messages  optimiser | all "
      "steps  and copied vectors\n");
  for (const int ranks : {64, 256, 1024, 4096, 16384}) {
    const auto with = [&](const Design& design) { return predict(one, ranks, 6, 600, design); };
    const Prediction built = with({});
    fmt::print("{:5} {:7.0f} {:10.0f}% {:8.1f}% {:9.1f}% | {:8.0f}% {:18.0f}%\n", ranks,
               built.steps, 100 * built.efficiency, 100 * built.messages, 100 * built.optimiser,
               100 * with({.few_steps = false}).efficiency, 100 * with({false, false}).efficiency);
  }
}

}  // namespace study
