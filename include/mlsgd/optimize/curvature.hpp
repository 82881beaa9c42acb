#pragma once

#include <mlsgd/optimize/metric.hpp>

namespace mlsgd {
namespace detail {

/// A change of the control, and the change of one batch's gradient that it causes.
struct Secant {
  Vector move;
  Vector change;

  void visit(Archive& archive) {
    archive.control("move", move);
    archive.control("change", change);
  }
};

/// A distance in the control's own units: that at which the gradient's line would lose a share of
/// the objective, unless the control is large enough to give a scale itself.
inline double natural_distance(const Step& step) {
  const double by_objective =
      0.3 * std::abs(step.estimate().objective) / step.norm(step.gradient());
  const double by_control = 0.1 * step.norm(step.control());
  if (by_control > 0 && step.number() > 0) return by_control;
  return by_objective > 0 && by_objective < unlimited ? by_objective : std::max(by_control, 1.0);
}

/// Goes `distance` along a direction, as far as the bounds allow. `here` is the batch's gradient at
/// the iterate.
inline Secant secant_along(const Step& step, Vector direction, double distance, const Batch& batch,
                           In here) {
  const double size = step.norm(direction);
  dense::combine(direction, 1, step.control(), size > 0 ? distance / size : 0, direction);
  Secant secant{step.projected(std::move(direction)), {}};
  secant.change = step.at(secant.move, batch).gradient;
  dense::add(secant.change, -1, here);
  dense::add(secant.move, -1, step.control());
  return secant;
}

}  // namespace detail

/// share / L, where L is the objective's largest curvature in a metric. Power iteration on a few
/// samples finds it, so the rule has no units and nothing to tune.
template <Metric M = Identity>
class InverseCurvature {
 public:
  explicit InverseCurvature(double share = 0.8, M metric = {})
      : share_(share), metric_(std::move(metric)) {
    detail::require(std::isfinite(share) && share > 0,
                    "inverse curvature: share must be finite and positive, got {}", share);
  }

  double operator()(const Step& step, In /*direction*/) {
    constexpr double work_share = 0.02;
    // Often at first, while the curvature changes with the control, and then as the work allows.
    const bool due = step.number() >= next_due_ ||
                     (step.number() % 4 == 0 && spent_ < work_share * step.ledger().work());
    if (due || curvature_.weight() == 0) measure(step);
    return curvature_.value() > 0 ? share_ / curvature_.value() : fallback(step);
  }

  void restart() { next_due_ = 0; }

  void visit(Archive& archive) {
    archive("curvature", curvature_);
    archive("next_due", next_due_);
    archive("spent", spent_);
    archive.control("stiffest", stiffest_);
  }

 private:
  void measure(const Step& step) {
    const double before = step.ledger().work();
    const bool first = curvature_.weight() == 0;
    const Batch probe = step.probe(step.estimator().risk().is_mean() ? 16 : 96, 0.25);
    if (step.ledger().price(probe) * (first ? 6 : 3) > 1 && step.ledger().finite()) return;
    const Vector here = step.at(step.control(), probe).gradient;
    if (first) stiffest_ = detail::dense::scaled(-1, here);
    double largest = 0;
    for (int round = 0; round < (first ? 3 : 1); ++round) {
      const double distance = largest > 0 ? std::max(step.norm(step.gradient()) / largest,
                                                     0.1 * step.norm(step.control()))
                                          : detail::natural_distance(step);
      const detail::Secant secant =
          detail::secant_along(step, std::move(stiffest_), distance, probe, here);
      stiffest_.resize(here.size());
      detail::apply_within_bounds(metric_, step, secant.change, stiffest_);
      // This quotient is nearer to the largest eigenvalue than Rayleigh's, and needs no inverse
      // metric.
      const double bend = step.dot(secant.move, secant.change);
      const double quotient = step.dot(secant.change, stiffest_) / bend;
      const double by_norms = step.norm(stiffest_) / step.norm(secant.move);
      if (bend > 0 && std::isfinite(quotient)) largest = std::min(quotient, 2 * by_norms);
      if (!(by_norms > 0)) stiffest_ = detail::dense::scaled(-1, step.gradient());
    }
    if (largest > 0) curvature_.add(largest, 1, largest > 2 * curvature_.value() ? 0.5 : 0.8);
    spent_ += step.ledger().work() - before;
    next_due_ = step.number() + 1 + step.number() / 2;
  }

  /// Where no curvature shows, the objective is flat or the bounds hold everything.
  static double fallback(const Step& step) {
    const double slope = step.norm(step.gradient());
    return slope > 0 ? detail::natural_distance(step) / slope : 0;
  }

  double share_;
  M metric_;
  detail::FadingMean curvature_;
  Index next_due_ = 0;
  double spent_ = 0;
  Vector stiffest_;
};

}  // namespace mlsgd
