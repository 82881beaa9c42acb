#include "input/arguments.hpp"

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

std::vector<std::string> options_of(Command command) {
  std::vector<std::string> options = {"--out", "--set", "--threads", "--quiet"};
  options.emplace_back(command == Command::solve || command == Command::sweep ? "--resume"
                                                                              : "--samples");
  if (command == Command::sweep) options.emplace_back("--vary");
  if (command == Command::evaluate) options.emplace_back("--control");
  return options;
}

Command command_named(const std::string& word) {
  const auto found = std::find(command_names.begin(), command_names.end(), word);
  require(found != command_names.end(), "\"{}\" is no command; did you mean {}? See mlsgd --help",
          words::excerpt(word), words::nearest(word, command_names));
  return static_cast<Command>(found - command_names.begin());
}

Index count_option(const std::string& option, const std::string& text, Index most) {
  const double value = words::to_number(text).value_or(-1);
  require(value >= 1 && value <= static_cast<double>(most) && value == std::floor(value),
          "{} must be a whole number from 1 to {}, got \"{}\"", option, most, words::excerpt(text));
  return static_cast<Index>(value);
}

/// Commas within brackets belong to a value.
void set_sweep(Arguments& arguments, const std::string& text) {
  constexpr std::size_t most_values = 1000;
  const std::size_t equals = text.find('=');
  require(equals != std::string::npos && arguments.varied.empty(),
          "--vary takes one key.path=V1,V2,..., got \"{}\"", words::excerpt(text));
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

void set_option(Arguments& arguments, const std::string& option, const std::string& value) {
  require(!value.empty(), "{} needs a value", option);
  if (option == "--out") arguments.out = value;
  if (option == "--control") arguments.control = value;
  if (option == "--vary") set_sweep(arguments, value);
  if (option == "--set") arguments.settings.push_back(value);
  if (option == "--threads")
    arguments.threads = static_cast<int>(count_option(option, value, 4096));
  if (option == "--samples") arguments.samples = count_option(option, value, Index{1} << 32);
}

void check_complete(const Arguments& arguments) {
  const std::string name = name_of(arguments.command);
  const bool evaluates = arguments.command == Command::evaluate;
  require(!arguments.problem.empty(), "{} needs a problem file; see mlsgd --help", name);
  require(arguments.command != Command::sweep || !arguments.values.empty(),
          "sweep needs --vary key.path=V1,V2,...");
  require(!evaluates || !arguments.control.empty(), "evaluate needs --control F.npy");
  require(!(evaluates || arguments.command == Command::sample) || arguments.samples > 0,
          "{} needs --samples N", name);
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
  const std::vector<std::string> options = options_of(arguments.command);
  for (std::size_t i = 1; i < typed.size(); ++i) {
    const std::string& word = typed[i];
    const std::string option = word.substr(0, word.find('='));
    if (!word.starts_with('-')) {
      require(arguments.problem.empty(), "one problem file is enough, got {} and {}",
              arguments.problem.string(), word);
      arguments.problem = word;
    } else if (std::find(options.begin(), options.end(), option) == options.end()) {
      fail("{} has no option {}; did you mean {}? See mlsgd --help", typed[0],
           words::excerpt(option), words::nearest(option, options));
    } else if (option == "--quiet" || option == "--resume") {
      require(option == word, "{} takes no value", option);
      (option == "--quiet" ? arguments.quiet : arguments.resume) = true;
    } else if (option != word) {
      set_option(arguments, option, word.substr(option.size() + 1));
    } else {
      const bool follows = i + 1 < typed.size() && !typed[i + 1].starts_with("--");
      set_option(arguments, option, follows ? typed[++i] : "");
    }
  }
  check_complete(arguments);
  return arguments;
}

}  // namespace mlsgd::program
