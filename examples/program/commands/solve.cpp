#include <mlsgd/io/checkpoint.hpp>
#include <mlsgd/io/run_report.hpp>
#include <mlsgd/optimize/minimize.hpp>
#include <mlsgd/parallel/signals.hpp>

#include "commands/control_files.hpp"
#include "commands/decision_summary.hpp"
#include "commands/progress.hpp"
#include "commands/run.hpp"
#include "commands/session.hpp"
#include "input/about.hpp"
#include "input/problem_file.hpp"

namespace mlsgd::program {
namespace {

/// The folder's checkpoint. Earlier results are put aside only when the first save would replace
/// one of them, by when all input has been accepted.
class FolderCheckpoints final : public Checkpoints {
 public:
  explicit FolderCheckpoints(Session& session)
      : session_(session), path_(session.arguments().out / OutputFolder::checkpoint_name) {
    session.on_writer([&](OutputFolder&) { identity_ = identity_of(session.settings()); });
    file_ = checkpoint_file(
        path_, {session.settings().checkpoint_seconds, session.arguments().resume, identity_});
  }

  [[nodiscard]] double interval() const override { return file_->interval(); }

  bool load(const State& state) override {
    // The library would refuse another problem too, but cannot say what differs. Nor would it let
    // the solver's settings change.
    CheckpointOptions options{.resume = session_.arguments().resume, .identity = identity_};
    session_.on_writer([&](OutputFolder&) {
      std::ifstream stored(path_, std::ios::binary);
      if (!options.resume || !stored) return;
      about(path_.string() + ": cannot resume", [&] {
        options.identity = checkpoint_identity(stored);
        const std::string difference = first_difference(options.identity, identity_);
        require(difference.empty(), "it belongs to another problem{}", difference);
      });
    });
    const bool found = checkpoint_file(path_, options)->load(state);
    if (session_.arguments().resume && !found && session_.speaks() &&
        !std::exchange(has_told_, true)) {
      std::fputs("mlsgd: there is no checkpoint to resume from, so the run starts afresh\n",
                 stderr);
    }
    return found;
  }

  void save(const State& state) override {
    session_.on_writer([](OutputFolder& folder) { folder.keep_earlier(); });
    file_->save(state);
  }

  void missed(const WriteFailed& failure) override {
    if (!session_.speaks()) return;
    std::fputs(
        fmt::format("Warning: {}. The run goes on, and will try again.\n", failure.what()).c_str(),
        stderr);
  }

