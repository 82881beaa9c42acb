#pragma once

#include <mlsgd/core/estimate.hpp>
#include <mlsgd/optimize/statistics.hpp>

namespace mlsgd::detail {

/// Notices a step that blew up, goes back to the last good iterate, and shortens the steps.
class Safeguard {
 public:
  [[nodiscard]] bool has_fallback() const { return level_ >= 0; }
  [[nodiscard]] double length_factor() const { return factor_; }
  [[nodiscard]] Index retreats() const { return retreats_; }

  /// Whether the objective has risen by more than noise or a new level explain.
  [[nodiscard]] bool blew_up(const Estimate& estimate, int level) const {
    if (level != level_) return false;
    const double rise = estimate.objective - objective_.value();
    const double noise = std::sqrt(error_.value());
    return rise >
               std::max({6 * noise, 2 * std::sqrt(estimate.objective_error()),
                         0.5 * std::abs(first_ - objective_.value()), 1e-4 * std::abs(first_)}) ||
           rise > 100 * (noise + std::abs(first_));
  }

  void accept(const Estimate& estimate, const Iterate& x) {
    if (!has_fallback()) first_ = estimate.objective;
    const double memory = x.level == level_ ? 0.7 : 0;
    const bool no_worse =
        memory == 0 || estimate.objective <= objective_.value() + std::sqrt(error_.value());
    // A slow rise must not become the new normal.
    objective_.add(estimate.objective, no_worse ? 1 : 0.2, no_worse ? memory : 1);
    error_.add(estimate.objective_error(), no_worse ? 1 : 0.2, no_worse ? memory : 1);
    level_ = x.level;
    just_retreated_ = false;
    factor_ = std::min(1.0, 1.02 * factor_);
    if (!no_worse) return;
    control_ = x.control;
    threshold_ = x.threshold;
  }

  /// False right after a retreat: if the good iterate looks bad too, the steps were not to blame.
  [[nodiscard]] bool can_retreat() const { return has_fallback() && !just_retreated_; }

  void retreat(Iterate& x) {
    x.control = control_;
    x.threshold = threshold_;
    factor_ /= 2;
    just_retreated_ = true;
    ++retreats_;
  }

  void visit(Archive& archive) {
    archive("level", level_);
    archive("first", first_);
    archive("objective", objective_);
    archive("error", error_);
    archive("factor", factor_);
    archive("retreats", retreats_);
    archive("just_retreated", just_retreated_);
    archive("threshold", threshold_);
    archive.control("control", control_);
  }

 private:
  int level_ = -1;
  double first_ = 0;
  FadingMean objective_;
  FadingMean error_;
  double factor_ = 1;
  Index retreats_ = 0;
  bool just_retreated_ = false;
  double threshold_ = 0;
  Vector control_;
};

}  // namespace mlsgd::detail
