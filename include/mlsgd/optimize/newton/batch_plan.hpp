#pragma once

#include <mlsgd/optimize/blend_plan.hpp>
#include <mlsgd/optimize/newton/horizon.hpp>
#include <mlsgd/optimize/newton/split_batch.hpp>
#include <mlsgd/optimize/tuning.hpp>

namespace mlsgd::detail {

/// Plans equal batches. Levels are chosen, and samples shared among them, by what their noise and
/// bias cost in units of J: a gradient's error matters where the objective is flat.
class BatchPlan {
 public:
  /// It refers to both.
  BatchPlan(const Ledger& ledger, const Horizon& horizon) : ledger_(ledger), horizon_(horizon) {}

  /// The share of the run that the smallest batch up to this level takes.
  [[nodiscard]] double least_share(int finest) const {
    return 2 * allocation(finest).least_price() / horizon_.price();
  }

  [[nodiscard]] bool can_reach(const Progress& progress, int level, double leeway = 1) const {
    constexpr double most_setup = 0.05;
    return progress.allows(level) && ledger_.setup_price(level) <= leeway * most_setup &&
           least_share(level) <= leeway * tuning::least_batch_of_level;
  }

  /// The next batch, if the budget holds another beside the check of the last step, and the
  /// share of the run that is `kept_back`.
  [[nodiscard]] std::optional<Batch> next(int finest, double kept_back) const {
    constexpr double least_worth = 0.2;  // Of a whole batch.
    const Allocation halves = allocation(finest);
    const double steady = std::min(2 * least_samples_ * ledger_.price(coarsest_, false),
                                   horizon_.price() / tuning::least_steps);
    // Twice the least batch, or the finest level would leave the coarse ones nothing.
    double allowed =
        std::max({ramp_ * horizon_.price() / planned_steps(), steady, 4 * halves.least_price()});
    if (ledger_.finite()) {
      const double left = 1 - check_price() - kept_back * horizon_.price();
      if (left < least_worth * std::min(allowed, 1.0) && ledger_.steps() > 0) return {};
      allowed = std::min(std::max(allowed, left / ledger_.steps_left()), left);
    }
    Batch batch{.counts = halves.for_price(allowed / 2), .coarsest = coarsest_};
    for (Index& count : batch.counts) count = std::min(2 * count, max_batch);
    const Statistics& statistics = ledger_.statistics();
    batch.blends = plan_blends(statistics, finest, coarsest_);
    for (int level = coarsest_; level <= finest; ++level)
      batch.points_used.push_back(level <= statistics.finest() ? statistics.levels()[level].samples
                                                               : 0);
    if (ledger_.finite() && ledger_.price(batch) > 1) return {};
    return batch;
  }

  /// Fresh samples, of which four estimates check the last step and the smoothing.
  [[nodiscard]] Batch check(int finest, bool neutral) const {
    const double price = ledger_.finite() ? std::min(check_price(), 0.9) : check_price();
    // The curvature shows below the mesh too.
    while (finest > coarsest_ && finest <= ledger_.base() &&
           allocation(finest).least_price() > price / 4)
      --finest;
    return {.step = -1,
            .counts = allocation(finest).for_price(price / 4),
            .coarsest = coarsest_,
            .neutral = neutral};
  }

  /// Batches start small, and grow once noise outweighs the distance still to go.
  void grow() { ramp_ = std::min(2 * ramp_, 1.0); }

  /// Steps on batches of fewer than `samples` would be thrown about by single ones.
  void start_on(int level, double samples) {
    coarsest_ = level;
    least_samples_ = samples;
  }

  [[nodiscard]] int coarsest() const { return coarsest_; }
  /// The levels below it are not only too dear for their use, but unlike the finer ones.
  [[nodiscard]] int first_alike() const { return first_alike_; }

  /// What finer levels could still gain, if their terms fall no faster than by half.
  [[nodiscard]] double largest_bias() const {
    return bias_weight_ > 0 ? std::max(bias_cost_, bias_noise_) : unlimited;
  }

  /// `noise` is what sampling will cost the whole run.
  [[nodiscard]] bool wants_level(const Progress& progress, double noise) const {
    const int finer = progress.level + 1;
    if (!can_reach(progress, finer) || ledger_.progress() > tuning::last_new_level) return false;
    const int base = ledger_.base();
    if (progress.level <= std::max(coarsest_, base) && watched_ == 0) return true;
    const double batches = least_share(finer) * tuning::steps;
    // The answer is judged on the user's finest level, and two levels cannot tell what it adds.
    if (progress.refinements && (batches < tuning::trifling_level || progress.level < base + 2))
      return true;
    if (watched_ < tuning::batches_to_see_bias) return false;
    if (horizon_.open_ended()) return progress.errors.mesh > ledger_.tolerance() / 2;
    if (bias_weight_ == 0) return progress.errors.mesh > progress.errors.samples;
    // The next term is a quarter of this one at most. A level that takes a larger part of each
    // batch, or slows each step, needs a stronger reason.
    const double slowing = ledger_.nodes(finer) / ledger_.nodes(progress.level) * tuning::steps *
                           ledger_.fixed_seconds() / ledger_.budget().seconds;
    const double cost = bias_cost_ - bias_noise_;
    return cost / 4 > noise * (1 + tuning::steps * (batches + slowing)) && cost > 2 * bias_noise_;
  }

