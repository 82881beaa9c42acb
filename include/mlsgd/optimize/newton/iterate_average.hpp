#pragma once

#include <bit>
#include <mlsgd/optimize/newton/quadratic.hpp>
#include <mlsgd/optimize/newton/split_batch.hpp>

namespace mlsgd::detail {

/// What the mean gradient says under a model: the step that it asks for, and the same of pure
/// noise.
struct AveragedStep {
  Vector move;
  double fall = 0;  ///< -gᵀd
  double size = 0;  ///< dᵀD d
  double noise_fall = 0;
  double noise_size = 0;

  /// The margins are wide, since there are few replicas.
  [[nodiscard]] double true_size() const {
    return std::max(size - tuning::noise_in_a_step * noise_size, 0.0);
  }
  [[nodiscard]] bool significant() const { return fall > tuning::signal_to_noise * noise_fall; }
};

/// The means of the iterates and of their gradients, weighted by work (Polyak and Juditsky, 1992).
/// Where the objective is quadratic the one is the gradient at the other, so no sample is ever
/// wasted. The same means of the halves' differences, with changing signs, are replicas of that
/// gradient's noise.
class IterateAverage {
 public:
  [[nodiscard]] bool empty() const { return weight_ == 0; }
  [[nodiscard]] double weight() const { return weight_; }
  [[nodiscard]] const Vector& control() const { return control_; }
  [[nodiscard]] const Vector& gradient() const { return gradient_; }
  [[nodiscard]] double threshold() const { return threshold_; }

  void fade(double kept) { weight_ *= kept; }
  /// For a change of the multipliers.
  void shift_gradient(const Vector& change) { dense::add(gradient_, 1, change); }

  /// Returns the batch's share of the means.
  double add(const Iterate& x, const Estimate& estimate, const Vector& noise) {
    if (empty()) {
      control_ = x.control;
      gradient_ = dense::filled(x.control.size(), 0);
      replicas_.fill(gradient_);
      batches_ = 0;
    }
    weight_ += estimate.work;
    const double share = estimate.work / weight_;
    // In this form an entry that stays on its bound stays there exactly.
    dense::add(control_, share, dense::plus(x.control, -1, control_));
    dense::combine(gradient_, 1 - share, gradient_, share, estimate.gradient);
    threshold_ += share * (x.threshold - threshold_);
    for (unsigned r = 0; r < replicas_.size(); ++r) {
      const bool flipped = std::popcount(r & batches_) % 2 == 1;  // Walsh's orthogonal signs.
      dense::combine(replicas_[r], 1 - share, replicas_[r], flipped ? -share : share, noise);
    }
    ++batches_;
    return share;
  }

  /// What the mean gradient's noise costs, summed from what each batch's would.
  [[nodiscard]] double noise_cost() const { return noise_cost_; }
  void add_noise_cost(double share, double noise_cost) {
    const double kept = (1 - share) * (1 - share);
    noise_cost_ = kept * noise_cost_ + share * share * noise_cost;
    worst_cost_ = std::max(kept * worst_cost_, share * share * noise_cost);
  }

  [[nodiscard]] bool hangs_on_one_batch() const {
    constexpr unsigned least_batches = 30;
    return batches_ >= least_batches && worst_cost_ > noise_cost_ / 2;
  }

  [[nodiscard]] AveragedStep read(Quadratic& model, const AnyControls& controls, int level,
                                  double damping, std::span<const LinearRow> rows = {}) const {
    Vector centre = control_;
    controls.project(level, centre);
    Quadratic::Solution step = model.solve(level, centre, gradient_, 1, damping, rows);
    AveragedStep averaged{std::move(step.move), step.fall};
    averaged.size = model.size_of(averaged.move);
    for (const Vector& replica : replicas_) {
      const Vector response = model.response(replica);
      averaged.noise_fall += model.dot(replica, response) / replica_count;
      averaged.noise_size += model.size_of(response) / replica_count;
    }
    return averaged;
  }

  void visit(Archive& archive) {
    archive("weight", weight_);
    archive("threshold", threshold_);
    archive("harm", noise_cost_);
    archive("worst_harm", worst_cost_);
    archive("batches", batches_);
    archive.control("control", control_);
    archive.control("gradient", gradient_);
    for (int r = 0; r < replica_count; ++r)
      archive.control(fmt::format("replica.{}", r), replicas_[r]);
  }

 private:
  static constexpr int replica_count = 4;

  double weight_ = 0;
  double threshold_ = 0;
  double noise_cost_ = 0;
  double worst_cost_ = 0;
  unsigned batches_ = 0;
  Vector control_;
  Vector gradient_;
  std::array<Vector, replica_count> replicas_;
};

}  // namespace mlsgd::detail
