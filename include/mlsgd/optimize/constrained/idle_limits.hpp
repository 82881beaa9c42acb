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
  /// It refers to both.
  IdleLimits(Run& run, const Goal& goal, bool random) : run_(run), goal_(goal), random_(random) {}

  /// At the first guess. It must be asked first.
  bool hold_at_start() {
    const int level = run_.first_level();
    for (const Figure& excess :
         excesses({level, first_guess(run_.controls(), run_.options(), level)}, 0)) {
      if (!(excess.value < 0)) return false;
      room_.push_back(-excess.value);
    }
    return true;
  }

  /// Often at first, where the steps go far.
  [[nodiscard]] bool are_due() const {
    constexpr Index period = 16;
    const Index steps = run_.ledger().steps();
    return steps > 0 &&
           (std::has_single_bit(static_cast<std::size_t>(steps)) || steps % period == 0);
  }

  /// At the iterate. Until the last, a limit must keep some of its first room too.
  bool hold(bool is_last) {
    constexpr double kept_room = 0.05, errors = 2, share_of_work = 0.005;
    const double work = share_of_work * run_.ledger().work();
    const std::vector<Figure> found = excesses(run_.x, work);
    for (std::size_t k = 0; k < found.size(); ++k) {
      const double margin = is_last ? 0 : kept_room * room_[k] + errors * found[k].standard_error;
      if (!(found[k].value + margin <= 0)) return false;
    }
    const StepRecord* const last = run_.history().last();
    return goal_.options.sparsity == 0 || last == nullptr ||
           sparsity_cost() <= negligible_share * std::abs(last->objective);
  }

 private:
  static constexpr double negligible_share = 1e-5;  ///< Of J.

  [[nodiscard]] double sparsity_cost() const {
    const ControlTerms terms(run_.controls(), goal_.options, run_.x.level);
    return terms.sparsity_cost(run_.controls().gather(run_.x.level, run_.x.control));
  }

  std::vector<Figure> excesses(const Iterate& x, double work) {
    const Vector z = run_.controls().gather(x.level, x.control);
    const ControlTerms terms(run_.controls(), goal_.options, x.level);
    Sampling sampling(run_);
    FigureTables tables;
    if (goal_.figures.back() > 0) {
      const SamplePlan plan =
          random_ ? sampling.table_planner({}, std::ssize(goal_.figures), 4).plan(x.level, work)
                  : SamplePlan{x.level, {1}};
      constexpr Index apart_from_other_probes = -1000;
      tables = sampling.tabulate(
          x.level, z, Sampling::batch_of(plan, Purpose::probing, apart_from_other_probes),
          goal_.figures);
      run_.purse().book_check(sampling.work);
    }
    std::vector<Figure> all;
    for (const Row& row : std::span(goal_.rows).subspan(1)) {
      const Row::Term& term = row.terms[0];
      if (row.equation) return {{0, 0}};
      if (row.of_control) {
        all.push_back(
            {term.sign * (dense::dot(terms.sum(row.constraint, term.entry), z) - term.limit), 0});
      } else {
        const Telescoped seen = row.measured(tables);
        all.push_back({seen.value, seen.error()});
      }
    }
    return all;
  }

  Run& run_;
  const Goal& goal_;
  bool random_;
  std::vector<double> room_;  ///< Of each row, at the first guess.
};

}  // namespace mlsgd::detail
