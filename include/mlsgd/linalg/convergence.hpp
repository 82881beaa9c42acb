#pragma once

#include <algorithm>
#include <cmath>
#include <mlsgd/linalg/solver_options.hpp>

namespace mlsgd::detail::boxes {

/// Follows conjugate gradients for one sample, and says when to stop. All sizes are squared norms.
///
/// A run of steps ends when the recursion claims the goal. The solve ends only when a recomputed
/// residual confirms it; otherwise another run starts from that residual.
class Convergence {
 public:
  /// What a recomputed residual r of x shows.
  struct Evidence {
    double smoothed = 0;  ///< r·D⁻¹r, which is at most twice the energy of the error.
    double energy = 0;    ///< (b + r)·x, which is at most the energy of the solution.
    double rounding = 0;  ///< The share of `smoothed` that storing x in float explains.
    double residual = 0;  ///< r·r
    double load = 0;      ///< b·b
  };

  Convergence() = default;
  /// `trust` is the reduction of the residual up to which the recursion is close to the truth, and
  /// `most_rounding` the share of the energy that storing x in float may add. A `doubted` solve
  /// always needs confirming.
  Convergence(Criterion criterion, double tolerance, double trust, double most_rounding,
              bool doubted)
      : by_energy_(criterion == Criterion::energy),
        tolerance_(tolerance * tolerance),
        trust_(trust * trust),
        most_rounding_(most_rounding),
        doubted_(doubted) {}

  [[nodiscard]] bool solved() const { return solved_; }
  [[nodiscard]] bool running() const { return running_; }
  [[nodiscard]] bool finite() const { return std::isfinite(smoothed_ + energy_ + residual_goal_); }
  /// Whether rounding the solution to float changes its energy so much that no check is left.
  [[nodiscard]] bool beyond_float() const { return beyond_float_; }
  [[nodiscard]] int iterations() const { return iterations_; }

  [[nodiscard]] bool given_up() const { return given_up_; }
  void give_up() {
    given_up_ = solved_ = true;
    running_ = false;
  }

  /// A `direct` solve does not suffer from the rounding of x.
  void judge(const Evidence& seen, bool direct = false) {
    if (solved_) return;
    smoothed_ = seen.smoothed;
    energy_ = seen.energy;
    beyond_float_ = !direct && seen.rounding > most_rounding_ * seen.energy;
    if (by_energy_) {
      const double allowed = 2 * tolerance_ * seen.energy + seen.rounding;
      solved_ = seen.smoothed == 0 || (iterations_ > 0 && seen.smoothed <= allowed);
      unconfirmed_ =
          !direct && seen.smoothed > 0 &&
          (doubted_ || seen.rounding > notable_rounding * std::sqrt(tolerance_) * seen.energy);
    } else {
      solved_ = seen.residual <= tolerance_ * seen.load;
      residual_goal_ = std::max(0.9 * tolerance_ * seen.load, trust_ * seen.residual);
    }
    running_ = !solved_;
    steps_ = 0;
  }

  /// Whether the last check has ended the solve on evidence that an error at the nodes could slip
  /// past, since rounding shortens the steps and fills the residual.
  [[nodiscard]] bool needs_confirming() const { return solved_ && !given_up_ && unconfirmed_; }

  /// `error` is the mean magnitude of what a cycle makes of the recomputed residual, over that of
  /// x. One cycle may find only half of the error.
  void confirm(double error, double tolerance) {
    if (!needs_confirming()) return;
    unconfirmed_ = false;
    solved_ = 2 * error <= tolerance;
    running_ = !solved_;
  }

  /// Returns the factor by which the tolerance has changed.
  double tighten(double tolerance) {
    if (tolerance * tolerance >= tolerance_ || smoothed_ == 0 || given_up_) return 1;
    const double factor = tolerance / std::sqrt(tolerance_);
    tolerance_ = tolerance * tolerance;
    solved_ = false;
    running_ = true;
    steps_ = 0;
    return factor;
  }

  /// The share of the last direction in the next, given r·z.
  double keep(double r_dot_z) {
    const double share = running_ && steps_ > 0 ? r_dot_z / r_dot_z_ : 0;
    r_dot_z_ = r_dot_z;
    return share;
  }

  /// The step length, given p·A p.
  double length(double curvature) {
    const double step = running_ ? r_dot_z_ / curvature : 0;
    last_gain_ = std::exchange(gain_, step * r_dot_z_);
    return step;
  }

  void after_step(double smoothed, double residual) {
    if (!running_) return;
    ++iterations_;
    energy_ += gain_;
    // Each step removes `gain_` from the error's energy. What is left is a geometric series, whose
    // ratio is taken from the slower of the gains and the residuals.
    const double ratio =
        std::max({smoothed / smoothed_, steps_++ > 0 ? gain_ / last_gain_ : 0.1, best_ratio});
    smoothed_ = smoothed;
    // Slow convergence has plateaus, on which the series falls short.
    const double caution = std::max(1.0, iterations_ * iterations_ / 25.0);
    const bool reached = by_energy_
                             ? caution * gain_ * ratio <= (1 - ratio) * tolerance_ * energy_ ||
                                   smoothed <= exhausted * energy_
                             : residual <= residual_goal_;
    running_ = !reached;
  }

  void after_direct_solve() {
    iterations_ += running_ ? 1 : 0;
    running_ = false;
  }

 private:
  /// A residual so far below float's resolution has nothing more to give.
  static constexpr double exhausted = 1e-24;

  /// As a share of the tolerance. A step falls short by the share of its energy that is rounding.
  static constexpr double notable_rounding = 0.1;

  /// No V(1,1) cycle keeps up a better ratio than this.
  static constexpr double best_ratio = 0.01;

  bool by_energy_ = true;
  double tolerance_ = 0;
  double trust_ = 0;
  double most_rounding_ = 0;
  bool solved_ = false;
  bool running_ = false;
  bool beyond_float_ = false;
  bool given_up_ = false;
  bool doubted_ = false;
  bool unconfirmed_ = false;
  int iterations_ = 0;
  int steps_ = 0;  ///< In this run.
  double smoothed_ = 0;
  double energy_ = 0;
  double residual_goal_ = 0;
  double r_dot_z_ = 0;
  double gain_ = 0;
  double last_gain_ = 0;
};

}  // namespace mlsgd::detail::boxes
