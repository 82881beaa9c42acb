#include <mlsgd/io/json.hpp>
#include <mlsgd/io/read_file.hpp>

#include "input/problem_file.hpp"

namespace mlsgd::program {
namespace {

/// FNV-1a, which only has to tell a user's files apart.
std::string fingerprint(const std::filesystem::path& path) {
  std::ifstream file = open_for_reading(path);
  std::uint64_t hash = 0xCBF29CE484222325;
  std::array<char, 4096> chunk{};
  while (file.read(chunk.data(), chunk.size()).gcount() > 0) {
    for (std::streamsize i = 0; i < file.gcount(); ++i) {
      hash = (hash ^ static_cast<std::uint8_t>(chunk[i])) * 0x100000001B3;
    }
  }
  return fmt::format("a file with the checksum {:016x}", hash);
}

void list_values(const Json& value, const std::string& key, std::string& lines) {
  if (value.is_null()) return;
  // To spell out what is meant anyway makes no other problem.
  if (value.is_object() && value.size() == 2 && value.value("scale", "") == "ln" &&
      !value.contains("at"))
    return list_values(value[value.contains("file") ? "file" : "value"], key, lines);
  if (key.starts_with("constraints") && value.is_array() && value.size() == 1 &&
      value[0].is_array())
    return list_values(value[0], key, lines);
  if (value.is_object()) {
    // The order of boundary parts is the user's, and means nothing.
    std::set<std::string> names;
    for (const auto& item : value.items()) names.insert(item.key());
    for (const std::string& name : names) {
      list_values(value[name], key.empty() ? name : fmt::format("{}.{}", key, name), lines);
    }
    return;
  }
  if (value.is_array() && !value.empty() && value[0].is_object()) {
    for (std::size_t i = 0; i < value.size(); ++i)
      list_values(value[i], fmt::format("{}[{}]", key, i), lines);
    return;
  }
  std::string text = value.is_string() ? value.get<std::string>() : value.dump();
  const bool file = text.starts_with('/') && !key.ends_with(".name");  // No formula does.
  if (file) {
    text = fingerprint(text);
  } else if (value.is_string()) {
    std::erase_if(text, [](char c) { return c == ' ' || c == '\n'; });
    text = words::lower_case(text);
  }
  lines += fmt::format("{} = {}\n", key, text);
}

}  // namespace

std::string identity_of(const Settings& settings) {
  Json problem = Json::parse(settings.filled);
  for (const char* free : {"budget", "checkpoint", "parallel"}) problem.erase(free);
  std::string lines;
  list_values(problem, "", lines);
  return lines;
}

std::string first_difference(const std::string& stored, const std::string& current) {
  const auto line_only_in = [](std::string_view lines, const std::string& other) {
    while (!lines.empty()) {
      const std::string_view line = words::take_while(lines, [](char c) { return c != '\n'; });
      const bool shared = ("\n" + other).find(fmt::format("\n{}\n", line)) != std::string::npos;
      // The solver's settings change how a problem is solved, not which. Checkpoints of format 2
      // name one step where none were given.
      const bool is_free = line.starts_with("solver.") || line == "time.steps = 1";
      if (!shared && !is_free) return line;
      words::take(lines, "\n");
    }
    return std::string_view();
  };
  const std::string_view old_line = line_only_in(stored, current);
  if (!old_line.empty()) return fmt::format(", which had {}", words::excerpt(old_line));
  const std::string_view new_line = line_only_in(current, stored);
  return new_line.empty() ? "" : fmt::format(", which did not have {}", words::excerpt(new_line));
}

}  // namespace mlsgd::program
