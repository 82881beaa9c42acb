#pragma once

#include <mlsgd/optimize/curvature.hpp>
#include <mlsgd/optimize/momentum.hpp>

namespace mlsgd::detail {

/// How fast `minimize` moves, in units of 1 / (largest curvature).
///
/// Steps that add up to E resolve the features of the control whose curvature is above 1 / E, and
/// take in the noise of those features. So E grows with the run's ratio of signal to noise. What
/// plain steps cannot cover comes from the PDE's preconditioner or, without one, from momentum.
struct Pace {
  explicit Pace(const Step& step) {
    const double steps = step.outlook().steps;
    const double signal = std::pow(step.first_gradient_norm(), 2);
    const double total = std::min(0.035 * signal * steps / step.sampling_error(), 1e7);
    const double fine_rate = known_or(total, 0) / steps;
    const double coarse_rate = std::clamp(130 / steps, 0.4, 4.0);
    double rate = std::max(coarse_rate, fine_rate);
    if (step.estimator().preconditions() && fine_rate > 3 * coarse_rate) {
      // Powers of two, since a preconditioner is set up for each damping.
      damping = std::exp2(std::round(std::log2(std::max(coarse_rate / fine_rate, 1e-5))));
      rate = coarse_rate;
    }
    length = std::min(rate / 2, 0.7);
    memory = std::min(rate / length, most_memory);
  }

  static constexpr double most_memory = 15;

  double length = 0;
  double memory = 1;   ///< 1 / (1 - momentum)
  double damping = 0;  ///< 0 for no preconditioner.
};

struct PacedMetric {
  void operator()(const Step& step, In g, Out out) const {
    const double damping = Pace(step).damping;
    damping > 0 ? Preconditioner(damping)(step, g, out) : Identity()(step, g, out);
  }
};

class PacedStep {
 public:
  double operator()(const Step& step, In direction) {
    const Pace pace(step);
    if (std::exchange(damping_, pace.damping) != pace.damping) inverse_.restart();
    return pace.length * inverse_(step, direction);
  }

  void restart() { inverse_.restart(); }

  void visit(Archive& archive) {
    archive("damping", damping_);
    archive("inverse", inverse_);
  }

 private:
  double damping_ = 0;
  InverseCurvature<PacedMetric> inverse_{1.0};
};

class PacedBall : public HeavyBall<Preconditioned<PacedMetric>> {
 public:
  PacedBall() : HeavyBall(0) {}

  /// The fewer entries the bounds leave free, the flatter the objective is along them.
  void operator()(const Step& step, Out direction) {
    const double whole = step.norm(Vector::Ones(direction.size()));
    const double free_share = std::pow(step.norm(free_entries(step)) / whole, 2);
    roll(step, direction,
         1 - 1 / std::min(Pace(step).memory / (free_share * free_share), Pace::most_memory));
  }
};

}  // namespace mlsgd::detail
