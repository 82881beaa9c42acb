// Any problem file, with a --set behind a bar, gives InvalidInput or settings whose filled problem
// reads back as itself.

#include <cstdlib>
#include <mlsgd/core/errors.hpp>

#include "input/problem_file.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  namespace program = mlsgd::program;
  const std::string_view text(reinterpret_cast<const char*>(data), size);
  const std::size_t bar = text.rfind('|');
  std::vector<std::string> settings;
  if (bar != std::string_view::npos) settings.emplace_back(text.substr(bar + 1));
  const auto command = static_cast<program::Command>(size % 4);
  std::string filled;
  try {
    filled = program::parse_problem(text.substr(0, bar), settings, "/data", command).filled;
  } catch (const mlsgd::InvalidInput&) {
    return 0;
  }
  if (program::parse_problem(filled, {}, "/elsewhere", command).filled != filled) std::abort();
  return 0;
}
