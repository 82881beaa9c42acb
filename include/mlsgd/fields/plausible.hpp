#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

namespace mlsgd {

/// Whether values that should be logarithms look like the conductivities themselves: all positive,
/// and huge, tiny or spread over decades with a long upper tail. NaN is passed over.
inline bool look_like_conductivities(std::vector<double> values) {
  constexpr double huge = 50, tiny = 0.02, decades = 30, long_tail = 1.3;
  std::erase_if(values, [](double value) { return std::isnan(value); });
  std::sort(values.begin(), values.end());
  if (values.empty() || values.front() <= 0) return false;
  const double mean =
      std::accumulate(values.begin(), values.end(), 0.0) / static_cast<double>(values.size());
  return values.back() > huge || values.back() < tiny ||
         (values.back() > decades * values.front() && mean > long_tail * values[values.size() / 2]);
}

}  // namespace mlsgd
