#include "output/wording.hpp"

#include <algorithm>
#include <cmath>
#include <mlsgd/core/errors.hpp>

namespace mlsgd::program {

std::string with_error(double value, double standard_error) {
  if (std::isnan(standard_error)) return fmt::format("{:.3g} (error unknown)", value);
  if (standard_error == 0 || value == 0) return fmt::format("{:.7g}", value);
  const double digits =
      std::floor(std::log10(std::abs(value))) - std::floor(std::log10(standard_error));
  return fmt::format("{:#.{}g} ± {:.2g}", value, static_cast<int>(std::clamp(digits + 2, 2.0, 8.0)),
                     standard_error);
}

std::string spoken_duration(double seconds) {
  if (seconds < 120) return fmt::format("{:.1f} s", seconds);
  if (seconds < 7200) return fmt::format("{:.0f} min", seconds / 60);
  return fmt::format("{:.1f} h", seconds / 3600);
}

std::string wrapped(std::string_view text) {
  constexpr std::size_t columns = 80;
  std::string lines(text);
  std::size_t start = 0;
  for (std::size_t at = 0; at < lines.size(); ++at) {
    if (lines[at] == '\n') start = at + 1;
    if (at < start + columns) continue;
    const std::size_t space = lines.rfind(' ', at);
    if (space == std::string::npos || space <= start) continue;
    lines[space] = '\n';
    start = space + 1;
  }
  return lines;
}

}  // namespace mlsgd::program
