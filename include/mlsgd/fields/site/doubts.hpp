#pragma once

#include <mlsgd/fields/scale.hpp>
#include <mlsgd/fields/site/kriging.hpp>
#include <string>

namespace mlsgd::detail::site {

/// A Reading as it was given, for messages.
struct AsGiven {
  double value;
  std::string place;
};

/// Throws for two exact readings that differ within this squared distance.
inline void refuse_contradictions(const std::vector<Reading>& readings,
                                  const std::vector<AsGiven>& given, double squared_rounding) {
  for (std::size_t i = 0; i < readings.size() && readings[i].error == 0; ++i) {
    for (std::size_t j = 0; j < i; ++j) {
      if (given[i].value == given[j].value ||
          squared_distance(readings[i].x, readings[j].x) > squared_rounding)
        continue;
      fail(
          "field.measurements: two different exact values, {:g} and {:g}, are given at the same "
          "place, {}. Keep one of the duplicates, or give each its error",
          given[j].value, given[i].value, given[i].place);
    }
  }
}

/// Warns of measurements that the prior makes implausible. Throws where only their logarithms fit.
inline std::vector<std::string> doubts_about(const Kriging& kriging,
                                             const std::vector<AsGiven>& given, double unit) {
  // In squared standard deviations, for each measurement; and as the logarithm of a likelihood.
  constexpr double poor_fit = 9, absurd_fit = 25, lone_outlier = 36, strong_evidence = 10;
  const auto count = static_cast<double>(given.size());
  const Kriging::Fit& fit = kriging.fit;
  if (given.empty()) return {};

  std::vector<double> logs;
  double stretch = 0, largest = 0;
  for (std::size_t i = 0; i < given.size() && given[i].value > 0; ++i) {
    logs.push_back(kriging.readings[i].excess + (std::log(given[i].value) - given[i].value) / unit);
    stretch += std::log(given[i].value);
    largest = std::max(largest, given[i].value);
  }
  if (logs.size() == given.size()) {
    constexpr double beyond_any_logarithm = 100;
    const double squares = kriging.fit_of(logs).squares;
    const std::string suspicion = conductivity_doubt("field.measurements");
    require(largest < beyond_any_logarithm &&
                (fit.squares < absurd_fit * count || squares > poor_fit * count),
            "{}", suspicion);
    if ((fit.squares - squares) / 2 - stretch > strong_evidence) return {suspicion + "."};
  }

  const auto is_smaller = [](double a, double b) { return std::abs(a) < std::abs(b); };
  const auto worst = std::max_element(fit.surprises.begin(), fit.surprises.end(), is_smaller);
  if (fit.squares < poor_fit * count + poor_fit && *worst * *worst < lone_outlier) return {};
  const AsGiven& outlier = given[worst - fit.surprises.begin()];
  return {fmt::format(
      "field.measurements: they do not suit the field's mean, variance and correlation length. The "
      "value {:g} at {} lies {:.3g} standard deviations from what those and the others predict. "
      "Check that they are natural logarithms in the right units, or give them errors.",
      outlier.value, outlier.place, std::abs(*worst))};
}

}  // namespace mlsgd::detail::site
