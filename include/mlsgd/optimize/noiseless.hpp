#pragma once

#include <mlsgd/optimize/schedule.hpp>

namespace mlsgd {

/// For a problem without randomness: one solve a step, on one level after the other. It moves on
/// when a level is solved as far as its bias makes worthwhile, and ends when the last one stalls.
class Noiseless {
 public:
  Next next(const Progress& progress) {
    const Ledger& ledger = progress.ledger;
    if (progress.last == nullptr) return within_budget(ledger, opening(0));
    const StepRecord& last = *progress.last;
    const bool better = last.gradient_norm < 0.5 * least_gradient_ ||
                        last.objective < least_objective_ - 1e-6 * std::abs(least_objective_);
    idle_steps_ = better ? 0 : idle_steps_ + 1;
    if (better) {
      least_gradient_ = std::min(least_gradient_, last.gradient_norm);
      least_objective_ = std::min(least_objective_, last.objective);
    }
    const bool stalled =
        idle_steps_ >= patience || last.gradient_norm <= 1e-9 * ledger.first_gradient_norm();
    const double enough =
        std::max(detail::known_or(0.01 * progress.errors.mesh, 1e-3 * ledger.first_gradient_norm()),
                 0.5 * ledger.tolerance());
    const int finer = progress.level + 1;
    const bool affordable =
        progress.allows(finer) &&
        (!ledger.finite() || 8 * ledger.price(opening(finer)) + ledger.setup_price(finer) <= 1);
    // Without any end in sight, only the user's finest level or a tolerance is worth refining for.
    const bool bounded =
        ledger.finite() || progress.refinements || ledger.budget().tolerance > 0 || finer <= 3;
    const bool pressed = affordable && ledger.progress() > 1 - std::exp2(-0.5 * finer);
    if (affordable && bounded && (stalled || pressed || last.gradient_norm <= enough)) {
      *this = {};
      return opening(finer);
    }
    if (!stalled) return within_budget(ledger, {.counts = {1}, .coarsest = progress.level});
    if (!bounded || finer > progress.refinements.value_or(max_level)) return Stop::tolerance;
    return progress.allows(finer) ? ledger.tightest() : Stop::memory;
  }

  void visit(Archive& archive) {
    archive("least_gradient", least_gradient_);
    archive("least_objective", least_objective_);
    archive("idle_steps", idle_steps_);
  }

 private:
  static constexpr int patience = 6;

  /// A level's first batch measures its bias, and confirms that two samples agree.
  static Batch opening(int level) { return {.counts = std::vector<Index>(level + 1, 2)}; }

  static Next within_budget(const Ledger& ledger, const Batch& batch) {
    // The line search needs a solve too.
    if (ledger.finite() && 1.5 * ledger.price(batch) > 1)
      return ledger.steps() == 0 ? Stop::work : ledger.tightest();
    return batch;
  }

  double least_gradient_ = unlimited;
  double least_objective_ = std::numeric_limits<double>::max();
  int idle_steps_ = 0;
};

}  // namespace mlsgd
