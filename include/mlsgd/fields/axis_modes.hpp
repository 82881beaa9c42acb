#pragma once

#include <mlsgd/fields/gaussian_mixture.hpp>
#include <mlsgd/linalg/fft.hpp>
#include <numeric>

namespace mlsgd::detail {

/// The waves that make up a field along one axis of a box.
///
/// They are the cosines (Neumann) and sines (Dirichlet) of an interval of `half_period` cells,
/// which together are periodic on twice that. The period is the shortest that the correlation does
/// not reach round. Where even twice the box is too short,
/// a few slow waves of two and four times the period join them. Modes are numbered by frequency, so
/// a number means the same wave on every level.
struct AxisModes {
  /// Frequencies count eighths of a cycle over the period: the periodic modes are the multiples
  /// of 4.
  static constexpr std::array<Index, 7> slow_frequencies = {1, 2, 3, 5, 6, 10, 14};
  /// The largest error in the correlation that is left to the period's images.
  static constexpr double image_tolerance = 0.005;

  Index cells = 0;
  Index half_period = 0;
  bool has_slow = false;
  double log_length = 0;  ///< Of the correlation length in half periods.

  AxisModes() = default;

  AxisModes(Index coarsest_cells, double side, double smoothness, double length)
      : cells(coarsest_cells), half_period(next_fft_size(cells)) {
    const double log_cell = std::log(side) - std::log(cells) - std::log(length);
    const auto images_show = [&](Index half) {
      return matern_correlation(smoothness, log_cell + std::log(2 * half - cells)) >
             image_tolerance;
    };
    has_slow = images_show(half_period);
    if (has_slow) {
      half_period = std::max<Index>(half_period, 4);
    } else {
      half_period = next_fft_size(cells / 2 + 1);
      while (images_show(half_period)) half_period = next_fft_size(half_period + 1);
    }
    log_length = -log_cell - std::log(half_period);
  }

  [[nodiscard]] AxisModes refined(int level) const {
    AxisModes fine = *this;
    fine.cells <<= level;
    fine.half_period <<= level;
    return fine;
  }

  /// The same waves on cells that are about so many times as long. They may reach beyond the box.
  [[nodiscard]] AxisModes widened(double factor) const {
    AxisModes wide = *this;
    const Index wanted = std::max<Index>(std::lround(static_cast<double>(half_period) / factor), 4);
    for (Index half = next_fft_size(wanted); half < half_period; half = next_fft_size(half + 1)) {
      if (const Index count = divide_up(cells * half, half_period); count < 2 * half) {
        wide.cells = count, wide.half_period = half;
        break;
      }
    }
    return wide;
  }

  [[nodiscard]] Index slow_count() const { return has_slow ? std::ssize(slow_frequencies) : 0; }
  [[nodiscard]] Index count() const { return half_period + 1 + slow_count(); }

  [[nodiscard]] Index frequency(Index mode) const {
    Index slower = 0;
    for (; slower < slow_count(); ++slower) {
      const Index slow_mode = slower + slow_frequencies[slower] / 4 + 1;
      if (mode == slow_mode) return slow_frequencies[slower];
      if (mode < slow_mode) break;
    }
    return 4 * (mode - slower);
  }

  /// A Gaussian narrower than exp(this) correlation lengths is white noise at the nodes.
  [[nodiscard]] double log_narrowest() const {
    return -log_length - std::log(6 * static_cast<double>(half_period));
  }

  /// Each mode's share of the variance of a Gaussian correlation, without the trailing zeros. What
  /// the nodes cannot resolve goes to the mode that has the same values there.
  [[nodiscard]] std::vector<float> shares(double log_width) const {
    const double width = std::exp(std::min(log_width + log_length, 100.0));
    if (has_slow && width > 2) {  // Nearly constant: the slowest wave supplies the curvature.
      const auto slowest = static_cast<float>(flushed(1 / std::pow(width * angular_unit, 2)));
      return {1 - slowest, slowest};
    }
    // The wider the Gaussian, the longer the period that keeps its images away.
    const Index stride = !has_slow || width <= 0.27 ? 4 : (width <= 0.8 ? 2 : 1);
    const bool white = log_width < log_narrowest();
    std::vector<double> masses;
    for (Index mode = 0; mode < count(); ++mode) {
      const Index f = frequency(mode);
      if (!white && density(width, f) == 0) break;
      const double mirrors = f == 0 || f == 4 * half_period ? 1 : 2;
      masses.push_back(f % stride != 0 ? 0 : mirrors * (white ? 1 : folded_density(width, f)));
    }
    const double total = std::accumulate(masses.begin(), masses.end(), 0.0);
    std::vector<float> result(masses.size());
    for (std::size_t i = 0; i < masses.size(); ++i)
      result[i] = static_cast<float>(flushed(masses[i] / total));
    return result;
  }

  /// Products of two shares stay clear of subnormal floats, which are slow.
  static constexpr float least_share = 2e-19F;
  static constexpr double angular_unit = std::numbers::pi / 4;

 private:
  static double flushed(double share) { return share < least_share ? 0 : share; }

  static double density(double width, Index f) {
    const double x = width * angular_unit * static_cast<double>(f);
    return x < 9.5 ? std::exp(-x * x / 2) : 0;
  }

  [[nodiscard]] double folded_density(double width, Index f) const {
    double sum = density(width, f);
    if (f % 4 != 0) return sum;
    for (Index shift = 8 * half_period; density(width, shift - f) > 0; shift += 8 * half_period) {
      sum += density(width, shift - f) + density(width, shift + f);
    }
    return sum;
  }
};

}  // namespace mlsgd::detail
