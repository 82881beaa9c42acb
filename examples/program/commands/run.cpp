#include "commands/run.hpp"

#include <csignal>
#include <mlsgd/parallel/signals.hpp>

#include "commands/session.hpp"

namespace mlsgd::program {
namespace {

int run_line(const Arguments& arguments, const Team& team) {
  if (!arguments.answer.empty()) {
    if (team.rank() == 0) std::fputs(arguments.answer.c_str(), stdout);
    return done;
  }
  // The others look at the flag; `diagnose` has nothing to save or to clear away.
  if (arguments.command != Command::diagnose) catch_stop_signals();
  return run_command(arguments, team);
}

}  // namespace

int run_command(const Arguments& arguments, const Team& team) {
  if (arguments.command == Command::sweep) return sweep(arguments, team);
  Session session(arguments, team);
  constexpr std::array commands = {solve, evaluate, sample, diagnose};
  try {
    return commands[static_cast<std::size_t>(arguments.command)](session);
  } catch (const MemoryRanOut&) {
    throw;
  } catch (const ComputationFailed& failure) {
    if (session.doubts().empty()) throw;
    fail<ComputationFailed>("{}{}", failure.what(), session.doubts());
  }
}

int run(const std::vector<std::string>& words, const Team& team, const std::string& mpi) {
  // A closed pipe must not end a long run, and a limit on file size is reported as a full disk is.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  const auto report = [&](int status, std::string_view cause, std::string_view advice = "") {
    if (team.rank() == 0) std::fputs(fmt::format("mlsgd: {}{}\n", cause, advice).c_str(), stderr);
    return status;
  };
  constexpr std::string_view smaller =
      ". Lower domain.cells or domain.refinements, or give the run more memory (budget.memory)";
  try {
    return run_line(parse_arguments(words, mpi), team);
  } catch (const MemoryExceeded& error) {
    return report(bad_input, error.what(), smaller);
  } catch (const InvalidInput& error) {
    return report(bad_input, error.what());
  } catch (const MemoryRanOut& error) {
    return report(failed, error.what(), smaller);
  } catch (const std::bad_alloc&) {
    return report(failed, "memory ran out", smaller);
  } catch (const std::exception& error) {
    return report(failed, error.what());
  }
}

}  // namespace mlsgd::program
