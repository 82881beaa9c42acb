#pragma once

#include <bit>
#include <mlsgd/estimate/figures/control_terms.hpp>
#include <mlsgd/optimize/sampling.hpp>

namespace mlsgd::detail {

/// Watches the constraints and the sparsity while a method minimises without them. An optimum of
/// that relaxation which meets them is one of the whole problem. Its samples shape nothing, so a
/// limit that stays idle changes no bit of the control.
class IdleLimits {
 public:
  /// By then the iterate has gone most of its way, and may have entered the limits.
  static constexpr Index first_steps = 8;

  /// It refers to both.
  IdleLimits(Run& run, const Goal& goal, bool random) : run_(run), goal_(goal), random_(random) {}

  /// An equation always binds. So, it is assumed, does a sum that leaves the first guess no room.
  [[nodiscard]] bool may_be_idle() const {
    const int level = run_.first_level();
    const ControlTerms terms(run_.controls(), goal_.options, level);
    const Vector z =
        run_.controls().gather(level, first_guess(run_.controls(), run_.options(), level));
    return std::none_of(goal_.rows.begin() + 1, goal_.rows.end(), [&](const Row& row) {
      return row.equation || (row.of_control && !(excess_of_sum(row, terms, z) < 0));
    });
  }

  /// After a step. Only some steps are checked, and the first need only not stray further.
  bool may_stay_idle() {
    constexpr double early = 0.1;  // Of the budget.
    const Index steps = run_.ledger().steps();
    if (steps == 0) return true;
    if (steps >= first_steps)
      return (steps > first_steps && steps % (2 * first_steps) != 0) || hold();
    if (run_.ledger().progress() > early) return hold();
    if (!std::has_single_bit(static_cast<std::size_t>(steps))) return true;
    const std::vector<Figure> before = excesses(run_.first_guess(), 0),
                              now = excesses(run_.x.control, 0);
    for (std::size_t k = 0; k < now.size(); ++k) {
      if (now[k].value - clearly * now[k].standard_error > std::max(before[k].value, 0.0))
        return false;
    }
    return is_sparsity_negligible();
  }

  /// At the iterate. Samples are added while they leave that in doubt.
  bool hold() {
    constexpr double first_share = 0.0025, last_share = 0.04;
    if (!is_sparsity_negligible()) return false;
    for (double share = first_share;; share *= 4) {
      bool is_clear = true, is_met = true;
      for (const auto& [excess, error] : excesses(run_.x.control, share * run_.ledger().work())) {
        if (excess > clearly * error) return false;
        is_clear = is_clear && excess + clearly * error <= 0;
        is_met = is_met && excess <= 0;
      }
      if (is_clear || share >= last_share) return is_met;
    }
  }

 private:
  static constexpr double clearly = 4;  ///< Standard errors, which few samples know poorly.

  [[nodiscard]] bool is_sparsity_negligible() const {
    constexpr double share = 1e-5;  // Of J.
    const ControlTerms terms(run_.controls(), goal_.options, run_.x.level);
    return terms.sparsity_cost(run_.controls().gather(run_.x.level, run_.x.control)) <=
           share * std::abs(run_.history().last()->objective);
  }

  /// Of each limit, for a control on the iterate's level.
  std::vector<Figure> excesses(const Vector& control, double work) {
    const Vector z = run_.controls().gather(run_.x.level, control);
    const ControlTerms terms(run_.controls(), goal_.options, run_.x.level);
    const FigureTables tables = tabulate(z, work);
    std::vector<Figure> all;
    for (const Row& row : std::span(goal_.rows).subspan(1)) {
      if (row.of_control) {
        all.push_back({excess_of_sum(row, terms, z), 0});
      } else {
        const Telescoped seen = row.measured(tables);
        all.push_back({seen.value, seen.error()});
      }
    }
    return all;
  }

  static double excess_of_sum(const Row& row, const ControlTerms& terms, const Vector& z) {
    const Row::Term& term = row.terms[0];
    return term.sign * (dense::dot(terms.sum(row.constraint, term.entry), z) - term.limit);
  }

  FigureTables tabulate(const Vector& z, double work) {
    constexpr Index least_samples = 8, apart_from_other_probes = -1000;
    if (goal_.figures.back() == 0) return {};
    Sampling sampling(run_);
    const int level = run_.x.level;
    const SamplePlan plan =
        random_
            ? sampling.table_planner({}, std::ssize(goal_.figures), least_samples).plan(level, work)
            : SamplePlan{level, {1}};
    FigureTables tables = sampling.tabulate(
        level, z, Sampling::batch_of(plan, Purpose::probing, apart_from_other_probes),
        goal_.figures);
    run_.purse().book_check(sampling.work);
    return tables;
  }

  Run& run_;
  const Goal& goal_;
  bool random_;
};

}  // namespace mlsgd::detail
