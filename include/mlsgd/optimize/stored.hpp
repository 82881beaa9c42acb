#pragma once

#include <mlsgd/estimate/any_estimator.hpp>
#include <mlsgd/optimize/result.hpp>

// The parts of a checkpoint that are plain data, and so have no `visit` of their own.

namespace mlsgd::detail {

/// One field of every row, as one record.
template <class Row, class T>
requires std::is_arithmetic_v<T>
void visit_column(Archive& archive, const char* name, std::vector<Row>& rows, T Row::*field) {
  std::vector<double> values(rows.size());
  for (std::size_t i = 0; i < rows.size(); ++i) values[i] = static_cast<double>(rows[i].*field);
  archive(name, values);
  rows.resize(values.size());
  for (std::size_t i = 0; i < rows.size(); ++i) rows[i].*field = static_cast<T>(values[i]);
}

inline void visit_counts(Archive& archive, const char* name, std::vector<Index>& counts) {
  std::vector<double> values(counts.begin(), counts.end());
  archive(name, values);
  counts.assign(values.begin(), values.end());
}

inline void visit_history(Archive& archive, std::vector<StepRecord>& history) {
  visit_column(archive, "history.step", history, &StepRecord::step);
  visit_column(archive, "history.seconds", history, &StepRecord::seconds);
  visit_column(archive, "history.work", history, &StepRecord::work);
  visit_column(archive, "history.objective", history, &StepRecord::objective);
  visit_column(archive, "history.objective_error", history, &StepRecord::objective_error);
  visit_column(archive, "history.gradient_norm", history, &StepRecord::gradient_norm);
  visit_column(archive, "history.gradient_error", history, &StepRecord::gradient_error);
  visit_column(archive, "history.step_size", history, &StepRecord::step_size);
  visit_column(archive, "history.finest_level", history, &StepRecord::finest_level);
}

/// What a schedule sets of a batch.
inline void visit_batch(Archive& archive, Batch& batch) {
  archive("batch.coarsest", batch.coarsest);
  visit_counts(archive, "batch.counts", batch.counts);
  visit_counts(archive, "batch.points_used", batch.points_used);
  visit_column(archive, "batch.gain", batch.blends, &Blend::gain);
  visit_column(archive, "batch.sharpening", batch.blends, &Blend::sharpening);
  visit_column(archive, "batch.variance_factor", batch.blends, &Blend::variance_factor);
}

/// Figures of one fixed sample, by which a checkpoint of another problem is told apart.
inline std::vector<double> signature_of(const AnyEstimator& estimator, std::uint64_t seed) {
  const AnyControls& controls = estimator.controls();
  Iterate fixed{0, controls.zero(0)};
  controls.project(0, fixed.control);
  const Estimate seen = estimator.estimate(
      fixed, {.seed = seed, .step = -1, .purpose = Purpose::probing, .counts = {1}});
  return {static_cast<double>(controls.size(0)), estimator.cost(), seen.objective,
          controls.norm(0, seen.gradient), Noise({.seed = seed}, 0).normal(0)};
}

/// Another processor rounds otherwise, so the figures need only be close.
inline void visit_signature(Archive& archive, const std::vector<double>& signature) {
  std::vector<double> stored = signature;
  archive("signature", stored);
  const auto alike = [](double a, double b) { return std::abs(a - b) <= 1e-2 * std::abs(a); };
  require(std::equal(stored.begin(), stored.end(), signature.begin(), signature.end(), alike),
          "it belongs to another problem or seed");
}

}  // namespace mlsgd::detail
