#pragma once

#include <mlsgd/optimize/step.hpp>

namespace mlsgd::detail {

/// The mean of the later iterates, each weighted by its batch's work. The mean of their gradients
/// tells how far that mean is from the optimum of the samples seen.
class Averaging {
 public:
  [[nodiscard]] bool empty() const { return weight_ == 0; }

  void clear() { *this = {}; }

  void add(const Step& step, const Iterate& x, double squared_error) {
    const double weight = step.estimate().work > 0 ? step.estimate().work : 1;
    if (empty()) {
      control_ = x.control;
      gradient_ = step.gradient();
      objective_ = step.estimate().objective;
    }
    weight_ += weight;
    const double share = weight / weight_;
    // In this form an entry that stays on its bound stays there exactly.
    dense::add(control_, share, dense::plus(x.control, -1, control_));
    dense::combine(gradient_, 1 - share, gradient_, share, step.gradient());
    threshold_ += share * (x.threshold - threshold_);
    squared_error_ = std::pow(1 - share, 2) * squared_error_ + share * share * squared_error;
    const double excess = weight * (step.estimate().objective - objective_);
    objective_ += excess / weight_;
    second_excess_ = std::max(second_excess_, std::min(excess, largest_excess_));
    largest_excess_ = std::max(largest_excess_, excess);
  }

  [[nodiscard]] GradientErrors errors(const Step& step, double length) const {
    return {step.projected_gradient_norm(control_, gradient_, length), std::sqrt(squared_error_)};
  }

  /// Moves the mean towards the first guess, to the least objective on the line between the two.
  /// Returns the share of the way that it went.
  ///
  /// Steps are cut where a batch is noisy, so the iterates make too little of rare, large losses.
  /// The means of the gradients and objectives hold those in full, and give the line's parabola.
  double pull_back(const Iterate& first_guess, const AnyControls& controls, const Ledger& ledger) {
    constexpr double least_share = 0.02;
    const Vector way = dense::plus(control_, -1, first_guess.control);
    const double slope = controls.dot(first_guess.level, gradient_, way);
    // The first objective is of few samples on coarse meshes, so the first gradient sets a floor.
    const double fall_at_start =
        std::max(2 * (ledger.first_objective() - objective_) + slope,
                 0.25 * ledger.first_gradient_norm() * controls.norm(first_guess.level, way));
    // One freak batch must not undo the run, so the worst counts only as much as the next.
    const double rise_at_end = slope - 2 * (largest_excess_ - second_excess_) / weight_;
    const double share = rise_at_end / (rise_at_end + fall_at_start);
    if (!(rise_at_end > 0 && share > least_share && share < 1)) return 0;
    dense::add(control_, -share, way);
    return share;
  }

  void move_into(Iterate& x) {
    x.control = std::move(control_);
    x.threshold = threshold_;
    clear();
  }

  void visit(Archive& archive) {
    archive("weight", weight_);
    archive("threshold", threshold_);
    archive("squared_error", squared_error_);
    archive("objective", objective_);
    archive("largest_excess", largest_excess_);
    archive("second_excess", second_excess_);
    archive.control("control", control_);
    archive.control("gradient", gradient_);
  }

 private:
  double weight_ = 0;
  double threshold_ = 0;
  double squared_error_ = 0;
  double objective_ = 0;
  /// Of a batch's objective over the mean before it, times its weight.
  double largest_excess_ = 0;
  double second_excess_ = 0;
  Vector control_;
  Vector gradient_;
};

}  // namespace mlsgd::detail
