#pragma once

#include <mlsgd/core/types.hpp>

#include "input/settings.hpp"

namespace mlsgd::program {

struct Arguments {
  Command command = Command::solve;
  std::filesystem::path problem;
  std::filesystem::path out = "results";
  std::filesystem::path control;
  std::vector<std::string> settings;
  std::string varied;  ///< The key of a sweep.
  std::vector<std::string> values;
  Index samples = 0;
  int threads = 0;  ///< 0 leaves the choice to the library.
  bool quiet = false;
  bool resume = false;
  std::string answer;  ///< For --help and --version: all that there is to do is to print it.
};

/// Throws InvalidInput for a command line that cannot be used. `mpi` is for `--version`.
Arguments parse_arguments(const std::vector<std::string>& typed, const std::string& mpi);

std::string name_of(Command command);

}  // namespace mlsgd::program
