#pragma once

#include "input/settings.hpp"

namespace mlsgd::program {

/// Reads the bytes of a problem file, with each `key.path=VALUE` of `settings` applied. Paths in it
/// are relative to `folder`, and no file is opened. Some defaults depend on the command.
Settings parse_problem(std::string_view bytes, const std::vector<std::string>& settings,
                       const std::filesystem::path& folder, Command command);

/// What a checkpoint must share with a run to serve it, as one `key = value` a line: the problem
/// without its budgets and layout, and with a checksum in the place of each file's path.
std::string identity_of(const Settings& settings);

/// A clause that names one thing in which two identities differ; empty if they do not.
std::string first_difference(const std::string& stored, const std::string& current);

}  // namespace mlsgd::program
