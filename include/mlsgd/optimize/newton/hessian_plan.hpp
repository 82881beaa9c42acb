#pragma once

#include <mlsgd/optimize/newton/batch_plan.hpp>
#include <mlsgd/optimize/newton/lanczos.hpp>
#include <mlsgd/optimize/newton/quadratic.hpp>
#include <mlsgd/optimize/run.hpp>

namespace mlsgd::detail {

/// Decides when curvature is worth its work: on which subsample, how many directions, and when
/// anew.
class HessianPlan {
 public:
  /// It refers to its arguments.
  HessianPlan(Run& run, const Horizon& horizon, const BatchPlan& plan)
      : hessian(run.controls(), run.metric),
        lanczos(run.probes(), hessian),
        run_(run),
        horizon_(horizon),
        plan_(plan) {}

  Hessian hessian;
  Lanczos lanczos;

  /// From the first samples: the coarsest level that feels the control, and how much they differ.
  void calibrate(const LevelEstimate& seen) {
    first_level_ = seen.level;
    spread_of_weights_ = std::sqrt(1 + seen.weight.variance);
    const double variance = known_or(seen.variance / seen.squared_mean, 1);
    samples_needed_ =
        std::clamp(tuning::samples_for_variance * variance, 0.3, 12.0) * spread_of_weights_;
  }

  [[nodiscard]] double samples_needed() const { return samples_needed_; }

  /// The finest level that pays for enough samples, and as many as it pays for.
  [[nodiscard]] Subsample planned_subsample() const {
    constexpr double fewest_moves = 5;
    const auto model_share = [&](int level) {
      return usual_moves(level) * horizon_.share(level, false);
    };
    int level = first_level_;
    const int finest = run_.options().refinements.value_or(std::max(run_.x.level, run_.base() + 1));
    while (level < finest && plan_.can_reach(run_.progress(), level + 1) && quick(level + 1) &&
           samples_needed_ * model_share(level + 1) <= tuning::hessian_share)
      ++level;
    const double samples = std::min(tuning::hessian_share / model_share(level),
                                    tuning::plenty_of_samples * spread_of_weights_);
    // Where even that is too few, fewer directions are measured on more samples.
    const double least = std::min(
        samples_needed_, tuning::hessian_share / fewest_moves / horizon_.share(level, false));
    return {level, static_cast<Index>(std::max({samples, least, 1.0}))};
  }

  /// Whether the model cannot grow, however much that is needed.
  [[nodiscard]] bool exhausted() const {
    return !lanczos.has_room(run_.x.level) ||
           lanczos.work() > tuning::most_for_a_signal * horizon_.work();
  }

  /// Asks for more directions, for the sake of `move`.
  void ask(const Vector& move, bool urgent) {
    if (moves_due_ > 0 ||
        lanczos.work() >
            (urgent ? tuning::most_for_a_signal : tuning::most_without_signal) * horizon_.work())
      return;
    lanczos.aim_at(move, run_.x.level);
    moves_due_ = std::max<Index>(2, urgent ? hessian.rank() / 4 : 0);
  }

  /// Asks for the directions that the subsample was planned for.
  void ask_for_all() {
    if (hessian.empty() || lanczos.work() > tuning::hessian_share * horizon_.work()) return;
    const auto planned = static_cast<Index>(usual_moves(hessian.level()));
    moves_due_ = std::max(moves_due_, planned - hessian.rank());
  }

  /// A loss that is not quadratic gets a new model after each long step, where that is cheap.
  void note_long_step() {
    is_check_due_ = is_check_due_ || (lanczos.nonlinear() && cheap(lanczos.subsample()));
  }

  /// The iterate has moved far, so the curvature may have changed.
  void check_again() { is_check_due_ = true; }
  /// It is known to have.
  void outdate() { outdated_ = true; }

  /// Does what is due. Returns false if a signal came first; a later call goes on from there.
  bool learn(bool random) {
    const Subsample planned = random ? planned_subsample() : exact_subsample();
    if (const std::optional<Subsample> subsample = new_subsample(planned)) rebuild(*subsample);
    constexpr double most_price = 0.3;
    for (; moves_due_ > 0 && lanczos.can_extend(run_.x.level); --moves_due_) {
      if (run_.probes().interrupted()) return false;
      if (lanczos.price() > most_price) break;
      lanczos.extend(run_.x.level);
      run_.reserve(lanczos.bytes());
    }
    moves_due_ = 0;
    return true;
  }

