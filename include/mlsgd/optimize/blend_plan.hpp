#pragma once

#include <mlsgd/optimize/statistics.hpp>

namespace mlsgd::detail {

/// The blends that would have left the least noise in the recent steps, by least squares. They come
/// from earlier batches alone, so they put no bias into the next.
inline std::vector<Blend> plan_blends(const Statistics& statistics, int finest, int coarsest = 0) {
  constexpr double least_steps = 2.5;
  constexpr double least_share = 0.25;
  std::vector<Blend> blends(static_cast<std::size_t>(finest) + 1);
  for (int level = coarsest + 1; level <= std::min(finest, statistics.finest()); ++level) {
    const LevelStatistics& seen = statistics.levels()[level];
    const PooledFit& fit = seen.fit;
    const double ss = fit.smooth_smooth.value();
    if (fit.noise.weight() < least_steps || !(ss > 0 && fit.noise.value() > 0)) continue;
    const double sr = fit.smooth_rough.value();
    const double rr = 1.02 * fit.rough_rough.value() + 1e-12 * ss;
    const double by_smooth = fit.by_smooth.value();
    const double by_rough = fit.by_rough.value();
    const double determinant = ss * rr - sr * sr;
    Blend& blend = blends[level];
    // The blur is much the same on every level, so a new one starts from its neighbour's.
    const double own = std::clamp((ss * by_rough - sr * by_smooth) / determinant, -1.0, 4.0);
    blend.sharpening = level == coarsest + 1
                           ? own
                           : std::lerp(blends[level - 1].sharpening, own,
                                       fit.noise.weight() / (fit.noise.weight() + 20));
    blend.gain = std::clamp((by_smooth - sr * blend.sharpening) / ss, -1.0, 0.5);

    const double a = blend.gain;
    const double b = blend.sharpening;
    const double added = a * a * ss + 2 * a * b * sr + b * b * rr;
    const double change = added - 2 * (a * by_smooth + b * by_rough);
    blend.variance_factor = std::max(1 + change / fit.noise.value(), least_share);
    // The noise of the coarser levels' estimate is scaled up along with it.
    const double amplified = 1 + (2 * (a * ss + b * sr) + added) / ss;
    for (int coarser = 0; coarser < level; ++coarser) blends[coarser].variance_factor *= amplified;
  }
  blends.erase(blends.begin(), blends.begin() + coarsest);
  return blends;
}

}  // namespace mlsgd::detail
