#pragma once

#include <mlsgd/optimize/constrained/design_review.hpp>
#include <mlsgd/optimize/loop.hpp>

namespace mlsgd::detail {

/// The sample-average method, by retrospective approximation: each step is a Round that starts from
/// the last, with more samples or, without randomness, on the next mesh.
class Rounds final : public Method {
 public:
  /// It refers to the first two. It goes on from the run's iterate, if that has one.
  Rounds(Run& run, const Goal& goal, bool is_random)
      : run_(run),
        ledger_(run.ledger()),
        goal_(goal),
        certain_(goal.for_certainty()),
        sampling_(run),
        random_(is_random) {
    const bool is_small = SlopeMethod(goal, run.estimator(), 0).is_small;
    // Each row's slopes stand at two controls, scaled and not, beside the secants and the pieces.
    run.start([this](Archive& archive) { visit(archive); },
              is_small ? 0 : 5 * static_cast<int>(goal.rows.size()) + 120);
    run.reserve(goal.figures.empty() ? 0 : 4 * sampling_.most_bytes());
    // A field that is given as the start would lose its detail on a coarser level.
    run.move_to(std::max(run.x.level, !is_small && rounds_ == 0 ? run.first_level() : 0));
    design_.level = run.x.level;
    design_.control = run.controls().gather(design_.level, run.x.control);
  }

  /// That needs the round's own findings.
  [[nodiscard]] bool meets_tolerance() const override { return false; }

  std::variant<Stop, Iteration> iterate() override {
    sampling_.may_save = true;
    sampling_.work = sampling_.core_seconds = 0;
    sampling_.deadline = ledger_.steps() > 0 ? ledger_.seconds() + ledger_.deadline() : unlimited;
    try {
      if (const std::optional<Stop> stop = reason_to_stop()) return *stop;
      if (const std::optional<Stop> stop = step()) return *stop;
    } catch (const Sampling::Abandoned&) {
      if (run_.probes().interrupted()) return Stop::signal;
      drop_task();
      return Stop::time;
    }
    return Iteration{book(), moved_};
  }

  MethodFindings hand_over(Result& result) override {
    constexpr double clear_miss = 2;
    const bool ended_early = result.stop == Stop::signal || result.stop == Stop::observer;
    if (!ended_early && design_.misses_by(clear_miss) && !run_.missed_mesh)
      result.stop = Stop::infeasible;
    if (run_.missed_mesh) {
      run_.move_to(design_.level = run_.base());
      design_.control = run_.controls().gather(design_.level, run_.x.control);
    }
    result.levels = sampling_.levels;
    result.levels.resize(design_.level + 1);
    for (int level = 0; level <= design_.level; ++level)
      result.levels[level].nodes = ledger_.nodes(level);
    for (StepRecord& record : run_.history().rows())
      record.gradient_norm = record.gradient_error = unknown;
    run_.probes().work_per_second = tuning::saa::share_of_time * work_per_second_;
    MethodFindings known{random_ || goal_.figures.empty(), &goal(), {}, design_.variances};
    known.mixture = design_.mixture;
    known.mesh.why_no_bias = "that takes two meshes";
    if (design_.is_blocked()) return known;
    known.multipliers = design_.multipliers;
    result.objective.bias = design_.bias;
    known.mesh.trend.stalls = design_.stalls();
    known.mesh.error = std::abs(design_.stalls() ? design_.last_change() : design_.bias);
    return known;
  }

  Gap find_gap(Validation& /*validation*/) override {
    if (design_.is_blocked() || std::isnan(design_.gap)) return {};
    return design_.converged ? Gap{0, design_.gap} : Gap{design_.gap};
  }

  void follow_up(Validation& validation, Gap& gap) override {
    if (validation.tables.levels.empty()) return;
    DesignReview review(run_, goal(), design_, validation);
    gap.noise += review.gap_of_members();
    conflicts_ = review.name_conflicts(random_);
    if (validation.result().stop != Stop::infeasible) validation.doubt_constraints(goal());
    validation.tables = {};
    if (random_) validation.attempt("The design for the mean", [&] { review.compare(); });
  }

  void conclude(Result& result) override {
    if (result.stop == Stop::infeasible) {
      result.advice =
          conflicts_.empty() ? "No control within the bounds meets the constraints." : conflicts_;
    } else if (!design_.converged) {
      result.limit = Limit::steps;
      result.advice = "The steps had not settled, so a larger budget would find a better control.";
    } else if (result.limit != Limit::mesh && (!random_ || result.stop == Stop::tolerance)) {
      result.limit = random_ ? Limit::samples : Limit::mesh;
      result.advice = "The control is as good as this mesh and the tolerance allow.";
    } else if (result.limit != Limit::mesh && design_.full) {
      result.advice = "The samples limit the answer, and no more of them fit in memory.";
    }
  }

