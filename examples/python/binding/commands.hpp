#pragma once

// The program's commands, without its signal handlers and its messages for errors.

#include <mlsgd/parallel/signals.hpp>

#include "commands/session.hpp"
#include "input/problem_file.hpp"

namespace mlsgd::python {

using namespace detail;

using Words = std::vector<std::string>;

/// The problem with its defaults and whole paths, and the notes on it. It opens no file.
inline std::pair<std::string, Words> read_problem(const Words& line, const std::string& text,
                                                  const std::string& folder) {
  const program::Arguments arguments = program::parse_arguments(line, "");
  const program::Settings settings =
      program::parse_problem(text, arguments.settings, folder, arguments.command);
  return {settings.filled, settings.notes};
}

/// Returns the exit status. A sweep's `values` come apart from the line, since they may hold
/// commas.
inline int run_command(const Words& line, const Words& values) {
  program::Arguments arguments = program::parse_arguments(line, "");
  arguments.values = values;
  return program::run_command(arguments, {});
}

/// Does what Ctrl-C does to the program, or takes that back for the next command.
inline void stop_commands(bool wanted) { set_caught_signal(wanted ? SIGINT : 0); }

}  // namespace mlsgd::python
