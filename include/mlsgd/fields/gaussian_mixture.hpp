#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

namespace mlsgd::detail {

/// The correlation exp(-r² / (2 s²)), where s is exp(log_width) correlation lengths.
struct GaussianTerm {
  double weight;
  double log_width;
};

/// The Matérn correlation is the mean of Gaussians whose ν s² has the distribution Gamma(ν). This
/// is the trapezoidal rule for it in u = log s², good to 1e-6 of the spectrum at every frequency.
/// The terms narrower than exp(log_narrowest) are merged into one of width 0: white noise.
inline std::vector<GaussianTerm> matern_mixture(double smoothness, double log_narrowest) {
  // Beyond these the correlation no longer changes in single precision.
  const double nu = std::clamp(smoothness, 1e-12, 1e8);
  constexpr double negligible = 1e-19;
  const double step = std::min(0.5, 0.9 / std::sqrt(nu + 1.5));
  const auto density = [nu](double u) { return std::exp(-nu * (std::expm1(u) - u)); };

  int top = 0;
  while (density((top + 1) * step) > negligible) ++top;
  std::vector<GaussianTerm> terms;
  double white = 0;
  for (int j = top; density(j * step) > negligible; --j) {
    const double u = j * step;
    if (u / 2 >= log_narrowest) {
      terms.push_back({density(u), u / 2});
    } else if (nu * std::exp(u) > 1e-12) {
      white += density(u);
    } else {  // From here on the weights are a geometric series.
      white += density(u) / -std::expm1(-nu * step);
      break;
    }
  }
  terms.push_back({white, -HUGE_VAL});

  double total = 0;
  for (const GaussianTerm& term : terms) total += term.weight;
  for (GaussianTerm& term : terms) term.weight /= total;
  return terms;
}

/// The Matérn correlation at exp(log_distance) correlation lengths.
inline double matern_correlation(double smoothness, double log_distance) {
  double sum = 0;
  for (const GaussianTerm& term : matern_mixture(smoothness, log_distance - 2)) {
    sum += term.weight * std::exp(-std::exp(2 * (log_distance - term.log_width)) / 2);
  }
  return sum;
}

}  // namespace mlsgd::detail
