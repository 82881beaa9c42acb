#pragma once

#include <map>
#include <mlsgd/optimize/choice.hpp>

// Without a budget, a run is validated after ever more work, and resumed until its answer is good.

namespace mlsgd::detail {

/// Keeps the last saved state in memory, and passes all else on to the user's checkpoints.
class Snapshots final : public Checkpoints {
 public:
  explicit Snapshots(std::shared_ptr<Checkpoints> stored) : stored_(std::move(stored)) {}

  Clock::time_point saved_at;

  [[nodiscard]] double interval() const override {
    return stored_ ? stored_->interval() : unlimited;
  }
  void missed(const WriteFailed& failure) override { stored_->missed(failure); }

  bool load(const State& state) override {
    if (records_.all.empty()) return stored_ && stored_->load(state);
    records_.loads = true;
    state.visit(records_);
    return true;
  }

  void save(const State& state) override {
    saved_at = Clock::now();
    records_ = {};
    state.visit(records_);
    if (stored_) stored_->save(state);
  }

 private:
  struct Records final : Archive {
    std::map<std::string, std::vector<double>> all;
    bool loads = false;

    void on_numbers(const std::string& name, std::vector<double>& values) override {
      loads ? values = all.at(name) : all[name] = values;
    }
    void on_control(const std::string& name, Vector& values) override {
      std::vector<double> entries(values.data(), values.data() + values.size());
      on_numbers(name, entries);
      if (loads) values = dense::copy_of({entries.data(), std::ssize(entries)});
    }
    bool on_lacks(const std::string& name) override { return loads && !all.contains(name); }
  };

  std::shared_ptr<Checkpoints> stored_;
  Records records_;
};

inline constexpr double default_goal = 0.01;

/// The largest of a result's errors over a hundredth of J, or 2 for one that is not known. A bias
/// counts only while a finer mesh is allowed.
inline double error_over_goal(const Result& result, std::optional<int> finest, bool with_sampling) {
  const Objective& j = result.objective;
  const double goal = default_goal * std::abs(j.value);
  const double bias = result.control.level == finest ? 0
                      : finest
                          ? 2 * goal
                          : known_or(std::abs(j.bias), result.limit == Limit::mesh ? 2 * goal : 0);
  return known_or(std::max({known_or(j.gap, 2 * goal),
                            with_sampling ? known_or(j.standard_error, 2 * goal) : 0, bias}) /
                      goal,
                  2);
}

/// Some thousand plain samples, and a few batches on the finest level that was asked for.
inline double first_work(const AnyEstimator& estimator, std::optional<int> refinements) {
  constexpr double samples = 4096, finest_samples = 320, most_rise = 8;
  Run run(estimator, {.refinements = refinements});
  const Ledger& ledger = run.ledger();
  const double usual = samples * ledger.usual_sample_work();
  int level = run.base();
  while (level < run.asked_level() &&
         finest_samples * ledger.sample_work(level + 1, false) <= most_rise * usual)
    ++level;
  return std::max(usual, finest_samples * ledger.sample_work(level, false));
}

inline Result minimize_until_good(const AnyEstimator& estimator, RunOptions options,
                                  Observe observe) {
  constexpr double least_growth = 3, most_growth = 16;
  const auto snapshots = std::make_shared<Snapshots>(options.checkpoints);
  options.checkpoints = snapshots;
  options.budget = {.seconds = default_seconds, .work = first_work(estimator, options.refinements)};
  std::vector<std::string> last_warnings;
  bool was_infeasible = false;
  for (double judging_work = 0;;) {
    Run run(estimator, options);
    run.copies = 2;
    run.error_goal = default_goal;
    Result result;
    try {
      result = minimize_by_default(run, observe);
    } catch (const TooLittleWork&) {
      options.budget.work *= most_growth;
      continue;
    }
    judging_work = result.judging_work += judging_work;
    // A small budget may have seen only a coarse mesh, or few samples.
    const bool is_infeasible = result.stop == Stop::infeasible;
    if (result.stop != Stop::work && !is_infeasible) return result;
    std::optional<int> finest = run.options().refinements;
    if (finest) *finest -= run.base();
    const bool is_finest = finest.value_or(0) <= result.control.level;
    const bool is_late = result.seconds > 0.75 * default_seconds;
    if (is_infeasible && ((was_infeasible && is_finest) || is_late ||
                          !run.progress().allows(is_finest ? 0 : run.x.level + 1)))
      return result;
    was_infeasible = is_infeasible;

    // A warning that more work does not change is no reason to go on.
    const bool is_in_doubt = !result.warnings.empty() && result.warnings != last_warnings;
    const double error = error_over_goal(result, finest, true);
    const bool is_good = (error <= 1 && !is_in_doubt) || result.advice == needs_more_members;
    if (!is_infeasible && (is_good || is_late)) {
      result.stop = is_good ? Stop::tolerance : Stop::time;
      return result;
    }
    const double seconds =
        result.seconds - (result.history.empty() ? 0 : result.history[0].seconds);
    // While the control is not good, the samples that judge it are too few to tell much.
    const double of_control = error_over_goal(result, finest, false);
    const double wanted = 1.5 * std::pow(of_control > 1 ? of_control : error, 2);
    const double growth =
        std::clamp(std::min(wanted, default_seconds / 6 / seconds), least_growth, most_growth);
    const bool is_last = growth * seconds > default_seconds / 3;
    options.budget.work = is_last ? unlimited : growth * std::max(options.budget.work, result.work);
    options.started = snapshots->saved_at;
    last_warnings = std::move(result.warnings);
  }
}

}  // namespace mlsgd::detail
