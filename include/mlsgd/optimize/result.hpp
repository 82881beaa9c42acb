#pragma once

#include <mlsgd/core/decision.hpp>
#include <mlsgd/optimize/options.hpp>
#include <string>
#include <string_view>

namespace mlsgd {

namespace detail {

/// In place of advice on the budget, where fresh samples only repeat an ensemble's members.
inline constexpr std::string_view needs_more_members =
    "The ensemble limits this answer: more members would help, and more budget would not.";

}  // namespace detail

/// Why a run ended.
enum class Stop : std::uint8_t {
  time,
  memory,
  work,
  steps,
  tolerance,
  signal,
  observer,
  stalled,
  infeasible
};

/// What keeps J furthest from the true optimum.
enum class Limit : std::uint8_t { steps, samples, mesh };

inline std::string_view name_of(Stop stop) {
  constexpr std::array names = {"time",   "memory",   "work",    "steps",     "tolerance",
                                "signal", "observer", "stalled", "infeasible"};
  return names[static_cast<std::size_t>(stop)];
}

inline std::string_view name_of(Limit limit) {
  constexpr std::array names = {"steps", "samples", "mesh"};
  return names[static_cast<std::size_t>(limit)];
}

/// One step. Objective and gradient are those of the iterate that the step started from.
struct StepRecord {
  Index step = 0;  ///< From 1.
  double seconds = 0;
  double work = 0;
  double objective = 0;
  double objective_error = 0;  ///< A standard error.
  double gradient_norm = 0;    ///< Of the projected gradient.
  double gradient_error = 0;   ///< The root of its mean squared sampling error.
  double step_size = 0;        ///< 0 where the step only corrected a threshold or backed off.
  int finest_level = 0;
};

/// What an observer sees after each step. The control is this rank's `controls.part(level)`.
struct Report {
  const StepRecord& record;
  const Iterate& iterate;
  const Estimate& estimate;
  const AnyControls& controls;
  const Team& team;
  double progress;  ///< The share of the budget that is spent.
};

/// Is called on every rank. One that returns `bool` stops the run with `false`.
template <class O>
concept Observer = std::invocable<O&, const Report&>;

namespace detail {

/// Is told of each step, and clears its flag to stop the run.
using Observe = Callback<const Report&, bool&>;

template <Observer O>
bool lets_go_on(O& observer, const Report& report) {
  if constexpr (std::same_as<std::invoke_result_t<O&, const Report&>, bool>) {
    return observer(report);
  } else {
    observer(report);
    return true;
  }
}

template <Observer... Observers>
auto all_of(Observers&... observers) {
  return [&]([[maybe_unused]] const Report& report, bool& go_on) {
    go_on = (true & ... & lets_go_on(observers, report)) != 0;
  };
}

}  // namespace detail

/// J of a control, from samples that did not shape it.
struct Objective {
  double value = unknown;
  double standard_error = unknown;  ///< Unknown also where a few samples carry all the weight.
  /// An estimate of J on an infinitely fine mesh, less `value`. If unknown, the advice says why.
  double bias = unknown;
  /// How far J may lie above the optimum, on level `refinements` if that is given and else on the
  /// control's. An upper estimate.
  double gap = unknown;
};

struct LevelSummary {
  double nodes = 0;
  Index samples = 0;           ///< That shaped the control.
  double variance = unknown;   ///< Of the gradient, or of its difference from the level below.
  double mean_norm = unknown;  ///< The norm of that gradient's or difference's mean.
  double seconds_per_sample = unknown;
  int ranks_per_sample = 1;
  int lanes = 0;  ///< Samples solved side by side; 0 on the scalar path.
};

/// With h the mesh size: ‖E p‖ ~ h^alpha, Var p ~ h^beta, a sample's time and memory ~ h^-gamma,
/// and the gradient's norm ~ seconds^-delta.
struct Rates {
  double alpha = unknown;
  double beta = unknown;
  double gamma_time = unknown;
  double gamma_memory = unknown;
  double delta = unknown;
};

/// What keeps the true projected gradient from zero, as norms.
struct GradientErrors {
  double steps = 0;
  double samples = 0;
  double mesh = unknown;
};

/// The best control for the problem with each random input at its median, judged on the same
/// samples as the result's.
struct Comparison {
  Control control{};
  Figure objective{};
  std::vector<ConstraintResult> constraints{};
};

struct Result {
  /// Whole on rank 0, and on the others unless it is too large for their memory.
  Control control{};
  double threshold = 0;  ///< Of the risk measure.
  Objective objective{};
  /// From the finest level on which enough samples were affordable. Empty if the solver shows no
  /// state.
  StateStatistics state{};
  Stop stop = Stop::steps;
  Index steps = 0;
  double seconds = 0;
  double sample_seconds = 0;  ///< Core seconds inside samples, over all threads and ranks.
  double work = 0;
  double judging_work = 0;
  double peak_memory_bytes = 0;  ///< Summed over the ranks.
  double gradient_norm = unknown;
  GradientErrors errors{};
  Limit limit = Limit::steps;
  /// What limits the answer, and what more budget would buy, in plain words.
  std::string advice{};
  std::vector<std::string> warnings{};
  std::vector<LevelSummary> levels{};
  /// Those that the run made below the mesh, from the finest down (docs/levels.md).
  std::vector<LevelSummary> coarser_levels{};
  Rates rates{};
  /// Of every step, unless they would take more than a twentieth of the memory budget.
  std::vector<StepRecord> history{};
  /// The control is clearly worse than the first guess, so the run has failed.
  bool worse_than_start = false;

  /// In the problem's order, from fresh samples. Empty if the run was not judged.
  std::vector<ConstraintResult> constraints{};
  std::vector<OutputSummary> outputs{};
  /// For a random problem with prices or constraints.
  std::optional<Comparison> comparison{};
};

}  // namespace mlsgd
