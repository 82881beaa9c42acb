#pragma once

// Needs nlohmann_json, so the umbrella header leaves it out.
#include <nlohmann/json.hpp>

namespace mlsgd::detail {

/// Keeps keys in the order in which they were written.
using Json = nlohmann::ordered_json;

}  // namespace mlsgd::detail
