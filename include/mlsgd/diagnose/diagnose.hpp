#pragma once

#include <mlsgd/diagnose/derivative_checks.hpp>
#include <mlsgd/diagnose/level_checks.hpp>

namespace mlsgd {

namespace detail {

/// Each loss is kept, for the telescoping test.
inline constexpr Index max_diagnosis_samples = Index{1} << 22;

/// Tests the derivatives of every level, and gives the control at which the finest was tested.
inline Iterate check_derivatives(const AnyEstimator& estimator, const DiagnosisOptions& options,
                                 Diagnosis& diagnosis) {
  for (int level = 0;; ++level) {
    const Probe probe(estimator, level, options.seed);
    diagnosis.checks.push_back(check_taylor(probe, options.tolerance));
    diagnosis.checks.push_back(check_adjoint(probe, options.tolerance));
    if (probe.has_extra_cost())
      diagnosis.checks.push_back(check_extra_cost(probe, options.tolerance));
    const ProblemOptions* const stated = estimator.services()->costs();
    Index first = 1;
    for (std::size_t k = 0; stated != nullptr && k < stated->outputs.size(); ++k) {
      const Output& output = stated->outputs[k];
      diagnosis.checks.push_back(
          check_output({estimator, level, options.seed, {first, first + output.entries}}, output,
                       options.tolerance));
      first += output.entries;
    }
    if (level > 0)
      diagnosis.checks.push_back(check_transfer(estimator.controls(), level, options.seed));
    if (level < options.finest) continue;
    const Slope& here = probe.here();
    const double effect = probe.dot(here.gradient, probe.step_along(here.gradient));
    if (effect <= 1e-4 * std::abs(here.value) && diagnosis.passed() &&
        (stated == nullptr || stated->has_loss)) {
      diagnosis.warnings.emplace_back(
          "Within its bounds the control hardly changes the loss, so the derivative tests show "
          "little.");
    }
    return probe.base();
  }
}

inline void measure_levels(const AnyEstimator& estimator, const DiagnosisOptions& options,
                           const Iterate& x, Diagnosis& diagnosis) {
  const Estimate estimate =
      estimator.estimate(x, {.seed = options.seed,
                             .step = 1,
                             .purpose = Purpose::probing,
                             .counts = std::vector<Index>(options.finest + 1, options.samples),
                             .keep_losses = options.samples,
                             .independent = true});
  for (const LevelEstimate& seen : estimate.levels) {
    const double noise = seen.variance / static_cast<double>(seen.samples);
    diagnosis.levels.push_back({seen.level, estimator.facts(seen.level).nodes, seen.samples,
                                std::sqrt(std::max(seen.squared_mean - noise, 0.0)), seen.variance,
                                seen.kurtosis, seen.objective, seen.seconds_per_sample});
    if (seen.level > 0 && !seen.losses.empty()) {
      diagnosis.checks.push_back(
          check_telescoping(estimate.levels[seen.level - 1], seen, options.tolerance));
    }
  }
  fit_rates(diagnosis);
  for (std::string& warning : level_warnings(diagnosis, estimate))
    diagnosis.warnings.push_back(std::move(warning));
}

/// Each kind of fault is told once, at the coarsest level that shows it.
inline std::string verdict_on(const Diagnosis& diagnosis) {
  std::string verdict;
  std::vector<std::string> told;
  for (const DiagnosisCheck& check : diagnosis.checks) {
    if (check.passed() || std::find(told.begin(), told.end(), check.name) != told.end()) continue;
    verdict += fmt::format("{}The {} test fails on level {}. {}", told.empty() ? "" : "\n",
                           check.name, check.level, check.finding);
    told.push_back(check.name);
  }
  if (told.empty()) {
    verdict = "The gradient is the loss's derivative, and the adjoint is right.";
    if (diagnosis.checks.back().name == "telescoping" && diagnosis.checks.back().tolerance < 1) {
      verdict +=
          " The transfers are adjoint, and the levels telescope as far as these samples show.";
    }
  }
  for (const std::string& warning : diagnosis.warnings) verdict += "\n" + warning;
  return verdict;
}

}  // namespace detail

/// Tests a problem's derivatives, transfers and coupling, and measures its levels, at an admissible
/// control part of the way downhill from zero. Collective.
inline Diagnosis diagnose(const AnyEstimator& estimator, const DiagnosisOptions& options = {}) {
  detail::require(options.finest >= 0 && options.finest <= max_level,
                  "diagnose: the finest level must lie between 0 and {}, got {}", max_level,
                  options.finest);
  detail::require(options.samples >= 2 && options.samples <= detail::max_diagnosis_samples,
                  "diagnose: the samples must number between 2 and {}, got {}",
                  detail::max_diagnosis_samples, options.samples);
  detail::require(options.tolerance > 0 && options.tolerance < 1,
                  "diagnose: the tolerance must lie between 0 and 1, got {}", options.tolerance);
  estimator.make_room(options.finest);
  return estimator.guard([&] {
    Diagnosis diagnosis;
    detail::measure_levels(estimator, options,
                           detail::check_derivatives(estimator, options, diagnosis), diagnosis);
    diagnosis.verdict = detail::verdict_on(diagnosis);
    return diagnosis;
  });
}

/// A table of the checks, one of the levels, and the verdict.
inline std::string describe(const Diagnosis& diagnosis) {
  const auto figure = [](double value) {
    return std::isnan(value) ? "-" : fmt::format("{:.3g}", value);
  };
  std::string text =
      fmt::format("{:<12}{:>6}{:>11}{:>11}\n", "test", "level", "error", "tolerance");
  for (const DiagnosisCheck& check : diagnosis.checks) {
    text += fmt::format("{:<12}{:>6}{:>11.2g}{:>11.2g}  {}\n", check.name, check.level, check.error,
                        check.tolerance, check.passed() ? "ok" : "FAILED");
  }
  text += fmt::format("\n{:>5}{:>11}{:>11}{:>11}{:>11}{:>11}\n", "level", "nodes", "mean",
                      "variance", "kurtosis", "seconds");
  for (const LevelDiagnosis& level : diagnosis.levels) {
    text += fmt::format("{:>5}{:>11.0f}{:>11}{:>11}{:>11}{:>11}\n", level.level, level.nodes,
                        figure(level.mean_norm), figure(level.variance), figure(level.kurtosis),
                        figure(level.seconds_per_sample));
  }
  return text + fmt::format("Rates: alpha {}, beta {}, gamma {}\n\n{}\n", figure(diagnosis.alpha),
                            figure(diagnosis.beta), figure(diagnosis.gamma), diagnosis.verdict);
}

}  // namespace mlsgd
