#pragma once

#include <mlsgd/core/compiled.hpp>
#include <mlsgd/estimate/any_estimator.hpp>
#include <mlsgd/estimate/threshold.hpp>
#include <mlsgd/estimate/whole_control.hpp>
#include <optional>
#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/estimate/figures/assessor.hpp>
#endif

namespace mlsgd {

namespace detail {

/// Each loss is kept, for the quantiles.
inline constexpr Index max_evaluation_samples = Index{1} << 24;

}  // namespace detail

struct EvaluationOptions {
  Index samples = 1000;
  /// The same seed and level give the same samples, none of which any optimiser uses.
  std::uint64_t seed = 0;
  std::optional<int> level{};  ///< By default, the control's.
  std::vector<double> probabilities = {0.05, 0.25, 0.5, 0.75, 0.95, 0.99};
  const std::atomic<bool>* interrupt = nullptr;
};

struct Quantile {
  double probability = 0;
  Figure loss{};
};

struct Evaluation {
  int level = 0;
  Index samples = 0;   ///< 0 if it was interrupted.
  Figure objective{};  ///< The risk plus the control's cost.
  Figure risk{};
  Figure mean{};  ///< Of the loss, as are the deviation and the quantiles.
  Figure deviation{};
  std::vector<Quantile> quantiles{};
  double control_cost = 0;
  double work = 0;
  double seconds_per_sample = unknown;
  int ranks_per_sample = 1;
  std::vector<double> losses{};  ///< In the order of the samples, to compare two controls pairwise.
  std::vector<std::string> warnings{};
  std::vector<ConstraintResult> constraints{};  ///< Without multipliers.
  std::vector<OutputSummary> outputs{};
  /// For each output, by sample and then entry.
  std::vector<std::vector<double>> output_samples{};
};

namespace detail {

/// The mean of f(loss), with its standard error.
template <std::invocable<double> F>
Figure mean_of(std::span<const double> losses, const F& f) {
  const auto count = static_cast<double>(losses.size());
  const double origin = f(losses.front());
  double shift = 0;
  for (const double loss : losses) shift += (f(loss) - origin) / count;
  double squares = 0;
  for (const double loss : losses) squares += std::pow(f(loss) - origin - shift, 2);
  return {origin + shift, count > 1 ? std::sqrt(squares / (count - 1) / count) : unknown};
}

/// The error is half the distance between the order statistics one binomial deviation to each side.
inline Figure quantile_of(std::span<const double> sorted, double probability) {
  const auto last = static_cast<double>(sorted.size() - 1);
  const auto at = [&](double position) {
    const auto below = static_cast<std::size_t>(position);
    return std::lerp(sorted[below], sorted[std::min(below + 1, sorted.size() - 1)],
                     position - std::floor(position));
  };
  const double position = probability * last;
  const double reach = std::sqrt(probability * (1 - probability) * (last + 1));
  const bool inside = position - reach >= 0 && position + reach <= last;
  return {at(position), inside ? (at(position + reach) - at(position - reach)) / 2 : unknown};
}

/// Fills in what the problem's outputs, prices and constraints add. An output that is the objective
/// joins the losses. Collective.
MLSGD_ENTRY void evaluate_figures(const AnyEstimator& estimator, const Iterate& x,
                                  const Batch& batch, Estimate& estimate, Evaluation& result);

#if MLSGD_DEFINES_ENTRIES
MLSGD_ENTRY void evaluate_figures(const AnyEstimator& estimator, const Iterate& x,
                                  const Batch& batch, Estimate& estimate, Evaluation& result) {
  const Goal goal(*estimator.services()->costs(), estimator.risk());
  Batch all = batch;
  all.quantity = Quantity::figures;
  all.figures = goal.all_figures();
  const double bytes =
      16.0 * static_cast<double>(all.figures.size()) * static_cast<double>(batch.counts[0]);
  const LevelFacts facts = estimator.facts(x.level);
  require<MemoryExceeded>(bytes <= facts.memory - facts.bytes,
                          "evaluate: the outputs of {} samples need {:.0f} MB of memory",
                          batch.counts[0], bytes / 1e6);
  estimate = estimator.estimate(x, all);
  if (estimate.abandoned) return;

  FigureTables tables{all.figures, std::move(estimate.levels)};
  const Vector z = estimator.controls().gather(x.level, x.control);
  const ControlTerms terms(estimator.controls(), goal.options, x.level);
  const Assessor assessor(goal, terms, z, tables);
  result.constraints = assessor.constraints();
  result.outputs = assessor.outputs();
  LevelEstimate& level = tables.levels[0];
  for (const Output& output : goal.options.outputs) {
    std::vector<double>& samples =
        result.output_samples.emplace_back(output.entries * level.samples);
    for (Index e = 0; e < output.entries; ++e) {
      const std::span<const double> values = level.fine.of(goal.first_figure(output) + e);
      for (Index s = 0; s < level.samples; ++s) samples[s * output.entries + e] = values[s];
    }
  }
  const Vector losses = goal.rows[0].numbers(tables, level.fine);
  for (Index s = 0; s < level.samples; ++s) level.losses[s].fine = losses[s];
  Vector slopes;
  estimate.control_cost = terms.cost(z, slopes);
  estimate.levels = std::move(tables.levels);
}
#endif

}  // namespace detail

/// Judges a whole control of some level by plain Monte Carlo on fresh samples. Collective.
inline Evaluation evaluate(const AnyEstimator& estimator, const Vector& control, int control_level,
                           const EvaluationOptions& options = {}) {
  const int level = options.level.value_or(control_level);
  detail::require(options.samples >= 1 && options.samples <= detail::max_evaluation_samples,
                  "evaluate: the samples must number between 1 and {}, got {}",
                  detail::max_evaluation_samples, options.samples);
  detail::require(level >= 0 && level <= max_level,
                  "evaluate: the level must lie between 0 and {}, got {}", max_level, level);
  for (const double p : options.probabilities) {
    detail::require(p >= 0 && p <= 1, "evaluate: a probability must lie between 0 and 1, got {}",
                    p);
  }
  estimator.make_room(level);
  const Batch batch{.seed = options.seed,
                    .purpose = Purpose::evaluation,
                    .counts = {options.samples},
                    .coarsest = level,
                    .quantity = Quantity::loss,
                    .keep_losses = options.samples,
                    .independent = true,
                    .interrupt = options.interrupt};
  const ProblemOptions* const stated = estimator.services()->costs();
  Evaluation result{.level = level};
  Estimate estimate;
  estimator.guard([&] {
    const Iterate x{level, detail::own_part(estimator.controls(), control, control_level, level)};
    if (stated != nullptr && (stated->is_decision() || !stated->outputs.empty()))
      return detail::evaluate_figures(estimator, x, batch, estimate, result);
    estimate = estimator.estimate(x, batch);
  });
  if (estimate.abandoned) return result;

  const LevelEstimate& sampled = estimate.levels.front();
  result.samples = options.samples;
  result.control_cost = estimate.control_cost;
  result.work = estimate.work;
  result.seconds_per_sample = sampled.seconds_per_sample;
  result.ranks_per_sample = sampled.ranks_per_sample;
  result.warnings = estimator.services()->warnings(level);
  for (const detail::LossPair& loss : sampled.losses) result.losses.push_back(loss.fine);

  result.risk = result.mean = detail::mean_of(result.losses, [](double loss) { return loss; });
  const Figure variance = detail::mean_of(
      result.losses, [&](double loss) { return std::pow(loss - result.mean.value, 2); });
  const double deviation =
      result.mean.standard_error * std::sqrt(static_cast<double>(options.samples));
  result.deviation = {deviation, deviation == 0 ? 0 : variance.standard_error / (2 * deviation)};

  if (const AnyRisk& risk = estimator.risk(); !risk.is_mean()) {
    // At the best threshold its own error has no first-order effect.
    const double threshold = detail::fit_threshold(risk, estimate.levels, 0);
    result.risk = detail::mean_of(
        result.losses, [&](double loss) { return threshold + risk(loss - threshold, 0).value; });
    if (std::string doubt = detail::doubt_about_tail(risk, sampled, threshold); !doubt.empty()) {
      result.risk.standard_error = unknown;
      result.warnings.push_back(std::move(doubt));
    }
  }
  // Members that come again tell nothing new.
  const double repeats = std::sqrt(1 + sampled.scarcity * static_cast<double>(options.samples));
  for (Figure* figure : {&result.mean, &result.deviation, &result.risk})
    figure->standard_error *= repeats;
  result.objective = {result.risk.value + result.control_cost, result.risk.standard_error};

  std::vector<double> sorted = result.losses;
  std::sort(sorted.begin(), sorted.end());
  for (const double p : options.probabilities) {
    result.quantiles.push_back({p, detail::quantile_of(sorted, p)});
    result.quantiles.back().loss.standard_error *= repeats;
  }
  return result;
}

}  // namespace mlsgd
