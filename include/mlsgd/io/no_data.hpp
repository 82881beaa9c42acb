#pragma once

// The words and numbers with which other tools mark a missing value.

#include <array>
#include <mlsgd/io/words.hpp>
#include <span>

namespace mlsgd::detail {

/// Of R, pandas, spreadsheets, databases, GRASS and people.
inline bool is_no_data_word(std::string_view word) {
  static constexpr std::array<std::string_view, 26> marks = {
      "",     "na",   "n/a",  "n.a.",   "#n/a",    "#nv",     "<na>",    "nan",    "-nan",
      "+nan", "null", "none", "nodata", "no data", "missing", "n.d.",    "\\n",    "-",
      "--",   "–",    "—",    "*",      ".",       "?",       "1.#qnan", "-1.#ind"};
  return word.size() < 9 && std::count(marks.begin(), marks.end(), lower_case(word)) > 0;
}

/// MODFLOW's 1e30, and the largest floats. In float32, 1e30 is not exact.
inline bool is_huge_mark(double value) { return std::abs(value) >= 0.999e30; }

/// Turns into NaN the numbers that are usual marks, such as -999, if they lie far outside the range
/// of all others. Returns one of them. In a file that has declared its own mark, a positive number
/// is a value.
inline std::optional<double> clear_stray_marks(std::span<double> values, bool is_declared = false) {
  static constexpr std::array marks = {-99.,    -99.9,   -99.99,  -999.,    -999.25, -999.9,
                                       -999.99, -9999.,  -9999.9, -9999.99, -99999., -999999.,
                                       -32767., -32768., -0x1p31, -1e20,    999.,    999.9,
                                       9999.,   99999.,  999999., 32767.,   65535.,  1e20};
  constexpr double rounding = 2e-7, far = 5;
  const auto is_mark = [&](double value) {
    return std::abs(value) > 98 && !(is_declared && value > 0) &&
           std::any_of(marks.begin(), marks.end(), [&](double mark) {
             return std::abs(value - mark) <= rounding * std::abs(mark);
           });
  };
  double least = HUGE_VAL, most = -HUGE_VAL;
  for (const double value : values) {
    if (!std::isnan(value) && !is_mark(value))
      least = std::min(least, value), most = std::max(most, value);
  }
  std::optional<double> found;
  for (double& value : values) {
    // A mark is also far larger than the data, or has another sign than all of them.
    const bool stands_out =
        std::abs(value) > far * std::max(-least, most) || (value < 0 && least > 0);
    if (least <= most && stands_out && is_mark(value) &&
        std::max(least - value, value - most) > far * (most - least))
      found = std::exchange(value, NAN);
  }
  return found;
}

}  // namespace mlsgd::detail
