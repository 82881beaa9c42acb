#pragma once

#include <mlsgd/io/json.hpp>

#include "private_names.hpp"

namespace mlsgd::program {

/// The same problem with its keys in lower case. Refuses an unknown key, and names the nearest.
Json with_known_keys(const Json& problem);

/// Applies one `--set key.path=VALUE` to a problem whose keys are in lower case.
void apply_setting(Json& problem, std::string_view setting);

}  // namespace mlsgd::program
