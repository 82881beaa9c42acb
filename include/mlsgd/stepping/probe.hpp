#pragma once

#include <mlsgd/core/callback.hpp>
#include <mlsgd/core/timeline.hpp>
#include <mlsgd/stepping/scheme.hpp>
#include <span>
#include <string>
#include <utility>

// Looks between the stages, where a pulse would pass unseen on every level, and so would not show
// in the differences between levels either.
namespace mlsgd::detail::stepping {

/// Writes the values that data have at some places, at a time.
using Signal = Callback<double, std::span<double>>;

/// A few of `count` places, spread without a pattern that a grid could share.
inline std::vector<Index> probed_places(Index count) {
  constexpr Index most = 16;
  std::vector<Index> chosen(std::min(count, most));
  for (Index k = 0; k < std::ssize(chosen); ++k) {
    const double share = std::fmod(std::numbers::phi * static_cast<double>(k + 1), 1);
    chosen[k] = count <= most ? k : static_cast<Index>(share * static_cast<double>(count));
  }
  return chosen;
}

/// The errors of the steps' integrals over each period, as a share of the integral of the signal's
/// distance from its mean. At most 1.
inline double missed_share(const Timeline& time, int level, Index places, Signal signal) {
  constexpr Index usual_values = 1 << 16, least_in_step = 8;
  constexpr double rounding = 1e-9;
  const Index steps = time.steps_in_period(level);
  const Index probes =
      steps * std::max(least_in_step, usual_values / (places * steps * time.count()));
  const std::vector<double> bounds = time.bounds();
  std::vector<double> values(places), errors(places), means(places);
  // The rule that takes the signal at one share of each of a period's equal parts.
  const auto integrate = [&](Index period, Index parts, double share, const auto& add) {
    const double length = time.periods[period] / static_cast<double>(parts);
    for (Index part = 0; part < parts; ++part) {
      signal(bounds[period] + (static_cast<double>(part) + share) * length, values);
      // A solve reports what is not finite, where it counts.
      for (Index k = 0; k < places; ++k) add(k, std::isfinite(values[k]) ? values[k] : 0, length);
    }
  };

  double missed = 0, size = 0, change = 0;
  for (Index period = 0; period < time.count(); ++period) {
    integrate(period, probes, 0.5, [&](Index k, double value, double length) {
      errors[k] -= value * length;
      means[k] += value * length / bounds.back();
      size += std::abs(value) * length;
    });
    for (int stage = 0; stage < 2; ++stage) {
      integrate(period, steps, stage_shares.at(stage), [&](Index k, double value, double length) {
        errors[k] += (stage == 0 ? 1 - gamma : gamma) * value * length;
      });
    }
    for (double& error : errors) missed += std::abs(std::exchange(error, 0));
  }
  if (missed <= rounding * size) return 0;
  for (Index period = 0; period < time.count(); ++period) {
    integrate(period, probes, 0.5, [&](Index k, double value, double length) {
      change += std::abs(value - means[k]) * length;
    });
  }
  return missed / std::max(change, missed);
}

/// Adds a warning if the `missed_share` of the named data matters.
inline void warn_of_missed(double share, std::string_view name, int level,
                           std::vector<std::string>& warnings) {
  constexpr double tolerated = 0.05;
  if (share <= tolerated) return;
  warnings.push_back(
      fmt::format("{} changes faster than the time steps of level {} can follow: they miss {:.0f}% "
                  "of its change. Take more steps, or let a period end where it jumps.",
                  name, level, 100 * share));
}

}  // namespace mlsgd::detail::stepping