 private:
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

  /// Whose rows the design's multipliers belong to.
  [[nodiscard]] const Goal& goal() const { return random_ ? goal_ : certain_; }
  [[nodiscard]] int last_level() const { return run_.options().refinements.value_or(max_level); }
  [[nodiscard]] bool may_refine(int level) const {
    return level < last_level() && ledger_.facts(level + 1).fits();
  }

  [[nodiscard]] double work_left() const {
    return std::fmin(ledger_.budget().work - ledger_.work() - arithmetic_,
                     ledger_.timed()
                         ? tuning::saa::share_of_time * ledger_.seconds_left() * work_per_second_
                         : unlimited);
  }

  [[nodiscard]] std::optional<Stop> reason_to_stop() const {
    constexpr double beyond_doubt = 5;
    if (rounds_ == 0 || design_.level < run_.base()) return std::nullopt;
    const bool finest = !may_refine(design_.level);
    const bool fine_enough =
        run_.options().refinements ? finest : finest || design_.level >= run_.base() + 2;
    if (design_.misses_by(beyond_doubt) && design_.converged && fine_enough && rounds_ > 2)
      return Stop::infeasible;

    const double tolerance = std::max(ledger_.budget().tolerance, tuning::saa::solver_noise) *
                             std::abs(design_.objective);
    const bool mesh_serves =
        finest || (!run_.options().refinements && std::abs(design_.bias) <= tolerance);
    if (!mesh_serves || design_.is_blocked())
      return random_ || repeats_ < 2 ? std::nullopt : std::optional(Stop::stalled);
    const Stop done = design_.level < last_level() && finest ? Stop::memory : Stop::tolerance;
    if (random_ ? design_.gap <= tolerance && rounds_ > 2
                : repeats_ > 0 && std::abs(last_gain_) <= tolerance)
      return done;
    return design_.full ? std::optional(Stop::memory) : std::nullopt;
  }

  /// Rounds of full growth end with what is `left`. A budget of steps alone spreads the growth of a
  /// few rounds over all of them.
  [[nodiscard]] double next_work(const Round& round, double left) const {
    constexpr double rounds_of_full_growth = 4;
    const double growth = tuning::saa::growth;
    const bool by_steps = !ledger_.finite() && ledger_.budget().tolerance == 0;
    const double steps = by_steps ? static_cast<double>(ledger_.budget().steps.value_or(1)) : 1;
    const double usual =
        rounds_ == 0 ? tuning::saa::first_round * round.least_work(0)
                     : planned_ * std::pow(growth, std::min(rounds_of_full_growth / steps, 1.0));
    if (left == unlimited) return usual;
    const double rounds = std::round(std::log1p((growth - 1) * left / usual) / std::log(growth));
    // A single round knows its gap only from the first guess.
    if (rounds <= 1 && rounds_ == 0 && left >= (1 + growth) * round.least_work(0))
      return left / (1 + growth);
    return rounds > 1 ? left * (growth - 1) / (std::pow(growth, rounds) - 1) : left;
  }

  /// Of a round that should meet the tolerance, if errors fall with the root of the work.
  [[nodiscard]] double work_to_tolerance() const {
    const double tolerance = ledger_.budget().tolerance * std::abs(design_.objective);
    if (rounds_ < 2 || design_.is_blocked() || !(tolerance > 0 && design_.gap < unlimited))
      return unlimited;
    return planned_ * tuning::saa::work_in_hand *
           std::max(std::pow(design_.gap / tolerance, 2), 1.0);
  }

