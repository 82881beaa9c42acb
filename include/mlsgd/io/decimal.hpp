#pragma once

#include <algorithm>
#include <charconv>
#include <cmath>
#include <concepts>
#include <cstdlib>
#include <string>

namespace mlsgd::detail {

/// `from_chars` for finite decimal numbers, which libc++ has only since version 20. `strtod` gets
/// them without their point, so that the locale does not matter.
inline std::from_chars_result read_decimal(const char* first, const char* last, double& value) {
  const char* at = first;
  const auto take = [&](char c) { return at != last && *at == c && (++at, true); };
  const auto take_digits = [&] {
    const char* begin = at;
    at = std::find_if(at, last, [](char c) { return c < '0' || c > '9'; });
    return std::string(begin, at);
  };
  const bool negative = take('-');
  std::string digits = take_digits();
  const std::string fraction = take('.') ? take_digits() : "";
  digits += fraction;
  if (digits.empty()) return {first, std::errc::invalid_argument};

  long long exponent = 0;
  if (const char* end = at; take('e') || take('E')) {
    constexpr long long beyond_any = 1LL << 40;
    const int sign = take('-') ? -1 : (take('+'), 1);
    const std::string power = take_digits();
    if (power.empty()) at = end;
    exponent = sign * std::min(std::strtoll(power.c_str(), nullptr, 10), beyond_any);
  }
  const std::string plain = digits + 'e' + std::to_string(exponent - std::ssize(fraction));
  const double magnitude = std::strtod(plain.c_str(), nullptr);
  if (std::isinf(magnitude) || (magnitude == 0 && digits.find_first_not_of('0') != digits.npos))
    return {at, std::errc::result_out_of_range};
  value = negative ? -magnitude : magnitude;
  return {at, std::errc{}};
}

/// `from_chars` with any standard library.
template <std::integral T>
std::from_chars_result read_number(const char* first, const char* last, T& value) {
  return std::from_chars(first, last, value);
}

inline std::from_chars_result read_number(const char* first, const char* last, double& value) {
#if defined(__cpp_lib_to_chars)
  return std::from_chars(first, last, value);
#else
  return read_decimal(first, last, value);
#endif
}

}  // namespace mlsgd::detail
