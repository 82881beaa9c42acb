#pragma once

#include <mlsgd/optimize/averaging.hpp>
#include <mlsgd/optimize/schedule.hpp>

namespace mlsgd::detail {

/// How far from the optimum the control is that a run would return now: the mean of its iterates
/// after the share `average_from` of the run, or else the last.
class Accuracy {
 public:
  explicit Accuracy(std::optional<double> average_from) : average_from_(average_from) {}

  [[nodiscard]] bool averaged() const { return !average_.empty(); }
  [[nodiscard]] const GradientErrors& errors() const { return errors_; }
  /// Of the last gradient: projected, and not.
  [[nodiscard]] double gradient_norm() const { return gradient_norm_; }
  [[nodiscard]] double plain_gradient_norm() const { return plain_gradient_norm_; }

  [[nodiscard]] double returned_gradient_norm() const {
    return averaged() ? std::hypot(errors_.steps, errors_.samples) : gradient_norm_;
  }

  /// Before a step that goes the distance `reach`.
  void measure(const Step& step, const Iterate& x, double reach) {
    plain_gradient_norm_ = step.norm(step.gradient());
    const double length = reach / plain_gradient_norm_;
    gradient_norm_ = step.projected_gradient_norm(x.control, step.gradient(), length);
    const double squared_error = step.sampling_error();
    if (average_from_ && step.outlook().done >= *average_from_ && squared_error > 0) {
      average_.add(step, x, squared_error);
      errors_ = average_.errors(step, length);
    } else {
      average_.clear();
      errors_ = {std::sqrt(std::max(gradient_norm_ * gradient_norm_ - squared_error, 0.0)),
                 std::sqrt(squared_error)};
    }
    errors_.mesh = std::sqrt(step.ledger().statistics().squared_bias());
  }

  /// The sampling error counts twice, so that the claim holds in 19 runs of 20. A bias that no
  /// allowed mesh can remove is left out, with a warning.
  [[nodiscard]] bool meets_tolerance(const Progress& progress) const {
    const double tolerance = progress.ledger.tolerance();
    if (!(tolerance >= 0) || progress.ledger.budget().tolerance == 0) return false;
    const double bias = errors_.mesh < tolerance / 2 || !on_last_level(progress) ? errors_.mesh : 0;
    return std::hypot(errors_.steps, 2 * errors_.samples) + bias <= tolerance;
  }

  /// For a run that has met its tolerance.
  void warn_of_bias(const Progress& end, Result& result) const {
    const Ledger& ledger = end.ledger;
    if (!(ledger.budget().tolerance > 0 && errors_.mesh >= ledger.tolerance() / 2) ||
        !on_last_level(end))
      return;
    result.warnings.push_back(fmt::format(
        "The tolerance is met on the finest mesh that was allowed, but that mesh's own bias is "
        "about {:.2g} of the first gradient.",
        errors_.mesh / ledger.first_gradient_norm()));
    if (end.level < end.refinements.value_or(max_level)) result.stop = Stop::memory;
  }

  [[nodiscard]] Averaging& average() { return average_; }

  void visit(Archive& archive) {
    archive("gradient_norm", gradient_norm_);
    archive("plain_gradient_norm", plain_gradient_norm_);
    archive("errors.steps", errors_.steps);
    archive("errors.samples", errors_.samples);
    archive("errors.mesh", errors_.mesh);
    if (average_from_) archive("average", average_);
  }

 private:
  [[nodiscard]] bool on_last_level(const Progress& progress) const {
    return !progress.allows(progress.level + 1) ||
           (progress.ledger.statistics().finest() > 0 && std::isnan(errors_.mesh));
  }

  std::optional<double> average_from_;
  Averaging average_;
  GradientErrors errors_;
  double gradient_norm_ = unknown;
  double plain_gradient_norm_ = unknown;
};

}  // namespace mlsgd::detail
