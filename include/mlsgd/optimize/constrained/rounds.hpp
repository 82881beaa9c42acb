#pragma once

#include <mlsgd/optimize/constrained/round.hpp>

namespace mlsgd::detail {

/// The method for prices and constraints. Each step is a Round with four times the samples of the
/// last or, without randomness, on the next mesh.
class Rounds {
 public:
  /// It refers to both.
  Rounds(Run& run, const Goal& goal)
      : run_(run),
        ledger_(run.ledger()),
        goal_(goal),
        certain_(goal.for_certainty()),
        sampling_(run) {
    const bool is_small = SlopeMethod(goal, run.estimator(), 0).is_small;
    // Each row's slopes stand at two controls, scaled and not, beside the secants and the pieces.
    run.start([this](Archive& archive) { visit(archive); },
              is_small ? 0 : 5 * static_cast<int>(goal.rows.size()) + 120);
    if (!goal.figures.empty()) run.reserve(4 * sampling_.most_bytes());
    // A field that is given as the start would lose its detail on a coarser level.
    const std::optional<Control>& start = run.options().start;
    int first =
        !is_small && start && ledger_.steps() == 0 ? std::min(start->level, last_level()) : 0;
    while (first > 0 && !ledger_.facts(first).fits()) --first;
    run.move_to(std::max(run.x.level, first));
    design.level = run.x.level;
    design.control = run.controls().gather(design.level, run.x.control);
  }

  Design design;
  bool random = false;
  double work_per_second = unlimited;

  /// Whose rows the design's multipliers belong to.
  [[nodiscard]] const Goal& goal() const { return random ? goal_ : certain_; }
  [[nodiscard]] Sampling& sampling() { return sampling_; }

  Stop descend(Observe observe) {
    while (true) {
      if (run_.purse().interrupted()) return Stop::signal;
      const double seconds = ledger_.seconds();
      sampling_.may_save = ledger_.steps() > 0;
      sampling_.work = sampling_.core_seconds = 0;
      sampling_.deadline = ledger_.steps() > 0 ? seconds + ledger_.deadline() : unlimited;
      try {
        if (ledger_.steps() == 0) random = looks_random();
        if (const std::optional<Stop> stop = reason_to_stop()) return *stop;
        if (const std::optional<Stop> stop = step()) return *stop;
      } catch (const Sampling::Abandoned&) {
        if (run_.purse().interrupted()) return Stop::signal;
        drop_task();
        return Stop::time;
      } catch (const ComputationFailed&) {
        if (ledger_.steps() > 0) run_.try_to_save();
        throw;
      }
      if (!report(observe)) return Stop::observer;
    }
  }

 private:
  static constexpr double growth = 4;

  /// The round that is under way.
  struct Task {
    int level = -1;
    double started = 0;
    double work = 0, most_work = 0;
    bool is_last = false;

    void visit(Archive& archive) {
      archive("level", level);
      archive("started", started);
      archive("work", work);
      archive("most_work", most_work);
      archive("is_last", is_last);
    }
  };

  [[nodiscard]] int last_level() const { return run_.options().refinements.value_or(max_level); }
  [[nodiscard]] bool may_refine(int level) const {
    return level < last_level() && ledger_.facts(level + 1).fits();
  }

  [[nodiscard]] double work_left() const {
    constexpr double share_of_time = 0.85;
    return std::fmin(
        ledger_.budget().work - ledger_.work() - arithmetic_,
        ledger_.timed() ? share_of_time * ledger_.seconds_left() * work_per_second : unlimited);
  }

  [[nodiscard]] std::optional<Stop> reason_to_stop() const {
    constexpr double beyond_doubt = 5;
    constexpr double resolution = 1e-5;  // Of a solve.
    if (ledger_.steps_left() <= 0) return Stop::steps;
    if (ledger_.steps() == 0) return std::nullopt;
    if (ledger_.seconds_left() <= 0) return Stop::time;
    const bool finest = !may_refine(design.level);
    const bool fine_enough = run_.options().refinements ? finest : finest || design.level >= 2;
    if (design.misses_by(beyond_doubt) && design.converged && fine_enough && ledger_.steps() > 2)
      return Stop::infeasible;

    const double tolerance =
        std::max(ledger_.budget().tolerance, resolution) * std::abs(design.objective);
    const bool mesh_serves =
        finest || (!run_.options().refinements && std::abs(design.bias) <= tolerance);
    if (!mesh_serves || design.is_blocked())
      return random || repeats_ < 2 ? std::nullopt : std::optional(Stop::stalled);
    const Stop done = design.level < last_level() && finest ? Stop::memory : Stop::tolerance;
    if (random ? design.gap <= tolerance && ledger_.steps() > 2
               : repeats_ > 0 && std::abs(last_gain_) <= tolerance)
      return done;
    return design.full ? std::optional(Stop::memory) : std::nullopt;
  }

