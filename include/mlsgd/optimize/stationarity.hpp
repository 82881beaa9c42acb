#pragma once

#include <mlsgd/optimize/schedule.hpp>

namespace mlsgd::detail {

/// How far from stationary the control is that a run would return now.
struct Stationarity {
  GradientErrors errors;
  /// Of the last gradient: projected, and not.
  double gradient_norm = unknown;
  double plain_gradient_norm = unknown;

  /// The sampling error counts twice, so that the claim holds in 19 runs of 20. A bias that no
  /// allowed mesh can remove is left out, with a warning.
  [[nodiscard]] bool meets_tolerance(const Progress& progress) const {
    const double tolerance = progress.ledger.tolerance();
    if (!(tolerance >= 0) || progress.ledger.budget().tolerance == 0) return false;
    if (progress.level < progress.ledger.base()) return false;
    const double bias = errors.mesh < tolerance / 2 || !on_last_level(progress) ? errors.mesh : 0;
    return std::hypot(errors.steps, 2 * errors.samples) + bias <= tolerance;
  }

  /// For a run that has met its tolerance.
  void warn_of_bias(const Progress& end, Result& result) const {
    const Ledger& ledger = end.ledger;
    if (!(ledger.tolerance() > 0 && errors.mesh >= ledger.tolerance() / 2) || !on_last_level(end))
      return;
    result.warnings.push_back(fmt::format(
        "The tolerance is met on the finest mesh that was allowed, but that mesh's own bias is "
        "about {:.2g} of the first gradient.",
        errors.mesh / ledger.first_gradient_norm()));
    if (end.level < end.refinements.value_or(max_level)) result.stop = Stop::memory;
  }

  void visit(Archive& archive) {
    archive("gradient_norm", gradient_norm);
    archive("plain_gradient_norm", plain_gradient_norm);
    archive("errors.steps", errors.steps);
    archive("errors.samples", errors.samples);
    archive("errors.mesh", errors.mesh);
  }

 private:
  /// A schedule that keeps to one level, or a batch that has left its pairs, shows no bias.
  [[nodiscard]] bool on_last_level(const Progress& progress) const {
    return !progress.allows(progress.level + 1) ||
           (progress.ledger.statistics().finest() > progress.ledger.base() &&
            std::isnan(errors.mesh));
  }
};

}  // namespace mlsgd::detail
