#include <mlsgd/io/table.hpp>

#include "commands/run.hpp"
#include "commands/session.hpp"

namespace mlsgd::program {
namespace {

/// The arguments of one value's run. Its folder is named by its place and its value.
Arguments run_for(const Arguments& sweep, std::size_t number) {
  constexpr std::size_t longest_name = 40;
  std::string name = sweep.values[number].substr(0, longest_name);
  for (char& c : name) c = words::is_word_part(c) || c == '.' || c == '-' ? c : '_';
  Arguments one = sweep;
  one.command = Command::solve;
  one.settings.push_back(sweep.varied + "=" + sweep.values[number]);
  one.out /= fmt::format("{}_{}", number + 1, name);
  return one;
}

std::string sweep_cell(double value) { return std::isnan(value) ? "" : fmt::format("{}", value); }

std::string sweep_row(const std::string& value, const Arguments& run, const Result& result,
                      std::size_t constraints) {
  std::string row =
      fmt::format("{},{},{},{},{}", words::to_number(value) ? value : csv_text(value),
                  run.out.filename().string(), name_of(result.stop),
                  sweep_cell(result.objective.value), sweep_cell(result.objective.standard_error));
  for (std::size_t c = 0; c < constraints; ++c) {
    const LimitResult found =
        c < result.constraints.size() ? LimitResult(result.constraints[c]) : LimitResult{};
    row += fmt::format(",{},{},{}", sweep_cell(found.value), sweep_cell(found.standard_error),
                       sweep_cell(found.multiplier));
  }
  return row + "\n";
}

}  // namespace

int sweep(const Arguments& arguments, const Team& team) {
  // A bad last value must not show only after hours.
  std::size_t constraints = 0;
  for (std::size_t number = 0; number < arguments.values.size(); ++number) {
    Arguments quiet = run_for(arguments, number);
    quiet.quiet = true;
    Session session(quiet, team);
    static_cast<void>(session.estimator());
    constraints = std::max(constraints, session.settings().constraints.size());
  }

  Arguments outer = run_for(arguments, 0);
  outer.out = arguments.out;
  outer.quiet = true;
  Session holder(outer, team);
  std::string table = csv_text(arguments.varied) + ",folder,stop,objective,standard_error";
  for (std::size_t c = 0; c < constraints; ++c)
    table += fmt::format(",constraint_{0},constraint_{0}_error,constraint_{0}_multiplier", c);
  table += "\n";

  std::optional<Control> last;
  int status = infeasible;
  for (std::size_t number = 0; number < arguments.values.size() && status <= infeasible; ++number) {
    const Arguments run = run_for(arguments, number);
    Session session(run, team);
    if (session.speaks())
      std::fputs(fmt::format("\n{}\n", words::excerpt(run.settings.back())).c_str(), stdout);
    Result result;
    const int own = solve_from(session, last, result);
    if (own != infeasible && status != failed) status = own;
    if (result.stop == Stop::signal) return own;
    if (own == done) last = std::move(result.control);
    table += sweep_row(arguments.values[number], run, result, constraints);
    holder.on_writer([&](OutputFolder& folder) {
      folder.add("sweep.csv").write(marked_if_needed(table));
      folder.commit();
    });
  }
  if (team.rank() == 0 && !arguments.quiet)
    std::fputs(
        fmt::format("\nThe table of all runs is {}\n", (arguments.out / "sweep.csv").string())
            .c_str(),
        stdout);
  return status;
}

}  // namespace mlsgd::program