 private:
  Session& session_;
  std::filesystem::path path_;
  std::string identity_;
  bool has_told_ = false;
  std::shared_ptr<Checkpoints> file_;
};

PaperStep step_rule(const Settings::Step& step) {
  switch (step.rule) {
    case StepKind::decay:
      return DecayingStep(step.first, step.power);
    case StepKind::adaptive:
      return AdaptiveStep(step.first);
    case StepKind::adaptive_printed:
      return PrintedAdaptiveStep(step.first);
    default:
      return ConstantStep(step.first);
  }
}

std::optional<Control> given_start(const Session& session) {
  const Settings& settings = session.settings();
  const double* constant = std::get_if<double>(&settings.control.initial.source);
  if (constant != nullptr && *constant == 0) return std::nullopt;
  // Whether a level fits in memory is not known yet, so a formula is taken on a modest one.
  int level = settings.domain.refinements.value_or(2);
  while (level > 0 && session.model().nodes(level) * settings.time.count() > (1 << 20)) --level;
  Iterate guess = session.model().first_guess(level);
  return Control{guess.level, std::move(guess.control)};
}

Result optimise(Session& session, const std::optional<Control>& start) {
  const Settings& settings = session.settings();
  const std::string file = session.arguments().problem.string();
  RunOptions run{.budget = {.seconds = settings.budget.seconds.value_or(unlimited),
                            .work = settings.budget.work.value_or(unlimited),
                            .steps = settings.budget.steps,
                            .tolerance = settings.budget.tolerance.value_or(0)},
                 .seed = settings.seed,
                 .refinements = settings.domain.refinements,
                 .interrupt = &stop_flag(),
                 .checkpoints = std::make_shared<FolderCheckpoints>(session),
                 .started = session.started(),
                 .judge_finer = true};
  session.on_each_rank([&] { run.start = about(file, [&] { return given_start(session); }); });
  AnyEstimator estimator = session.estimator();
  if (start && !session.team().any(start->values.size() != estimator.controls().size(start->level)))
    run.start = start;
  ProgressLine progress(session.speaks());
  return about(file, [&] {
    switch (settings.method) {
      case Method::bsgd:
        return bsgd(estimator, run, {settings.batch[0], step_rule(settings.step)}, progress);
      case Method::mlsgd:
        return mlsgd(estimator, run, {settings.batch, step_rule(settings.step)}, progress);
      case Method::bmlsgd:
        return bmlsgd(estimator, run, {settings.batch, step_rule(settings.step)}, progress);
      default:
        return minimize(estimator, run, progress);
    }
  });
}

Json solution_json(const Session& session, const Result& result) {
  Json json = run_json(result);
  for (Json& level : json["levels"]) {
    Json entry = session.level_entry(level["level"]);
    level.erase("nodes");  // The mesh's count, and not the estimator's.
    entry.update(level);
    level = std::move(entry);
  }
  if (session.settings().risk.measure == Measure::mean) json["risk_threshold"] = unknown;
  return json;
}

std::string solution_summary(const Session& session, const Result& result) {
  constexpr std::array endings = {"The time budget is spent",     "Memory allowed no finer mesh",
                                  "The work budget is spent",     "The step budget is spent",
                                  "The tolerance is met",         "A signal stopped the run",
                                  "The run was stopped",          "The run stalled",
                                  "The problem proved infeasible"};
  Index samples = 0;
  for (const auto* levels : {&result.levels, &result.coarser_levels}) {
    for (const LevelSummary& level : *levels) samples += level.samples;
  }
  std::string text = fmt::format(
      "{} after {}: {} steps with {} samples, on meshes of up to {} nodes.\n",
      endings.at(static_cast<std::size_t>(result.stop)), spoken_duration(result.seconds),
      result.steps, samples, session.model().nodes(result.control.level));
  if (result.stop == Stop::signal)
    return text + "Its state is saved: the same command with --resume goes on.\n";
  const Objective& objective = result.objective;
  text += fmt::format("\n  objective J = {}, judged on fresh samples\n",
                      with_error(objective.value, objective.standard_error));
  if (!std::isnan(objective.gap))
    text += fmt::format("  the optimum may be up to {:.2g} lower\n", objective.gap);
  if (!std::isnan(objective.bias)) {
    text +=
        fmt::format("  an infinitely fine mesh would change it by about {:+.2g}\n", objective.bias);
  }
  if (!result.history.empty() && !session.model().options.is_decision())
    text +=
        fmt::format("  at the first step it was about {:.3g}\n", result.history.front().objective);
  const Model& model = session.model();
  return fmt::format("{}{}\n{}\n", text,
                     decision_summary(result, model.options.constraints, model.site),
                     result.advice);
}

}  // namespace

int solve(Session& session) {
  Result result;
  return solve_from(session, std::nullopt, result);
}

int solve_from(Session& session, const std::optional<Control>& start, Result& result) {
  result = optimise(session, start);
  const Clock::time_point solved = Clock::now();
  session.on_writer([&](OutputFolder& folder) {
    folder.add("history.csv").write(history_csv(result.history));
    write_control(folder, session, result);
  });
  result.seconds += seconds_since(solved);
  Json json = solution_json(session, result);
  json.update(decision_json(result, session.model().options.constraints, session.model().site));
  session.finish(json);
  session.summarise(solution_summary(session, result), result.warnings);
  if (result.stop == Stop::signal) return session.signal_status();
  if (result.stop == Stop::infeasible) {
    if (session.team().rank() == 0 && !session.speaks())
      std::fputs(fmt::format("mlsgd: {}{}\n", result.advice, session.doubts()).c_str(), stderr);
    return infeasible;
  }
  return result.worse_than_start ? failed : done;
}

}  // namespace mlsgd::program