  void visit(Archive& archive) {
    archive("hessian", hessian);
    archive("explorer", lanczos);
    archive("first_level", first_level_);
    archive("samples_needed", samples_needed_);
    archive("spread_of_weights", spread_of_weights_);
    archive("moves_due", moves_due_);
    archive("doubted", is_check_due_);
    // Format 2 also counted for rules that are gone.
    archive.lacks("outdated") ? archive.ignore_the_rest() : archive("outdated", outdated_);
  }

 private:
  [[nodiscard]] double usual_moves(int level) const {
    constexpr double for_the_scale = 6;
    if (counted_on_ != first_level_)
      entries_ = static_cast<double>(Lanczos::movable_entries(run_.controls(), first_level_));
    counted_on_ = first_level_;
    const double growth = are_parameters(run_.controls()) ? 1 : std::exp2(level - first_level_);
    return std::min(tuning::usual_rank, entries_ * growth + for_the_scale);
  }

  /// Whether the algebra on a level stays in the cache, or is small beside a batch.
  [[nodiscard]] bool quick(int level) const {
    constexpr double in_cache = 8192;
    constexpr double work_for_an_entry = 2e5;
    return are_parameters(run_.controls()) ||
           static_cast<double>(run_.controls().size(level)) <=
               std::max(in_cache, horizon_.work() / work_for_an_entry);
  }

  [[nodiscard]] Subsample exact_subsample() const {
    int level = run_.x.level;
    while (level > 0 && !quick(level)) --level;
    return {level, 1};
  }

  [[nodiscard]] double model_work(Subsample subsample) const {
    return static_cast<double>((hessian.rank() + 2) * subsample.samples) *
           run_.ledger().sample_work(subsample.level, false);
  }

  /// Whether a new model costs no more than two batches.
  [[nodiscard]] bool cheap(Subsample subsample) const {
    return model_work(subsample) < 2 * horizon_.work() / tuning::steps;
  }

  std::optional<Subsample> new_subsample(Subsample planned) {
    constexpr double most_share = 0.4;
    planned.level = std::min(planned.level, run_.x.level);
    // A subsample that showed nothing is tried again on the finest level so far.
    if (hessian.empty())
      return Subsample{lanczos.work() > 0 ? run_.x.level : planned.level, planned.samples};
    const Subsample old = lanczos.subsample();
    const auto affordable = [&](Subsample subsample) {
      const double moves = static_cast<double>((hessian.rank() + 4) * subsample.samples);
      return lanczos.work() + model_work(subsample) <= most_share * horizon_.work() &&
             moves * run_.probes().price(subsample.level, false) <= most_share;
    };
    // The budget or the mesh has grown since.
    if (model_work(planned) >= 2 * model_work(old) &&
        (planned.level > old.level || planned.samples >= 8 * old.samples) && affordable(planned))
      return planned;
    if (std::exchange(outdated_, false) && affordable(old)) return old;
    if (std::exchange(is_check_due_, false) && affordable(old) &&
        ((lanczos.nonlinear() && cheap(old)) || lanczos.curvature_changed(run_.x)))
      return old;
    return {};
  }

  void rebuild(Subsample subsample) {
    constexpr Index first_moves = 3;
    constexpr int most_failures = 3;
    const Index rank = hessian.rank();
    for (int failures = 1; !lanczos.start(run_.x, subsample); ++failures) {
      if (!hessian.empty()) return;
      require<ComputationFailed>(failures < most_failures, "the curvature cannot be measured: {}",
                                 run_.probes().last_failure());
    }
    run_.reserve(lanczos.bytes());
    lanczos.note_completion(run_.x.level);
    moves_due_ = std::max(rank - 1, first_moves);
    is_check_due_ = false;
  }

  Run& run_;
  const Horizon& horizon_;
  const BatchPlan& plan_;
  int first_level_ = 0;
  double samples_needed_ = 1;
  double spread_of_weights_ = 1;  ///< The root of E w², for a risk measure's weight.
  Index moves_due_ = 0;
  bool is_check_due_ = false, outdated_ = false;
  mutable int counted_on_ = -1;
  mutable double entries_ = 0;  ///< That the bounds let move, on that level.
};

}  // namespace mlsgd::detail
