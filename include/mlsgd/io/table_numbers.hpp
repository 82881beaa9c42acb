#pragma once

// Numbers as spreadsheets write them, with either decimal mark and with grouped digits.

#include <mlsgd/io/words.hpp>

namespace mlsgd::detail {

/// Digits may be grouped in threes by the other mark, a blank or an apostrophe.
inline std::optional<double> number_with_mark(std::string_view cell, char decimal) {
  std::string plain = take(cell, "-") || take(cell, "−") ? "-" : "";
  if (plain.empty()) take(cell, "+");
  const std::string_view leading = take_while(cell, is_digit);
  plain += leading;
  while (!leading.empty() && leading.size() <= 3 && leading[0] != '0') {
    const std::size_t blank = leading_blank(cell);
    cell.remove_prefix(blank);
    if (blank == 0 && !take(cell, decimal == '.' ? "," : ".") && !take(cell, "'") &&
        !take(cell, "’"))
      break;
    const std::string_view group = take_while(cell, is_digit);
    if (group.size() != 3) return std::nullopt;
    plain += group;
  }
  if (take(cell, {&decimal, 1})) plain += '.';
  plain += take_while(cell, is_digit);
  if (take(cell, "D") || take(cell, "d")) plain += 'e';  // Fortran's exponent.
  if (cell.find_first_of(".,") != std::string_view::npos) return std::nullopt;
  return to_number(plain.append(cell));
}

inline bool is_number(std::string_view cell) {
  return number_with_mark(cell, '.') || number_with_mark(cell, ',');
}

/// The mark that can only be a decimal one in this number; 0 if there is none.
inline char decimal_mark_of(std::string_view cell) {
  const bool point = number_with_mark(cell, '.').has_value();
  return point == number_with_mark(cell, ',').has_value() ? '\0' : point ? '.' : ',';
}

inline std::optional<double> infinity_in(std::string_view cell) {
  const double sign = take(cell, "-") || take(cell, "−") ? -1 : 1;
  if (sign > 0) take(cell, "+");
  const std::string word = lower_case(cell);
  if (word != "inf" && word != "infinity" && word != "∞") return std::nullopt;
  return sign * HUGE_VAL;
}

}  // namespace mlsgd::detail