  /// Chooses the next round's level and work, or says why there is none.
  std::optional<Stop> plan(const Round& round) {
    const double left = work_left() - sampling_.work;
    Task task{.level = design_.level, .started = ledger_.seconds()};
    int& level = task.level;
    // A starved round would spoil the control that another method has handed over.
    if (rounds_ == 0 && ledger_.steps() > 0 && left < round.least_work(level) / 2)
      return ledger_.tightest();
    if (random_) {
      task.work = next_work(round, left);
      task.is_last = task.work == left;
      const int base = run_.base();
      if (rounds_ > 0 && left < planned_ && (level >= base || left <= 0)) return ledger_.tightest();
      if (const double enough = work_to_tolerance(); enough < task.work) {
        while (level < run_.asked_level() && may_refine(level) &&
               (level < base || round.least_work(level + 1) <= task.work))
          ++level;
        task.work = std::min(std::max(enough, round.least_work(level)), left);
        task.is_last = task.work == left;
      }
      if (task.is_last || ledger_.steps_left() <= 1 || design_.full) level = std::max(level, base);
      task.most_work = std::max(task.work, tuning::saa::spare_share * left);
      const bool wanted = run_.options().refinements || level < base + 2 ||
                          !(2 * std::abs(design_.bias) < design_.sampling_error);
      const int most =
          run_.options().refinements ? max_level : std::max(level + (wanted ? 1 : 0), base);
      while (level < most && may_refine(level) && round.least_work(level + 1) <= task.work) ++level;
    } else {
      const bool finer =
          rounds_ > 0 && may_refine(level) && 2 * round.least_work(level + 1) <= left;
      if (finer) ++level;
      if (!finer && rounds_ > 0 &&
          (left < round.least_work(level) || (design_.converged && may_refine(level))))
        return ledger_.tightest();
      task.is_last = !may_refine(level) || 4 * round.least_work(level + 1) > left;
      task.work = task.most_work = task.is_last ? left : left / 2;
    }
    if (ledger_.steps() == 0 && ledger_.budget().work < round.least_work(0) / 2) return Stop::work;
    task_ = task;
    return std::nullopt;
  }

  std::optional<Stop> step() {
    Round round(run_, goal(), sampling_, journal_, random_, Purpose::descent);
    const bool resumes = task_.level >= 0 && task_.level <= last_level() &&
                         task_.work <= ledger_.budget().work - ledger_.work();
    if (!resumes) {
      drop_task();
      if (const std::optional<Stop> stop = plan(round)) return stop;
    }
    const int level = task_.level;
    const Allowance allowance{
        task_.work, task_.most_work,
        ledger_.seconds() + (task_.is_last ? 0.97 : 0.5) * ledger_.seconds_left(),
        work_per_second_};
    run_.estimator().make_room(level);
    Design found = round.improve(design_, level, allowance);
    last_gain_ = design_.objective - found.objective;
    repeats_ = rounds_ > 0 && level == design_.level ? repeats_ + 1 : 0;
    if (!random_ && level > design_.level) found.note_change(level, {-last_gain_}, found.objective);
    const AnyControls whole = run_.controls().whole();
    moved_ = whole.norm(level, dense::plus(found.control, -1,
                                           whole.transfer(design_.control, design_.level, level)));
    design_ = std::move(found);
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
  Estimate book() {
    const Range part = run_.controls().part(design_.level);
    run_.x.level = design_.level;
    run_.x.control = dense::copy_of({design_.control.data() + part.begin, part.size()});
    Estimate estimate{.objective = design_.objective,
                      .gradient = run_.controls().zero(design_.level),
                      .levels = {{.level = design_.level,
                                  .samples = 1,
                                  .objective = {design_.objective,
                                                design_.sampling_error * design_.sampling_error},
                                  .seconds_per_sample = sampling_.core_seconds}},
                      .work = sampling_.work};
    ledger_.book_learning(estimate);
    ledger_.read_clock();
    if (ledger_.timed() && last_work_ > 0)
      work_per_second_ = last_work_ / (ledger_.seconds() - task_.started);
    drop_task();
    ++rounds_;
    return estimate;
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
    std::vector<double> stored = own;
    archive("rounds.goal", stored);
    const bool is_older = archive.lacks("rounds.count");
    if (is_older) stored.resize(own.size());  // The prices followed, which the run now compares.
    require(stored == own, "it belongs to a problem with other prices or limits");
    archive("rounds.design", design_);
    archive("rounds.random", random_);
    archive("rounds.work_per_second", work_per_second_);
    archive("rounds.planned", planned_);
    archive("rounds.arithmetic", arithmetic_);
    archive("rounds.last_gain", last_gain_);
    archive("rounds.repeats", repeats_);
    visit_column(archive, "rounds.samples", sampling_.levels, &LevelSummary::samples);

    double stored_at_moments = 0;
    if (is_older) {
      // Format 2 had no limits within periods, and other states near wells. Its tables are of no
      // use.
      archive.ignore_the_rest();
      rounds_ = ledger_.steps();
    } else {
      archive("rounds.count", rounds_);
      archive("rounds.task", task_);
      archive("rounds.journal", journal_);
      archive("rounds.at_moments", stored_at_moments = at_moments);
    }
    if (stored_at_moments == at_moments) return;
    design_ = {.level = design_.level,
               .control = design_.control,
               .objective = design_.objective,
               .variances = design_.variances};
    repeats_ = 0;
  }

  Run& run_;
  Ledger& ledger_;
  const Goal& goal_;
  Goal certain_;
  Sampling sampling_;
  bool random_;
  Design design_;
  double work_per_second_ = unlimited;
  Index rounds_ = 0;
  std::string conflicts_;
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
