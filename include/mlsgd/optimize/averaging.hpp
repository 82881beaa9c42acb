#pragma once

#include <mlsgd/optimize/step.hpp>

namespace mlsgd::detail {

/// The mean of the later iterates, each weighted by its batch's work. The mean of their gradients
/// tells how far that mean is from the optimum of the samples seen.
class Averaging {
 public:
  [[nodiscard]] bool empty() const { return weight_ == 0; }
  [[nodiscard]] Index count() const { return count_; }

  void clear() { *this = {}; }

  void add(const Step& step, const Iterate& x, double squared_error) {
    const double weight = step.estimate().work > 0 ? step.estimate().work : 1;
    if (empty()) {
      control_.setZero(x.control.size());
      gradient_.setZero(x.control.size());
    }
    weight_ += weight;
    ++count_;
    const double share = weight / weight_;
    control_ += share * (x.control - control_);
    gradient_ += share * (step.gradient() - gradient_);
    threshold_ += share * (x.threshold - threshold_);
    squared_error_ = std::pow(1 - share, 2) * squared_error_ + share * share * squared_error;
  }

  [[nodiscard]] GradientErrors errors(const Step& step, double length) const {
    return {step.projected_gradient_norm(control_, gradient_, length), std::sqrt(squared_error_)};
  }

  void move_into(Iterate& x) {
    x.control = std::move(control_);
    x.threshold = threshold_;
    clear();
  }

  void visit(Archive& archive) {
    archive("weight", weight_);
    archive("count", count_);
    archive("threshold", threshold_);
    archive("squared_error", squared_error_);
    archive.control("control", control_);
    archive.control("gradient", gradient_);
  }

 private:
  double weight_ = 0;
  Index count_ = 0;
  double threshold_ = 0;
  double squared_error_ = 0;
  Vector control_;
  Vector gradient_;
};

}  // namespace mlsgd::detail
