#include "input/arguments.hpp"

#include <CLI/CLI.hpp>
#include <mlsgd/io/words.hpp>

namespace mlsgd::program {
namespace {

constexpr std::string_view usage =
    R"usage(Optimal control of a diffusion equation with a random coefficient.

  mlsgd solve    PROBLEM.json [--resume]                   find the control
  mlsgd sweep    PROBLEM.json --vary key.path=V1,V2,...    find it for each value
  mlsgd evaluate PROBLEM.json --control F.npy --samples N  judge a control on fresh samples
  mlsgd sample   PROBLEM.json --samples N                  draw the log-coefficient
  mlsgd diagnose PROBLEM.json [--samples N]                check derivatives and level rates

  --out DIR             where results go (default: results). Earlier ones are kept in
                        DIR/earlier-1 and so on
  --set key.path=VALUE  change a key of the problem file; VALUE is JSON, or else a string
  --threads N           threads for each rank (default: all that are free)
  --resume              go on from the checkpoint in DIR, if there is one
  --quiet               print only errors
  --help, --version

A small problem file:

  { "domain":  { "box": [[0, 1], [0, 1]], "cells": [16, 16] },
    "field":   { "variance": 1.5, "smoothness": 1, "correlation_length": 0.1 },
    "target":  "sin(2*pi*x) * sin(2*pi*y)",
    "control": { "cost": 1e-8 },
    "budget":  { "time": "10s" } }

Every command also runs under mpiexec. Exit status: 0 done, 1 the computation failed, 2 bad
input, 3 infeasible, 130 or 143 stopped by a signal. The manual is docs/program.md.
)usage";

const std::vector<std::string> command_names = {"solve", "evaluate", "sample", "diagnose", "sweep"};

Command command_named(const std::string& word) {
  const auto found = std::find(command_names.begin(), command_names.end(), word);
  require(found != command_names.end(), "\"{}\" is no command; did you mean {}? See mlsgd --help",
          words::excerpt(word), words::nearest(word, command_names));
  return static_cast<Command>(found - command_names.begin());
}

/// A count may be written as 1e3.
template <std::integral Count>
CLI::Option* add_count(CLI::App& line, const std::string& name, Count& count, Index most) {
  return line.add_option_function<std::string>(name, [&count, name, most](const std::string& text) {
    const double value = words::to_number(text).value_or(-1);
    require(value >= 1 && value <= static_cast<double>(most) && value == std::floor(value),
            "{} must be a whole number from 1 to {}, got \"{}\"", name, most, words::excerpt(text));
    count = static_cast<Count>(value);
  });
}

/// Commas within brackets belong to a value.
void set_sweep(Arguments& arguments, const std::string& text) {
  constexpr std::size_t most_values = 1000;
  const std::size_t equals = text.find('=');
  require(equals != std::string::npos, "--vary takes one key.path=V1,V2,..., got \"{}\"",
          words::excerpt(text));
  arguments.varied = text.substr(0, equals);
  std::string value;
  int depth = 0;
  for (const char c : text.substr(equals + 1) + ',') {
    depth += c == '(' || c == '[' || c == '{' ? 1 : c == ')' || c == ']' || c == '}' ? -1 : 0;
    if (c != ',' || depth != 0) {
      value += c;
      continue;
    }
    require(!words::trimmed(value).empty(), "--vary: a value is empty");
    arguments.values.emplace_back(words::trimmed(value));
    value.clear();
  }
  require(depth == 0, "--vary: its brackets do not match");
  require(arguments.values.size() <= most_values, "--vary takes at most {} values", most_values);
}

/// The options of the command that `arguments` already holds.
void add_options(CLI::App& line, Arguments& arguments) {
  const Command command = arguments.command;
  const CLI::Validator filled(
      [](const std::string& text) {
        return text.empty() || text.starts_with("--") ? "needs a value" : "";
      },
      "");
  const auto add_path = [&](const std::string& name, std::filesystem::path& path) {
    return line
        .add_option_function<std::string>(name, [&path](const std::string& text) { path = text; })
        ->check(filled);
  };
  add_path("PROBLEM.json", arguments.problem)->required();
  line.option_defaults()->take_last();
  add_path("--out", arguments.out);
  line.add_option("--set")->take_all()->each(
      [&](const std::string& text) { arguments.settings.push_back(text); });
  add_count(line, "--threads", arguments.threads, 4096);
  line.add_flag("--quiet", arguments.quiet);
  if (command == Command::solve || command == Command::sweep) {
    line.add_flag("--resume", arguments.resume);
  } else {
    add_count(line, "--samples", arguments.samples, Index{1} << 32)
        ->required(command != Command::diagnose);
  }
  if (command == Command::evaluate) add_path("--control", arguments.control)->required();
  if (command == Command::sweep) {
    line.add_option_function<std::string>(
            "--vary", [&](const std::string& text) { set_sweep(arguments, text); })
        ->required()
        ->multi_option_policy(CLI::MultiOptionPolicy::Throw);
  }
}

}  // namespace

std::string name_of(Command command) { return command_names[static_cast<std::size_t>(command)]; }

Arguments parse_arguments(const std::vector<std::string>& typed, const std::string& mpi) {
  require(!typed.empty(), "a command is missing\n\n{}", usage);
  Arguments arguments;
  for (const std::string& word : typed) {
    if (word == "--help" || word == "-h" || typed[0] == "help") arguments.answer = usage;
    if (word == "--version") {
      arguments.answer = fmt::format("mlsgd {}\nbuilt {}\n", MLSGD_VERSION,
                                     mpi.empty() ? "without MPI" : "with " + mpi);
    }
  }
  if (!arguments.answer.empty()) return arguments;

  arguments.command = command_named(typed[0]);
  CLI::App line;
  add_options(line, arguments);
  try {
    line.parse(std::vector<std::string>(typed.rbegin(), typed.rend() - 1));
  } catch (const CLI::ParseError& error) {
    std::vector<std::string> known;
    for (const CLI::Option* option : line.get_options()) known.push_back(option->get_name());
    for (const std::string& word : line.remaining()) {
      const std::string option = word.substr(0, word.find('='));
      require(!word.starts_with('-'), "{} has no option {}; did you mean {}? See mlsgd --help",
              typed[0], words::excerpt(option), words::nearest(option, known));
    }
    fail("{}: {}. See mlsgd --help", typed[0], words::excerpt(error.what()));
  }
  return arguments;
}

}  // namespace mlsgd::program
