#pragma once

#include <mlsgd/optimize/schedule.hpp>

namespace mlsgd {

/// The departures from the printed Algorithm 3 (docs/method.md). Each can be turned off to see why
/// it is there. Two more are in AdaptiveStep, and one in Statistics::variance.
struct Repairs {
  bool two_samples = true;       ///< At least two samples on a level, in whole SIMD batches.
  bool steady_bias = true;       ///< α stays within [1, 2], and the means lose their noise.
  bool use_whole_budget = true;  ///< A batch or a level that does not fit is made to, or left out.
  bool projected_gradient = true;  ///< The target follows the projected gradient.
  bool keep_steps = true;          ///< No batch takes so much that too few steps are left.
};

struct BudgetedOptions {
  std::vector<Index> first = detail::paper_batch(2);  ///< The first step's samples on each level.
  double reduction = 0.9;       ///< η: the next error target over the last gradient.
  double variance_share = 0.5;  ///< θ: the sampling error's share of that target.
  Repairs repairs{};
};

/// The schedule of the paper's BMLSGD: each batch is the cheapest whose error is a share of the
/// last gradient, and a level is added when the bias exceeds its share.
class Budgeted {
 public:
  explicit Budgeted(BudgetedOptions options = {}) : options_(std::move(options)) {
    detail::check_counts(options_.first);
    detail::require(!options_.first.empty(), "bmlsgd: the first batch needs a level");
    detail::require(options_.reduction > 0 && options_.reduction <= 1,
                    "bmlsgd: reduction must lie in (0, 1], got {}", options_.reduction);
    detail::require(options_.variance_share > 0 && options_.variance_share < 1,
                    "bmlsgd: variance_share must lie in (0, 1), got {}", options_.variance_share);
  }

  [[nodiscard]] Next next(const Progress& progress) const {
    if (progress.last == nullptr) return first_batch(progress);
    const Ledger& ledger = progress.ledger;
    const Repairs& repairs = options_.repairs;
    const double theta = options_.variance_share;
    const double epsilon =
        options_.reduction *
        (repairs.projected_gradient ? progress.last->gradient_norm : progress.plain_gradient_norm);
    const double allowed = allowance(ledger);

    int finest = progress.level;
    detail::Allocation levels = allocation(ledger, finest);
    const double reachable =
        repairs.keep_steps ? levels.error(levels.for_price(allowed)) / theta : 0;
    const double bias = repairs.steady_bias ? ledger.statistics().squared_bias()
                                            : ledger.statistics().printed_squared_bias();
    if (!(bias < (1 - theta) * std::max(epsilon * epsilon, reachable)) &&
        finest < progress.refinements.value_or(max_level)) {
      if (can_add_level(progress, allowed)) {
        levels = allocation(ledger, ++finest);
      } else if (!repairs.use_whole_budget) {
        return progress.allows(finest + 1) ? ledger.tightest() : Stop::memory;
      }
    }

    Batch batch{.counts = levels.for_error(theta * epsilon * epsilon)};
    if (repairs.keep_steps && levels.price(batch.counts) > allowed)
      batch.counts = levels.for_price(allowed);
    if (!ledger.finite()) return batch;
    // The last batch takes all that is left, since a small one would leave its noise in the result.
    if (repairs.use_whole_budget && ledger.price(batch) > 0.5) batch.counts = levels.for_price(1);
    if (ledger.price(batch) > 1 || ledger.progress() > 1 - 0.5 / least_steps)
      return ledger.tightest();
    return batch;
  }

 private:
  static constexpr double least_steps = 80;
  /// Where only steps or a tolerance are given: a batch's most work, over the first batch's.
  static constexpr double most_growth = 256;

  [[nodiscard]] Next first_batch(const Progress& progress) const {
    Batch batch{.counts = options_.first};
    const Ledger& ledger = progress.ledger;
    while (batch.finest() > 0 &&
           (!progress.allows(batch.finest()) || (ledger.finite() && ledger.price(batch) > 0.25))) {
      batch.counts.pop_back();
    }
    for (Index& count : batch.counts)
      count = std::max<Index>(count, options_.repairs.two_samples ? 2 : 1);
    if (ledger.finite() && ledger.price(batch) > 1) return Stop::work;
    return batch;
  }

  /// The most that one batch may cost.
  [[nodiscard]] double allowance(const Ledger& ledger) const {
    if (!options_.repairs.keep_steps) return ledger.finite() ? 1 : unlimited;
    if (ledger.finite()) {
      return 1 / std::clamp(least_steps * (1 - ledger.progress()), 1.0,
                            std::max(ledger.steps_left(), 1.0));
    }
    const double usual = most_growth * ledger.price({.counts = options_.first});
    return ledger.budget().tolerance > 0 ? std::max(usual, ledger.work() / least_steps) : usual;
  }

  [[nodiscard]] bool can_add_level(const Progress& progress, double allowed) const {
    const int finer = progress.level + 1;
    if (!progress.allows(finer)) return false;
    const Ledger& ledger = progress.ledger;
    // A level that comes too late has no steps left to be of use.
    const bool in_time =
        !options_.repairs.keep_steps || !ledger.finite() || ledger.progress() < 0.7;
    return in_time && ledger.setup_price(finer) < 0.1 &&
           allocation(ledger, finer).least_price() <= allowed / 2;
  }

  [[nodiscard]] detail::Allocation allocation(const Ledger& ledger, int finest) const {
    const bool repaired = options_.repairs.two_samples;
    detail::Allocation levels;
    for (int level = 0; level <= finest; ++level) {
      const bool sampled =
          level <= ledger.statistics().finest() && ledger.statistics().levels()[level].samples > 0;
      detail::require<ComputationFailed>(
          repaired || !sampled || ledger.statistics().levels()[level].last_samples > 1,
          "bmlsgd: level {} had one sample, so its variance is 0/0", level);
      // Empty lanes take time, but no work.
      const Index grain = repaired && ledger.timed() ? ledger.facts(level).grain : 1;
      levels.add_level(ledger.statistics().variance(level), ledger.price(level, level > 0),
                       repaired ? std::max<Index>(grain, 2) : 1, grain);
    }
    return levels;
  }

  BudgetedOptions options_;
};

}  // namespace mlsgd
