#pragma once

#include <mlsgd/core/estimate.hpp>
#include <mlsgd/estimate/any_controls.hpp>

namespace mlsgd::detail {

/// Adds the control variates of `Blend` to a level's mean difference, and measures how they fit it.
/// `excess` is the coarser levels' estimate of the coarse gradient, less the mean of this level's
/// own coarse samples. Its mean is zero, so adding any multiple of it leaves the estimate unbiased.
inline BlendFit blend_in(const AnyControls& controls, int level, const Blend& blend, Vector excess,
                         Vector& difference) {
  const Vector smooth = controls.transfer(excess, level - 1, level);
  dense::add(excess, -1, controls.transfer(smooth, level, level - 1));
  const Vector rough = controls.transfer(std::move(excess), level - 1, level);
  const auto dot = [&](In a, In b) { return controls.dot(level, a, b); };
  const BlendFit fit{-dot(difference, smooth), -dot(difference, rough), dot(smooth, smooth),
                     dot(smooth, rough), dot(rough, rough)};
  dense::add(difference, blend.gain, smooth);
  dense::add(difference, blend.sharpening, rough);
  return fit;
}

}  // namespace mlsgd::detail
