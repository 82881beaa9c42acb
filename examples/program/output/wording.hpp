#pragma once

#include <string>
#include <string_view>

#include "private_names.hpp"

namespace mlsgd::program {

/// "0.04281 ± 0.00012": the value to the second digit of its standard error, which may be unknown.
std::string with_error(double value, double standard_error);

/// "0.4 s", "12 min" or "3.5 h".
std::string spoken_duration(double seconds);

/// The text, with its long lines broken between words.
std::string wrapped(std::string_view text);

}  // namespace mlsgd::program