  /// Whether samples differ, at the first guess or at a control that is not special.
  bool looks_random() {
    constexpr double share = 0.01;
    if (goal_.figures.empty()) return false;
    const auto count =
        static_cast<Index>(std::clamp(share * work_left() / ledger_.nodes(0), 4.0, 256.0));
    Vector z = design.control;
    for (Index turn = 0; turn < 2; ++turn) {
      const FigureTables seen = sampling_.tabulate(
          design.level, z, Sampling::batch_of({0, {count}}, Purpose::probing, turn), goal_.figures);
      for (Index k = 0; k < std::ssize(goal_.figures); ++k) {
        const std::span<const double> values = seen.levels[0].fine.of(k);
        if (std::adjacent_find(values.begin(), values.end(), std::not_equal_to()) != values.end())
          return true;
      }
      for (Index i = 0; i < z.size(); ++i) z[i] += 1.5 + std::sin(static_cast<double>(i));
      run_.controls().whole().project(design.level, z);
    }
    return false;
  }

  /// A budget of steps alone spreads the same growth over all of them.
  [[nodiscard]] double next_work(const Round& round) const {
    constexpr double first_samples = 4;  // Times the least.
    constexpr double rounds_of_full_growth = 5;
    if (ledger_.steps() == 0) return first_samples * round.least_work(0);
    const bool by_steps = !ledger_.finite() && ledger_.budget().tolerance == 0;
    const double steps = by_steps ? static_cast<double>(ledger_.budget().steps.value_or(1)) : 1;
    return planned_ * std::pow(growth, std::min(rounds_of_full_growth / steps, 1.0));
  }

  /// Chooses the next round's level and work, or says why there is none.
  std::optional<Stop> plan(const Round& round) {
    // Early rounds are cheap, and a far start needs many steps.
    constexpr double spare_share = 0.03;
    const double left = work_left() - sampling_.work;
    Task task{.level = design.level, .started = ledger_.seconds()};
    int& level = task.level;
    if (random) {
      task.work = next_work(round);
      task.is_last = left < (growth + 1) * task.work;
      if (task.is_last) task.work = left;
      if (ledger_.steps() > 0 && left < planned_) return ledger_.tightest();
      task.most_work = std::max(task.work, spare_share * left);
      const bool wanted = run_.options().refinements || level < 2 ||
                          !(2 * std::abs(design.bias) < design.sampling_error);
      const int most = run_.options().refinements ? max_level : level + (wanted ? 1 : 0);
      while (level < most && may_refine(level) && round.least_work(level + 1) <= task.work) ++level;
    } else {
      const bool finer =
          ledger_.steps() > 0 && may_refine(level) && 2 * round.least_work(level + 1) <= left;
      if (finer) ++level;
      if (!finer && ledger_.steps() > 0 &&
          (left < round.least_work(level) || (design.converged && may_refine(level))))
        return ledger_.tightest();
      task.is_last = !may_refine(level) || 4 * round.least_work(level + 1) > left;
      task.work = task.most_work = task.is_last ? left : left / 2;
    }
    if (ledger_.steps() == 0 && ledger_.budget().work < round.least_work(0) / 2) return Stop::work;
    task_ = task;
    return std::nullopt;
  }