  /// Takes in a batch's noise on each level. `noise_cost(v, level)` is what an error v of the
  /// gradient costs. Returns the cost of all the noise.
  template <std::invocable<const Vector&, int> NoiseCost>
  double observe(const Estimate& estimate, const SplitBatch& halves, bool settled,
                 const NoiseCost& noise_cost) {
    const double memory = settled ? 0.9 : 0.7;  // The noise changes with the iterate.
    const int finest = estimate.levels.back().level;
    if (std::exchange(watched_level_, finest) != finest) {
      bias_weight_ = 0;
      watched_ = 0;
    }
    watched_ += finest > std::max(coarsest_, ledger_.base()) ? 1 : 0;
    if (halves.level_noise.empty()) return noise_cost(halves.noise, finest);
    variances_.resize(finest + 1);
    double sum = 0;
    double last = 0;
    for (std::size_t i = 0; i < estimate.levels.size(); ++i) {
      const LevelEstimate& seen = estimate.levels[i];
      sum += last = noise_cost(halves.level_noise[i], seen.level);
      variances_[seen.level].add(last * static_cast<double>(seen.samples), 1, memory);
    }
    if (finest > std::max(coarsest_, ledger_.base())) {
      const auto samples = static_cast<double>(estimate.levels.back().samples);
      if (bias_weight_ == 0) bias_ = halves.finest_term;
      bias_weight_ = memory * bias_weight_ + samples;
      const double share = samples / bias_weight_;
      dense::combine(bias_, 1 - share, bias_, share, halves.finest_term);
      bias_noise_ = std::pow(1 - share, 2) * bias_noise_ + share * share * last;
      bias_cost_ = noise_cost(bias_, finest);
    }
    drop_useless_level(finest);
    return sum;
  }

  void visit(Archive& archive) {
    archive("coarsest", coarsest_);
    require(coarsest_ >= 0 && coarsest_ <= max_level, "it is damaged: its level is {}", coarsest_);
    if (!archive.lacks("first_alike")) archive("first_alike", first_alike_);
    archive("least_samples", least_samples_);
    archive("ramp", ramp_);
    archive("variance", variances_);
    archive("watched", watched_);
    archive("watched_level", watched_level_);
    archive("bias_weight", bias_weight_);
    archive("bias_noise", bias_noise_);
    archive("bias_cost", bias_cost_);
    archive.control("bias", bias_);
  }

 private:
  /// Of halves of a batch.
  [[nodiscard]] Allocation allocation(int finest) const {
    constexpr double usual_decay = 4;  // Of a difference's variance with each refinement.
    Allocation levels;
    double variance = usual_decay;
    for (int level = coarsest_; level <= finest; ++level) {
      const double seen = level < std::ssize(variances_) ? variances_[level].value()
                          : variances_.empty()           ? ledger_.statistics().variance(level)
                                                         : unknown;
      variance = seen > 0 || (seen == 0 && level > coarsest_) ? seen : variance / usual_decay;
      const Index grain = ledger_.grain(level);
      levels.add_level(variance, ledger_.price(level, level > coarsest_), grain, grain);
    }
    return levels;
  }

  [[nodiscard]] double check_price() const { return horizon_.price() / tuning::steps; }

  [[nodiscard]] double planned_steps() const {
    // Where a step's algebra and messages take long, fewer steps keep the cores on samples.
    constexpr double fixed_share = 0.04;
    const double quick =
        known_or(fixed_share * ledger_.budget().seconds / ledger_.fixed_seconds(), tuning::steps);
    return std::min(std::clamp(quick, tuning::steps / 2, tuning::steps),
                    static_cast<double>(ledger_.budget().steps.value_or(max_batch)));
  }

  /// A coarsest level that hardly resembles the next only adds noise.
  void drop_useless_level(int finest) {
    const int next = coarsest_ + 1;
    // One pair stays where the mesh's bias must still be watched.
    if (next + (horizon_.open_ended() ? 1 : 0) > finest ||
        variances_[next].weight() < tuning::batches_to_drop)
      return;
    const double plain = variances_[coarsest_].value();
    const double paired = variances_[next].value();
    const double alone = std::sqrt(std::max(plain, paired) * ledger_.price(next, false));
    if (!(tuning::gain_by_dropping * alone < std::sqrt(plain * ledger_.price(coarsest_, false)) +
                                                 std::sqrt(paired * ledger_.price(next, true))))
      return;
    coarsest_ = next;
    if (paired > plain / 2) first_alike_ = next;
    variances_[next].add(std::max(plain, paired), 1, 0);
  }

  const Ledger& ledger_;
  const Horizon& horizon_;
  int coarsest_ = 0, first_alike_ = 0;
  double least_samples_ = 2;
  double ramp_ = tuning::first_batch;
  std::vector<FadingMean> variances_;  ///< The cost of one sample's noise.
  int watched_ = 0;                    ///< Batches in which the finest level had a partner.
  int watched_level_ = 0;
  Vector bias_;  ///< The mean of the finest level's term.
  double bias_weight_ = 0;
  double bias_noise_ = 0;
  double bias_cost_ = 0;
};

}  // namespace mlsgd::detail
