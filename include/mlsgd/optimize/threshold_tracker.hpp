#pragma once

#include <mlsgd/estimate/threshold.hpp>
#include <mlsgd/optimize/statistics.hpp>

namespace mlsgd::detail {

/// Optimises a risk measure's threshold along with the control, and narrows its smoothing.
///
/// A batch is weighted with the threshold that earlier batches gave, so its gradient is no ratio of
/// estimates and has no bias. The threshold then takes a damped Newton step towards mean weight 1.
class ThresholdTracker {
 public:
  static constexpr Index losses_needed = 2048;

  /// Returns false if the threshold was so far off that the gradient is of no use.
  bool update(const AnyRisk& risk, const Estimate& estimate, Iterate& x) {
    // How far the mean weight may be from 1: in itself, and in standard errors.
    constexpr double far_off = 0.5;
    constexpr double far_off_without_noise = 1e-3;
    constexpr double errors = 3;
    // Steps are damped so that a noisy weight shakes the threshold no more than this variance
    // would.
    constexpr double calm = 0.01;
    constexpr double least_gain = 0.1;
    constexpr double memory = 0.8;
    double weight = 0;
    double noise = 0;
    for (const LevelEstimate& level : estimate.levels) {
      weight += level.weight.mean;
      noise += level.weight.variance / static_cast<double>(level.samples);
    }
    const double usual_noise = known_or(noise_.value(), 0);
    const double tolerated = noise + usual_noise > 0
                                 ? std::max(far_off, errors * std::sqrt(usual_noise))
                                 : far_off_without_noise;
    // One huge weight shows in the batch's own noise, and is no sign of a wrong threshold.
    const bool stale =
        samples_ == 0 || (std::abs(weight - 1) > std::max(tolerated, errors * std::sqrt(noise)));
    const double old_smoothing = x.smoothing;
    narrow_smoothing(estimate.levels.front(), x);
    if (stale) {
      x.threshold = fit_threshold(risk, estimate.levels, x.smoothing);
      return !(skipped_ = !skipped_);
    }
    skipped_ = false;
    noise_.add(noise, 1, memory);
    const std::span coarsest = std::span(estimate.levels).first(1);
    const auto weight_at = [&](double shift, double smoothing) {
      return mean_penalty(risk, coarsest, x.threshold + shift, smoothing).slope;
    };
    const double reach = deviation_.value() / 4;
    if (!(reach > 0)) return true;
    fall_.add((weight_at(-reach, x.smoothing) - weight_at(reach, x.smoothing)) / (2 * reach), 1,
              memory);
    if (!(fall_.value() > 0)) return true;
    const double gain = std::clamp(calm / noise_.value(), least_gain, 1.0);
    const double shift =
        (gain * (weight - 1) + weight_at(0, x.smoothing) - weight_at(0, old_smoothing)) /
        fall_.value();
    x.threshold += std::clamp(shift, -4 * reach, 4 * reach);
    return true;
  }

  void visit(Archive& archive) {
    archive("samples", samples_);
    archive("skipped", skipped_);
    archive("start_width", start_width_);
    archive("deviation", deviation_);
    archive("noise", noise_);
    archive("fall", fall_);
  }

 private:
  /// Smoothing costs the objective its width to the fourth power, so with n samples in all it
  /// shrinks as n^(-1/4). It starts wide, since a first guess may give every sample the same loss.
  void narrow_smoothing(const LevelEstimate& coarsest, Iterate& x) {
    constexpr double first_deviations = 10;  // One deviation is left after 10,000 samples.
    constexpr double without_spread = 1e-2;  // Of the loss.
    constexpr double memory = 0.7;
    const std::array<double, 2> moments = loss_moments(coarsest);
    start_width_ = samples_ == 0 ? std::abs(moments[0]) : start_width_ / 2;
    samples_ += static_cast<double>(coarsest.samples);
    deviation_.add(moments[1], 1, memory);
    x.smoothing =
        std::max({start_width_, first_deviations * std::pow(samples_, -0.25) * deviation_.value(),
                  without_spread * (deviation_.value() > 0 ? 0 : std::abs(moments[0]))});
  }

  double samples_ = 0;
  bool skipped_ = false;
  double start_width_ = 0;
  FadingMean deviation_;
  FadingMean noise_;  ///< The squared error of the mean weight.
  FadingMean fall_;   ///< How fast the mean weight falls with the threshold.
};

}  // namespace mlsgd::detail
