#pragma once

#include <mlsgd/optimize/step.hpp>
#include <variant>

namespace mlsgd {
namespace detail {

inline double checked_length(double length) {
  require(std::isfinite(length) && length > 0,
          "a step's length must be finite and positive, got {}", length);
  return length;
}

/// The share of ‖g‖² that is not sampling error. It is negative where the noise exceeds the signal.
inline double signal_share(const Step& step) {
  const double squared_norm = step.dot(step.gradient(), step.gradient());
  return squared_norm > 0 ? 1 - step.estimate().sampling_error() / squared_norm : 1;
}

}  // namespace detail

class ConstantStep {
 public:
  explicit ConstantStep(double length = 100) : length_(detail::checked_length(length)) {}
  double operator()(const Step& /*step*/, In /*direction*/) const { return length_; }

 private:
  double length_;
};

/// first / k^power in step k = 1, 2, ...
class DecayingStep {
 public:
  explicit DecayingStep(double first = 250, double power = 0.5)
      : first_(detail::checked_length(first)), power_(power) {
    detail::require(std::isfinite(power) && power >= 0,
                    "a step's power must be finite and not negative, got {}", power);
  }

  double operator()(const Step& step, In /*direction*/) const {
    return first_ / std::pow(static_cast<double>(step.number() + 1), power_);
  }

 private:
  double first_;
  double power_;
};

/// The paper's adaptive step as it is printed. Its Lipschitz estimate compares two independent
/// batches, so it measures noise and the step shrinks to nothing; and the step can be negative.
class PrintedAdaptiveStep {
 public:
  explicit PrintedAdaptiveStep(double first = 200) : length_(detail::checked_length(first)) {}

  double operator()(const Step& step, In /*direction*/) {
    if (started_) {
      const double lipschitz = step.norm(detail::dense::plus(step.gradient(), -1, gradient_)) /
                               (std::abs(length_) * step.norm(gradient_));
      if (lipschitz > 0 && lipschitz < unlimited) length_ = detail::signal_share(step) / lipschitz;
    }
    started_ = true;
    gradient_ = step.gradient();
    return length_;
  }

  void visit(Archive& archive) {
    archive("started", started_);
    archive("length", length_);
    archive.control("gradient", gradient_);
  }

 private:
  bool started_ = false;
  double length_;
  Vector gradient_;
};

/// The paper's adaptive step, repaired: the Lipschitz estimate comes from one batch at two
/// controls, and the share of signal in the gradient has a floor.
class AdaptiveStep {
 public:
  explicit AdaptiveStep(double first = 200, double least_share = 0.5)
      : first_(detail::checked_length(first)), least_share_(least_share) {}

  double operator()(const Step& step, In /*direction*/) {
    if (started_) measure(step);
    started_ = true;
    control_ = step.control();
    if (lipschitz_ == 0) return first_;
    return std::max(detail::signal_share(step), least_share_) / lipschitz_;
  }

  void visit(Archive& archive) {
    archive("started", started_);
    archive("lipschitz", lipschitz_);
    archive.control("control", control_);
  }

 private:
  void measure(const Step& step) {
    const Vector move = detail::dense::plus(step.control(), -1, control_);
    const double distance = step.norm(move);
    // Below this, the difference of two gradients is the solver's rounding.
    if (!(distance > 1e-4 * step.norm(control_))) return;
    const Batch probe = step.probe(step.estimator().risk().is_mean() ? 16 : 128, 0.02);
    Vector change = step.at(std::move(control_), probe).gradient;
    detail::dense::add(change, -1, step.at(step.control(), probe).gradient);
    // The probe's mesh can be too coarse to show all of the curvature. A gradient that points back
    // along the last move, by more than its noise, shows how much was missing.
    const double overshoot = step.dot(step.gradient(), move) / distance;
    if (overshoot > 2 * std::sqrt(step.sampling_error())) lipschitz_ += overshoot / distance;
    // One secant can miss the stiffest direction, so a larger estimate fades only slowly.
    lipschitz_ = std::max(step.norm(change) / distance, 0.9 * lipschitz_);
  }

  double first_;
  double least_share_;
  bool started_ = false;
  double lipschitz_ = 0;
  Vector control_;
};

/// One of the paper's rules, chosen at run time.
class PaperStep {
 public:
  using Rules = std::variant<ConstantStep, DecayingStep, AdaptiveStep, PrintedAdaptiveStep>;

  template <StepRule R>
  requires std::constructible_from<Rules, R> PaperStep(R rule) : rule_(std::move(rule)) {}

  double operator()(const Step& step, In direction) {
    return std::visit([&](auto& rule) { return rule(step, direction); }, rule_);
  }

  void visit(Archive& archive) {
    std::visit([&](auto& rule) { detail::visit_if_stateful(archive, "chosen", rule); }, rule_);
  }

 private:
  Rules rule_;
};

}  // namespace mlsgd
