#pragma once

#include <mlsgd/estimate/any_estimator.hpp>
#include <mlsgd/optimize/result.hpp>

namespace mlsgd::detail {

/// Says so where an ensemble, and not the budget, limits a result that so many samples have judged.
inline void allow_for_members(const AnyEstimator& estimator, double samples, Result& result) {
  const double all = estimator.services()->population(Purpose::evaluation);
  const double held = estimator.services()->population(Purpose::judging);
  if (all == 1) return;
  const bool is_a_handful = held <= most_members_without_error;
  if (is_a_handful) {
    result.objective.gap = unknown;
    result.warnings.push_back(fmt::format(
        "field.ensemble: {:g} members are too few to tell how good the control is, so no sampling "
        "error and no gap is given.",
        all));
  }
  if (result.stop == Stop::infeasible) return;
  if (is_a_handful || (result.limit == Limit::samples && samples > held)) {
    result.limit = Limit::samples;
    result.advice = needs_more_members;
  }
}

}  // namespace mlsgd::detail
