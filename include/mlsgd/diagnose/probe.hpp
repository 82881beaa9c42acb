#pragma once

#include <mlsgd/diagnose/diagnosis.hpp>
#include <mlsgd/estimate/any_estimator.hpp>

namespace mlsgd::detail {

/// A function of the control, with its gradient.
struct Slope {
  double value = 0;
  Vector gradient{};
};

/// Independent normals with unit norm. They are the same on any number of ranks.
inline Vector random_control(const AnyControls& controls, int level, std::uint64_t seed,
                             Index number) {
  Vector z = controls.zero(level);
  Noise({seed, -1, level, Purpose::probing}, number)
      .normals(controls.part(level).begin, {z.data(), static_cast<std::size_t>(z.size())});
  if (const double norm = controls.norm(level, z); norm > 0) z /= norm;
  return z;
}

/// The objective of a few fixed samples on one level, around a typical admissible control. It finds
/// the problem's own scale, so that no test depends on units.
class Probe {
 public:
  /// With `figures`, a mixture of those stands for the loss.
  Probe(AnyEstimator estimator, int level, std::uint64_t seed, Range figures = {})
      : estimator_(std::move(estimator)),
        batch_{.seed = seed,
               .purpose = Purpose::probing,
               .counts = {samples},
               .coarsest = level,
               .keep_losses = samples,
               .independent = true},
        base_{level, projected(controls().zero(level))} {
    for (Index figure = figures.begin; figure < figures.end; ++figure)
      batch_.figures.push_back(figure);
    leave_origin(settle());
    here_ = settle();
  }

  /// An output whose value at zero is mere rounding suggests a scale that is far too small.
  [[nodiscard]] Probe farther(double factor) const {
    Probe wide = *this;
    wide.leave_origin({factor * here_.value, here_.gradient});
    wide.here_ = wide.settle();
    return wide;
  }

  [[nodiscard]] const AnyControls& controls() const { return estimator_.controls(); }
  [[nodiscard]] int level() const { return batch_.coarsest; }
  [[nodiscard]] const Iterate& base() const { return base_; }
  /// The loss at the base.
  [[nodiscard]] const Slope& here() const { return here_; }
  [[nodiscard]] double dot(In a, In b) const { return controls().dot(level(), a, b); }
  [[nodiscard]] double norm(In a) const { return controls().norm(level(), a); }

  [[nodiscard]] Vector unit(Vector v) const {
    if (const double length = norm(v); length > 0) v /= length;
    return v;
  }

  /// Random on the coarsest level that has any weight, and so smooth enough to move the loss.
  [[nodiscard]] Vector random_direction(Index number) const {
    for (int from = 0;; ++from) {
      const Vector v =
          controls().transfer(random_control(controls(), from, batch_.seed, number), from, level());
      if (norm(v) > 0 || from == level()) return unit(v);
    }
  }

  /// A step of the problem's scale along `direction`, cut so that base ± step is admissible.
  [[nodiscard]] Vector step_along(const Vector& direction) const {
    const Vector& z = base_.control;
    const Vector forward = projected(z + reach_ / 2 * unit(direction)) - z;
    return z - projected(z - forward);
  }

  /// The risk of the loss at base + step, without the control's cost, which could hide its errors.
  [[nodiscard]] Slope loss(const Vector& step) const { return loss_from(estimate(step), step); }

  [[nodiscard]] bool has_extra_cost() const { return costs() != nullptr && costs()->extra_cost; }

  [[nodiscard]] Slope extra_cost(const Vector& step) const {
    Slope cost{0, Vector::Zero(step.size())};
    if (has_extra_cost()) {
      cost.value = costs()->extra_cost(level(), base_.control + step, cost.gradient);
    }
    return cost;
  }

 private:
  static constexpr Index samples = 3;

  [[nodiscard]] const ProblemOptions* costs() const { return estimator_.services()->costs(); }

  [[nodiscard]] Vector projected(Vector z) const {
    controls().project(level(), z);
    return z;
  }

  [[nodiscard]] Estimate estimate(const Vector& step) const {
    Iterate x = base_;
    x.control += step;
    return batch_.figures.empty() ? estimator_.estimate(x, batch_) : estimate_mixture(x);
  }

  [[nodiscard]] Estimate estimate_mixture(const Iterate& x) const {
    const auto share_of = [](Index k) { return 1 + std::sin(static_cast<double>(k)) / 2; };
    Batch pulling = batch_, reading = batch_;
    pulling.pull = [&](int /*level*/, bool /*coarse*/, Index /*sample*/, std::span<double> shares) {
      for (Index k = 0; k < std::ssize(shares); ++k) shares[k] = share_of(k);
    };
    reading.quantity = Quantity::figures;
    Estimate found = estimator_.estimate(x, pulling);
    const std::vector<double> values = estimator_.estimate(x, reading).levels.front().fine.values;
    found.objective = 0;
    for (Index i = 0; i < std::ssize(values); ++i)
      found.objective += share_of(i / samples) * values[i] / samples;
    return found;
  }

  [[nodiscard]] Slope loss_from(const Estimate& all, const Vector& step) const {
    if (costs() == nullptr || !batch_.figures.empty()) return {all.objective, all.gradient};
    Vector weighed(step.size());
    controls().mass(level(), base_.control + step, weighed);
    return {all.levels.front().objective.mean,
            all.gradient - estimator_.cost() * weighed - extra_cost(step).gradient};
  }

  /// Puts a risk measure's threshold among the losses, where samples have weight, and gives the
  /// loss.
  Slope settle() {
    const Vector none = controls().zero(level());
    if (!estimator_.risk().is_mean()) {
      const std::vector<LossPair> losses = estimate(none).levels.front().losses;
      base_.threshold =
          losses.empty()
              ? 0
              : std::max_element(losses.begin(), losses.end(), [](LossPair a, LossPair b) {
                  return a.fine < b.fine;
                })->fine;
      base_.smoothing = std::abs(base_.threshold);
    }
    return loss_from(estimate(none), none);
  }

  /// At zero, nonlinear terms vanish and bounds are often active. The distance at which the tangent
  /// would halve the loss is the scale; it shrinks while a wrong gradient makes it absurd.
  void leave_origin(const Slope& origin) {
    reach_ = std::abs(origin.value) / (2 * norm(origin.gradient));
    if (!(reach_ > 0 && reach_ < unlimited)) reach_ = 1;
    const Vector direction = unit(random_direction(0) / 4 - unit(origin.gradient));
    const Vector& z = base_.control;
    for (int tries_left = 12;; --tries_left, reach_ /= 4) {
      // A mean of admissible controls, so it is off the bounds.
      const Vector step = (projected(z + reach_ * direction) - z) * 0.6 +
                          (projected(z - reach_ * direction) - z) * 0.1;
      try {
        const double change = std::abs(loss(step).value - origin.value);
        if (origin.value == 0 || change <= 4 * std::abs(origin.value) || tries_left == 0) {
          base_.control += step;
          return;
        }
      } catch (const ComputationFailed&) {
        if (tries_left == 0) throw;
      }
    }
  }

  AnyEstimator estimator_;
  Batch batch_;
  Iterate base_;
  Slope here_;
  double reach_ = 1;
};

}  // namespace mlsgd::detail
