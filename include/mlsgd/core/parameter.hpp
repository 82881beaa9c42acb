#pragma once

#include <cmath>
#include <cstdint>
#include <mlsgd/core/errors.hpp>
#include <numbers>
#include <string>
#include <vector>

namespace mlsgd {

enum class Distribution : std::uint8_t { normal, lognormal, uniform };

/// A random number with a name.
struct Parameter {
  std::string name;
  Distribution distribution = Distribution::normal;
  /// The mean and the standard deviation, those of the logarithm, or the two ends.
  double first = 0, second = 1;

  /// At the same quantile as this standard normal number.
  [[nodiscard]] double at(double normal) const {
    if (distribution == Distribution::uniform)
      return first + (second - first) * std::erfc(-normal / std::numbers::sqrt2) / 2;
    const double value = first + second * normal;
    return distribution == Distribution::normal ? value : std::exp(value);
  }
};

namespace detail {

inline std::vector<double> medians_of(const std::vector<Parameter>& parameters) {
  std::vector<double> medians(parameters.size());
  for (std::size_t k = 0; k < medians.size(); ++k) medians[k] = parameters[k].at(0);
  return medians;
}

inline void validate(const Parameter& given) {
  constexpr double farthest_normal = 7, widest = 1e37;  // Lanes hold them in float.
  const bool is_uniform = given.distribution == Distribution::uniform;
  require(given.second >= (is_uniform ? given.first : 0), "parameters.{}: {}, got {} and {}",
          given.name,
          is_uniform ? "the low end must come first" : "the deviation must not be negative",
          given.first, given.second);
  for (const double end : {given.at(-farthest_normal), given.at(farthest_normal)}) {
    const bool is_logarithm = given.distribution == Distribution::lognormal;
    require(std::abs(end) < widest && (!is_logarithm || end > 1 / widest),
            "parameters.{}: its values reach {:.3g}, which is out of range{}", given.name, end,
            is_logarithm ? "; give the mean and the deviation of its logarithm" : "");
  }
}

}  // namespace detail

}  // namespace mlsgd
