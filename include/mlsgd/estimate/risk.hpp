#pragma once

#include <cmath>
#include <concepts>
#include <functional>
#include <mlsgd/core/errors.hpp>

namespace mlsgd {

/// ψ and ψ′ at one excess.
struct Penalty {
  double value = 0;
  double slope = 0;
};

/// The risk of a loss Q is the minimum over t of t + E ψ(Q - t), for a convex ψ with ψ(0) = 0 and
/// ψ(x) ≥ x. `risk(x, smoothing)` gives ψ and ψ' at x. A ψ with a kink rounds it over the width
/// `smoothing`, which may be 0; a smooth one ignores that argument.
template <class R>
concept RiskMeasure = requires(const R risk, double x) {
  { risk(x, x) } -> std::same_as<Penalty>;
}
&&std::copy_constructible<R>;

/// E Q
struct Mean {
  Penalty operator()(double excess, double /*smoothing*/) const { return {excess, 1}; }
};

/// E Q + weight Var Q
class MeanVariance {
 public:
  explicit MeanVariance(double weight) : weight_(weight) {
    detail::require(std::isfinite(weight) && weight >= 0,
                    "mean_variance: weight must be finite and not negative, got {}", weight);
  }

  Penalty operator()(double excess, double /*smoothing*/) const {
    return {excess + weight_ * excess * excess, 1 + 2 * weight_ * excess};
  }

 private:
  double weight_;
};

/// log E exp(aversion Q) / aversion
class Entropic {
 public:
  explicit Entropic(double aversion) : aversion_(aversion) {
    detail::require(std::isfinite(aversion) && aversion >= 0,
                    "entropic: aversion must be finite and not negative, got {}", aversion);
  }

  Penalty operator()(double excess, double /*smoothing*/) const {
    if (aversion_ == 0) return {excess, 1};
    // Near the best threshold no weight exceeds the sample count, so going on along the tangent
    // from e^40 changes no answer, and nothing overflows.
    const double exponent = std::min(aversion_ * excess, 40.0);
    const double slope = std::exp(exponent);
    const double beyond = exponent < 40 ? 0 : excess - exponent / aversion_;
    return {std::expm1(exponent) / aversion_ + slope * beyond, slope};
  }

 private:
  double aversion_;
};

/// The conditional value at risk: the mean of the worst 1 - level of the losses.
class CVaR {
 public:
  explicit CVaR(double level) : level_(level) {
    detail::require(level > 0 && level < 1, "cvar: level must lie between 0 and 1, got {}", level);
  }

  /// The weight rises along a ramp of the given width, placed so that it is 1 at the threshold.
  /// Smoothing so lowers the risk, by at most level × smoothing / 2, and its limit is the mean.
  Penalty operator()(double excess, double smoothing) const {
    const double tail = 1 - level_;
    const double start = -tail * smoothing;
    const double floor = start / 2;
    if (excess == 0) return {0, 1};
    if (excess <= start) return {floor, 0};
    if (excess >= start + smoothing)
      return {floor + (excess - start - smoothing / 2) / tail, 1 / tail};
    const double slope = (excess - start) / (smoothing * tail);
    return {floor + slope * (excess - start) / 2, slope};
  }

 private:
  double level_;
};

/// Any risk measure, chosen at run time.
class AnyRisk {
 public:
  AnyRisk(Mean /*mean*/ = {}) {}

  template <class R>
  requires(!std::same_as<R, AnyRisk> && RiskMeasure<R>) AnyRisk(R risk)
      : penalty_(std::move(risk)) {}

  Penalty operator()(double excess, double smoothing) const {
    return penalty_ ? penalty_(excess, smoothing) : Mean{}(excess, smoothing);
  }

  /// The mean needs no threshold.
  [[nodiscard]] bool is_mean() const { return !penalty_; }

 private:
  std::function<Penalty(double, double)> penalty_;
};

}  // namespace mlsgd
