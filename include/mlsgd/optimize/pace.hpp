#pragma once

#include <mlsgd/optimize/curvature.hpp>
#include <mlsgd/optimize/momentum.hpp>

namespace mlsgd::detail {

/// The control's cost is a curvature that fine features keep, so a preconditioner must not be
/// damped less than its share of the whole. The first gradient and objective show that whole.
inline double least_damping(const Step& step) {
  const Ledger& ledger = step.ledger();
  const double first = ledger.first_gradient_norm();
  const double slope = std::isnan(first) ? step.norm(step.gradient()) : first;
  const double objective = known_or(ledger.first_objective(), step.estimate().objective);
  return std::max(known_or(step.estimator().cost() * std::abs(objective) / (slope * slope), 1),
                  1e-5);
}

/// A power of two, since a preconditioner is set up for each damping; 0 where it would do little.
inline double usable_damping(double damping) {
  return damping < 0.3 ? std::exp2(std::round(std::log2(damping))) : 0;
}

inline void precondition_with(double damping, const Step& step, In g, Out out) {
  damping > 0 ? Preconditioner(damping)(step, g, out) : Identity()(step, g, out);
}

/// Without noise, nothing but the cost limits the preconditioner.
struct NoiselessMetric {
  void operator()(const Step& step, In g, Out out) const {
    precondition_with(usable_damping(least_damping(step)), step, g, out);
  }
};

/// How fast `minimize` moves, in units of 1 / (largest curvature).
///
/// Steps that add up to E resolve the features of the control whose curvature is above 1 / E, and
/// take in the noise of those features. So E grows with the run's ratio of signal to noise. What
/// plain steps cannot cover comes from the PDE's preconditioner or, without one, from momentum.
struct Pace {
  explicit Pace(const Step& step) {
    const double steps = step.outlook().steps;
    const double least = least_damping(step);
    const double signal_to_noise =
        std::pow(step.ledger().first_gradient_norm(), 2) * steps / step.sampling_error();
    const double fine_rate = std::min(known_or(0.035 * signal_to_noise, 0), 100 / least) / steps;
    const double coarse_rate = std::clamp(130 / steps, 0.4, 4.0);
    const double free = step.free_share();
    // A preconditioner knows nothing of bounds, and kicks the entries that belong on them inwards.
    const double by_bounds = 0.5 * (1 - free) * (1 - free);
    if (step.estimator().preconditions())
      damping = usable_damping(std::max({coarse_rate / fine_rate, least, by_bounds}));
    const double rate = damping > 0 ? coarse_rate : std::max(coarse_rate, fine_rate);
    length = std::min(rate / 2, 0.7);
    memory = std::min(rate / length, most_memory);
    // The fewer entries the bounds leave free, the flatter the objective is along them.
    memory_within_bounds = std::min(memory / (free * free), most_memory);
  }

  static constexpr double most_memory = 15;

  double length = 0;
  double memory = 1;  ///< 1 / (1 - momentum)
  double memory_within_bounds = 1;
  double damping = 0;  ///< 0 for no preconditioner.
};

struct PacedMetric {
  void operator()(const Step& step, In g, Out out) const {
    precondition_with(Pace(step).damping, step, g, out);
  }
};

class PacedStep {
 public:
  double operator()(const Step& step, In direction) {
    const Pace pace(step);
    if (std::exchange(damping_, pace.damping) != pace.damping) inverse_.restart();
    const double unit = inverse_(step, direction);
    // The iterates wander by about length × memory × noise, in units of the objective. Where tails
    // are heavy that must stay small, since a rare sample's gradient grows with the wandering.
    const Ledger& ledger = step.ledger();
    const double scale = std::max(std::abs(ledger.first_objective()),
                                  unit * std::pow(ledger.first_gradient_norm(), 2));
    return std::fmin(pace.length * unit, 0.04 * scale / (pace.memory * step.sampling_error()));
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

  void operator()(const Step& step, Out direction) {
    roll(step, direction, 1 - 1 / Pace(step).memory_within_bounds);
  }
};

}  // namespace mlsgd::detail
