#pragma once

// Conductivities come as they are or as logarithms, and a field holds their natural logarithm.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <mlsgd/core/errors.hpp>
#include <numbers>
#include <vector>

namespace mlsgd {

/// What numbers hold of a conductivity K: ln K, log10 K or K itself. Those whose scale is unstated
/// are taken as ln K, and checked for whether they can be.
enum class Scale : std::uint8_t { unstated, ln, log10, linear };

/// NaN, which marks missing data, stays. A conductivity of 0 marks them too, as in inactive cells.
inline double natural_logarithm(double value, Scale scale) {
  if (scale != Scale::linear) return scale == Scale::log10 ? value * std::numbers::ln10 : value;
  require(!(value < 0), "it holds {:g}, which is no conductivity; are the values logarithms?",
          value);
  return value > 0 ? std::log(value) : NAN;
}

namespace detail {

/// One less the squared correlation of sorted values with normal quantiles (Filliben, 1975).
inline double distance_from_normal(const std::vector<double>& sorted) {
  const auto count = static_cast<double>(sorted.size());
  double mean = 0, values = 0, quantiles = 0, both = 0;
  for (const double value : sorted) mean += value / count;
  for (double rank = 0.5; const double value : sorted) {
    // Tukey's lambda distribution with this power is all but normal.
    const double quantile = std::pow(rank / count, 0.14) - std::pow(1 - rank / count, 0.14);
    values += (value - mean) * (value - mean);
    quantiles += quantile * quantile;
    both += quantile * (value - mean);
    ++rank;
  }
  return 1 - both * both / (values * quantiles);
}

/// Whether values that should be logarithms only make sense as conductivities: none is negative,
/// and they are large, all near 0, or lognormal rather than normal. NaN is passed over.
inline bool look_like_conductivities(std::vector<double> values) {
  // As logarithms, these are conductivities of 3e6 and 1e13, and factors of 1.02 and 1.6.
  constexpr double large_median = 15, large = 30, small_median = 0.02, small = 0.5;
  constexpr double far_from_normal = 0.1, much_nearer = 0.2;
  constexpr std::size_t enough_for_a_shape = 30;
  std::erase_if(values, [](double value) { return std::isnan(value); });
  std::sort(values.begin(), values.end());
  if (values.empty() || values.front() < 0) return false;
  const double median = values[values.size() / 2];
  if (median == 0) return false;
  if (median > large_median || values.back() > large ||
      (median < small_median && values.back() < small))
    return true;
  std::erase(values, 0.0);
  values.erase(std::unique(values.begin(), values.end()), values.end());
  if (values.size() < enough_for_a_shape) return false;
  const double as_given = distance_from_normal(values);
  for (double& value : values) value = std::log(value);
  return as_given > far_from_normal && distance_from_normal(values) < much_nearer * as_given;
}

inline std::string conductivity_doubt(std::string_view key) {
  return fmt::format(
      R"({}: the values look like conductivities, but their natural logarithms are due. Give them the "scale" "linear", or "ln" if they are meant so)",
      key);
}

/// A warning if values of no stated scale look like conductivities, and else nothing. Throws where
/// no unit would give such a logarithm.
inline std::string doubt_about_scale(std::string_view key, const std::vector<double>& values) {
  constexpr double beyond_any_unit = 50;
  if (!look_like_conductivities(values)) return "";
  require(std::none_of(values.begin(), values.end(), [](double v) { return v > beyond_any_unit; }),
          "{}", conductivity_doubt(key));
  return conductivity_doubt(key) + ".";
}

}  // namespace detail
}  // namespace mlsgd
