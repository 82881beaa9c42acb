#pragma once

#include <tbb/global_control.h>

#include <mlsgd/io/json.hpp>
#include <mlsgd/parallel/faults.hpp>

#include "input/arguments.hpp"
#include "model/model.hpp"
#include "output/folder.hpp"

namespace mlsgd::program {

/// What every command starts from: checked input, and a folder that can be written.
class Session {
 public:
  /// Collective, as is every method that is not const.
  Session(Arguments arguments, Team team);

  [[nodiscard]] const Arguments& arguments() const { return arguments_; }
  [[nodiscard]] const Settings& settings() const { return settings_; }
  [[nodiscard]] const Model& model() const { return *model_; }
  [[nodiscard]] const Team& team() const { return team_; }
  [[nodiscard]] int threads() const { return threads_; }
  /// What this rank may use, in bytes.
  [[nodiscard]] double memory() const { return memory_; }
  [[nodiscard]] Clock::time_point started() const { return start_; }
  /// Whether this is the rank that speaks, and `--quiet` lets it.
  [[nodiscard]] bool speaks() const { return team_.rank() == 0 && !arguments_.quiet; }

  AnyEstimator estimator();

  /// Runs work that does not communicate. If it throws on any rank, it throws on all.
  void on_each_rank(const std::function<void()>& work);
  /// The same on the one rank that writes.
  void on_writer(const std::function<void(OutputFolder&)>& work);

  /// What every result.json says of a level, with null for what only a command can know.
  [[nodiscard]] Json level_entry(int level) const;
  /// Adds the keys that all commands share, and puts result.json and the other files in place.
  void finish(const Json& own);
  /// Prints a closing summary, any warnings, and where the results are.
  void summarise(const std::string& text, const std::vector<std::string>& warnings = {}) const;

  /// The exit status after a signal on any rank, or 0.
  int signal_status();

  /// The warnings about the input, as lines to add to a failure, which they may explain.
  [[nodiscard]] std::string doubts() const;

 private:
  Clock::time_point start_ = Clock::now();
  Arguments arguments_;
  Team team_;
  Faults faults_;
  int threads_;
  std::optional<tbb::global_control> thread_limit_;
  double memory_;
  Settings settings_;
  std::unique_ptr<const Model> model_;
  std::optional<OutputFolder> folder_;
};

/// Each returns the exit status, or throws.
int run_command(const Arguments& arguments, const Team& team);
int solve(Session& session);
/// Starts from `start` if that fits the problem, and leaves its result behind.
int solve_from(Session& session, const std::optional<Control>& start, Result& result);
int sweep(const Arguments& arguments, const Team& team);
int evaluate(Session& session);
int sample(Session& session);
int diagnose(Session& session);

}  // namespace mlsgd::program