  std::optional<Stop> step() {
    Round round(run_, goal(), sampling_, journal_, random, Purpose::descent);
    const bool resumes = ledger_.steps() > 0 && task_.level >= 0 && task_.level <= last_level() &&
                         task_.work <= ledger_.budget().work - ledger_.work();
    if (!resumes) {
      drop_task();
      if (const std::optional<Stop> stop = plan(round)) return stop;
    }
    const int level = task_.level;
    const Allowance allowance{
        task_.work, task_.most_work,
        ledger_.seconds() + (task_.is_last ? 0.97 : 0.5) * ledger_.seconds_left(), work_per_second,
        task_.is_last};
    run_.estimator().make_room(level);
    Design found = round.improve(design, level, allowance);
    last_gain_ = design.objective - found.objective;
    repeats_ = ledger_.steps() > 0 && level == design.level ? repeats_ + 1 : 0;
    if (!random && level > design.level) found.extrapolate({design.change}, {-last_gain_});
    const AnyControls whole = run_.controls().whole();
    moved_ = whole.norm(
        level, dense::plus(found.control, -1, whole.transfer(design.control, design.level, level)));
    design = std::move(found);
    planned_ = allowance.work;
    arithmetic_ += round.arithmetic;
    last_work_ = sampling_.work + round.arithmetic;
    return std::nullopt;
  }

  void drop_task() {
    task_ = {};
    journal_ = {};
  }

  /// Books the round only now, since one that was cut off starts again.
  bool report(Observe observe) {
    const Range part = run_.controls().part(design.level);
    run_.x.level = design.level;
    run_.x.control = dense::copy_of({design.control.data() + part.begin, part.size()});
    const Estimate estimate{
        .objective = design.objective,
        .gradient = run_.controls().zero(design.level),
        .levels = {{.level = design.level,
                    .samples = 1,
                    .objective = {design.objective, design.sampling_error * design.sampling_error},
                    .seconds_per_sample = sampling_.core_seconds}},
        .work = sampling_.work};
    ledger_.book_learning(estimate);
    ledger_.read_clock();
    if (ledger_.timed() && last_work_ > 0)
      work_per_second = last_work_ / (ledger_.seconds() - task_.started);
    drop_task();
    const StepRecord& record = run_.record(estimate, moved_);
    bool go_on = true;
    const Team team = run_.estimator().team();
    observe({record, run_.x, estimate, run_.controls(), team, ledger_.progress()}, go_on);
    return !team.any(!go_on);
  }

  /// The limits are compared, since no sample shows them.
  void visit(Archive& archive) {
    std::vector<double> own{goal_.options.sparsity};
    double at_moments = 0;
    for (const Row& row : goal_.rows) {
      if (!row.is_sampled() || !goal_.is_at_moment(row.terms[0].figure))
        own.insert(own.end(), {static_cast<double>(row.summary.kind), row.summary.level});
      for (const Row::Term& term : row.terms) {
        if (row.is_sampled() && goal_.is_at_moment(term.figure)) {
          ++at_moments;
        } else {
          own.insert(own.end(), {static_cast<double>(term.figure), term.sign, term.limit});
        }
      }
    }
    own.insert(own.end(), goal_.options.price.values.begin(), goal_.options.price.values.end());
    std::vector<double> stored = own;
    archive("rounds.goal", stored);
    require(stored == own, "it belongs to a problem with other prices or limits");
    archive("rounds.design", design);
    archive("rounds.task", task_);
    archive("rounds.journal", journal_);
    archive("rounds.random", random);
    archive("rounds.work_per_second", work_per_second);
    archive("rounds.planned", planned_);
    archive("rounds.arithmetic", arithmetic_);
    archive("rounds.last_gain", last_gain_);
    archive("rounds.repeats", repeats_);
    visit_column(archive, "rounds.samples", sampling_.levels, &LevelSummary::samples);

    // Format 2 had no limits within periods, and other states near wells. Its tables are of no use.
    const bool is_older = archive.lacks("rounds.at_moments");
    double stored_at_moments = is_older ? 0 : at_moments;
    is_older ? drop_task() : archive("rounds.at_moments", stored_at_moments);
    if (stored_at_moments == at_moments) return;
    design = {.level = design.level,
              .control = design.control,
              .objective = design.objective,
              .variances = design.variances};
    repeats_ = 0;
  }

  Run& run_;
  Ledger& ledger_;
  const Goal& goal_;
  Goal certain_;
  Sampling sampling_;
  Task task_;
  Journal journal_;
  double planned_ = 0;
  double arithmetic_ = 0;
  double last_gain_ = unknown;
  int repeats_ = 0;  ///< Of the level.
  double last_work_ = 0;
  double moved_ = 0;
};

}  // namespace mlsgd::detail
