#pragma once

#include <mlsgd/optimize/step.hpp>

namespace mlsgd {
namespace detail {

inline double checked_decay(double decay, const char* name) {
  require(decay >= 0 && decay < 1, "{} must lie in [0, 1), got {}", name, decay);
  return decay;
}

}  // namespace detail

/// Polyak's heavy ball: another direction, plus `momentum` times the last.
template <Direction Inner = Steepest>
class HeavyBall {
 public:
  explicit HeavyBall(double momentum = 0.7, Inner inner = {})
      : momentum_(detail::checked_decay(momentum, "heavy ball: momentum")),
        inner_(std::move(inner)) {}

  void operator()(const Step& step, Out direction) { roll(step, direction, momentum_); }

  /// The same with another momentum, for this step.
  void roll(const Step& step, Out direction, double momentum) {
    inner_(step, direction);
    if (velocity_.size() > 0) detail::dense::add(direction, momentum, velocity_);
    velocity_.resize(direction.size());
    detail::dense::copy(velocity_, direction);
  }

  void restart() {
    velocity_ = Vector();
    if constexpr (requires { inner_.restart(); }) inner_.restart();
  }

  void visit(Archive& archive) {
    archive.control("velocity", velocity_);
    detail::visit_if_stateful(archive, "inner", inner_);
  }

 private:
  double momentum_;
  Inner inner_;
  Vector velocity_;
};

struct AdamOptions {
  double mean_decay = 0.9;
  double square_decay = 0.999;
  /// Added to each entry's root mean square, as a share of their average; so it has no units.
  double floor = 1e-3;
};

/// Adam (Kingma and Ba, 2015). Its entries are about 1, so a step's length has the control's units.
class Adam {
 public:
  explicit Adam(const AdamOptions& options = {}) : options_(options) {
    detail::checked_decay(options.mean_decay, "adam: mean_decay");
    detail::checked_decay(options.square_decay, "adam: square_decay");
    detail::require(options.floor >= 0, "adam: floor must not be negative, got {}", options.floor);
  }

  void operator()(const Step& step, Out direction) {
    const Vector& g = step.gradient();
    if (count_ == 0) {
      mean_ = detail::dense::filled(g.size(), 0);
      square_ = mean_;
    }
    count_ += 1;
    // These shares hold Adam's correction for starting at zero.
    const double mean_share =
        (1 - options_.mean_decay) / (1 - std::pow(options_.mean_decay, count_));
    const double square_share =
        (1 - options_.square_decay) / (1 - std::pow(options_.square_decay, count_));
    for (Index i = 0; i < g.size(); ++i) {
      mean_[i] += mean_share * (g[i] - mean_[i]);
      square_[i] += square_share * (g[i] * g[i] - square_[i]);
      direction[i] = std::sqrt(std::max(square_[i], 0.0));
    }
    const double floor =
        options_.floor * step.norm(direction) / step.norm(detail::dense::filled(g.size(), 1));
    for (Index i = 0; i < g.size(); ++i)
      direction[i] = direction[i] + floor > 0 ? -mean_[i] / (direction[i] + floor) : 0;
  }

  void restart() { count_ = 0; }

  void visit(Archive& archive) {
    archive("count", count_);
    archive.control("mean", mean_);
    archive.control("square", square_);
  }

 private:
  AdamOptions options_;
  double count_ = 0;
  Vector mean_;
  Vector square_;
};

}  // namespace mlsgd
