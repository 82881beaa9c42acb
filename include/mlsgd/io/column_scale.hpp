#pragma once

// What a column's title, in lower case, says of the conductivities below it.

#include <mlsgd/fields/scale.hpp>
#include <mlsgd/io/words.hpp>

namespace mlsgd::detail {

/// Whether one of the title's runs of letters is one of these words.
inline bool has_word(std::string_view title, std::initializer_list<std::string_view> wanted) {
  while (!title.empty()) {
    if (std::ranges::count(wanted, take_while(title, is_letter)) > 0) return true;
    take_while(title, [](char c) { return !is_letter(c); });
  }
  return false;
}

/// None for a logarithm whose base is not named.
inline std::optional<Scale> scale_named(std::string_view title) {
  const auto holds = [&](std::initializer_list<std::string_view> parts) {
    return std::ranges::any_of(parts, [&](auto part) { return title.find(part) != title.npos; });
  };
  const auto starts_word = [&](std::string_view part) {
    const std::size_t at = title.find(part);
    return at != title.npos && (at == 0 || !is_letter(title[at - 1]));
  };
  require(!title.starts_with('-') && !holds({"log2"}),
          "its column \"{}\" must hold K, ln K or log10 K", excerpt(title));
  if (holds({"log10", "log_10", "log 10", "log-10", "log₁₀", "10log", "base 10", "base10"}) ||
      starts_word("lg"))
    return Scale::log10;
  if (starts_word("ln") || holds({"natural"}) || has_word(title, {"loge"}) || holds({"log_e"}))
    return Scale::ln;
  if (starts_word("log") || has_word(title, {"klog", "tlog"})) return std::nullopt;
  const bool is_linear =
      has_word(title, {"k", "kf", "kh", "kx", "kxx", "ks", "ksat", "hk", "t", "perm", "darcy"}) ||
      holds({"conductiv", "transmissiv", "permeab", "/s", "/d", "/y", "w/m", "w/("});
  return is_linear ? Scale::linear : Scale::unstated;
}

inline bool names_conductivity(std::string_view title) {
  return !title.starts_with('-') && scale_named(title) != Scale::unstated;
}

}  // namespace mlsgd::detail
