#pragma once

#include <initializer_list>
#include <mlsgd/io/words.hpp>

namespace mlsgd::detail {

struct Unit {
  std::initializer_list<std::string_view> names;
  double size;
};

/// Removes a number that is not negative and its unit from the front, and returns their product.
inline std::optional<double> take_quantity(std::string_view& text,
                                           std::initializer_list<Unit> units) {
  const std::optional<double> number = take_number(text);
  text = trimmed(text);
  const std::string name = lower_case(take_while(text, is_letter));
  text = trimmed(text);
  for (const Unit& unit : units) {
    const bool named = std::find(unit.names.begin(), unit.names.end(), name) != unit.names.end();
    if (named && number && *number >= 0) return *number * unit.size;
  }
  return std::nullopt;
}

/// Hours:minutes:seconds. Two parts could be either pair, and are refused.
inline std::optional<double> clock_seconds(std::string_view text) {
  double seconds = 0;
  for (int part = 0; part < 3; ++part) {
    if (part > 0 && !take(text, ":")) return std::nullopt;
    const std::optional<double> number = take_number(text);
    if (!number || *number < 0) return std::nullopt;
    seconds = 60 * seconds + *number;
  }
  return text.empty() ? std::optional(seconds) : std::nullopt;
}

inline std::optional<double> summed_seconds(std::string_view text) {
  double seconds = 0;
  do {
    const std::optional<double> part =
        take_quantity(text, {{{"ms"}, 1e-3},
                             {{"s", "sec", "secs", "second", "seconds"}, 1},
                             {{"m", "min", "mins", "minute", "minutes"}, 60},
                             {{"h", "hr", "hrs", "hour", "hours"}, 3600},
                             {{"d", "day", "days"}, 86400}});
    if (!part) return std::nullopt;
    seconds += *part;
  } while (!text.empty());
  return seconds;
}

inline double checked_quantity(std::optional<double> value, std::string_view text,
                               std::string_view expected) {
  if (value && std::isfinite(*value) && *value >= 0) return *value;
  if (has_comma_between_digits(text)) fail("\"{}\": {}", excerpt(text), decimal_comma_advice);
  fail("\"{}\" is not {}", excerpt(text), expected);
}

/// Seconds, from "90", "90s", "5 min", "1h30min" or "01:30:00".
inline double parse_duration(std::string_view text) {
  text = detail::trimmed(text);
  std::optional<double> seconds = detail::to_number(text);
  if (!seconds) seconds = detail::clock_seconds(text);
  if (!seconds) seconds = detail::summed_seconds(text);
  return detail::checked_quantity(seconds, text, R"(a time such as "90s", "5min" or "1h")");
}

/// Bytes, from "1e9", "512MB" or "4 GiB". A bare K, M, G or T is a power of 1024, as in Slurm.
inline double parse_bytes(std::string_view text) {
  std::string_view rest = detail::trimmed(text);
  const std::optional<double> bytes = detail::take_quantity(rest, {{{"", "b", "byte", "bytes"}, 1},
                                                                   {{"kb"}, 1e3},
                                                                   {{"mb"}, 1e6},
                                                                   {{"gb"}, 1e9},
                                                                   {{"tb"}, 1e12},
                                                                   {{"k", "kib"}, 0x1p10},
                                                                   {{"m", "mib"}, 0x1p20},
                                                                   {{"g", "gib"}, 0x1p30},
                                                                   {{"t", "tib"}, 0x1p40}});
  return detail::checked_quantity(rest.empty() ? bytes : std::nullopt, text,
                                  R"(a size such as "512MB" or "4GiB")");
}

}  // namespace mlsgd::detail
