#pragma once

#include <mlsgd/optimize/newton/hessian.hpp>

namespace mlsgd::detail {

/// Minimises gᵀd + ½ dᵀB d over the admissible z + d, with B = (F Fᵀ + λ) / length + damping D.
///
/// Given a = Fᵀd, each entry of d follows alone by a projection. So this is Newton's method on the
/// few numbers a, and a further linear constraint or an L1 cost would be one more of them or
/// another projection. What it keeps between calls changes no result. All calls are collective.
class Quadratic {
 public:
  struct Solution {
    Vector move;
    Vector push;        ///< g + B d: what the bounds hold back.
    double energy = 0;  ///< dᵀB d
  };

  Quadratic(const AnyControls& controls, const Hessian& hessian)
      : controls_(controls), hessian_(hessian) {}

  Solution solve(int level, const Vector& z, const Vector& g, double length, double damping) {
    set(level, length, damping);
    const std::array<Vector, 2> ends = extent_of(controls_, level);
    free_.resize(z.size());
    for (Index i = 0; i < z.size(); ++i)
      free_[i] = !hessian_.is_box() || (ends[0][i] < z[i] && z[i] < ends[1][i]);
    factorise();
    Coordinates a = factor_.solve(coordinates(over_diagonal(dense::scaled(-length, g), true)));
    for (double& entry : a) entry *= softness_;
    Vector wanted = over_diagonal(dense::plus(combination(a), length, g), false);
    dense::scale(wanted, -1, wanted);

    Solution found;
    for (int round = 0;; ++round) {
      found.move = admitted(z, wanted, true);
      Coordinates residual = coordinates(found.move);
      found.energy = inner(residual, residual) + dot(found.move, times_diagonal(found.move));
      for (std::size_t j = 0; j < a.size(); ++j) residual[j] -= a[j];
      if (!(inner(residual, residual) > accuracy * found.energy) || round == most_rounds) break;
      factorise();
      improve(z, factor_.solve(residual), a, wanted);
    }
    factorise();
    found.energy /= length;
    found.push = times_diagonal(dense::plus(found.move, -1, wanted));
    dense::scale(found.push, 1 / length, found.push);
    // Where the iteration fell short, the move must still lower the model.
    if (const double fall = -dot(g, found.move); fall < 0.9 * found.energy) {
      const double share = std::max(fall / found.energy, 0.0);
      dense::scale(found.move, share, found.move);
      found.energy *= share * share;
    }
    return found;
  }

  /// B⁻¹ v on the entries that the last solution left free.
  [[nodiscard]] Vector response(const Vector& v) const {
    Coordinates a = factor_.solve(coordinates(over_diagonal(v, true)));
    for (double& entry : a) entry *= -softness_;
    Vector u = over_diagonal(dense::plus(combination(a), 1, v), true);
    dense::scale(u, length_, u);
    return u;
  }

  [[nodiscard]] Vector on_free_entries(Vector v) const {
    for (Index i = 0; i < v.size(); ++i) v[i] *= free_[i];
    return v;
  }

  [[nodiscard]] double length() const { return length_; }
  [[nodiscard]] double dot(In a, In b) const { return controls_.dot(level_, a, b); }
  /// vᵀ D v
  [[nodiscard]] double size_of(const Vector& v) const {
    return dot(v, dense::product(v, hessian_.diagonal_on(level_)));
  }
  [[nodiscard]] Coordinates coordinates(Vector v) const {
    return hessian_.coordinates(hessian_.pull(std::move(v), level_));
  }

 private:
  static constexpr double accuracy = 1e-3;  ///< Of the energy. Noise is never less.
  static constexpr int most_rounds = 60;

  void set(int level, double length, double damping) {
    level_ = level;
    length_ = length;
    softness_ = length * std::max(damping, Hessian::resolution * hessian_.largest() / length);
    // Rounded to half octaves, one Gram matrix serves for many steps. What is rounded has no unit.
    const auto rounded = [](double value) {
      return std::exp2(std::round(2 * std::log2(value)) / 2);
    };
    constexpr double negligible = 1e-3;
    const double cost = hessian_.cost();
    shift_ = are_parameters(controls_)       ? cost / rounded(softness_)
             : cost < negligible * softness_ ? 0
                                             : rounded(cost / softness_);
  }

  [[nodiscard]] Vector combination(const Coordinates& a) const {
    return hessian_.push(hessian_.combination(a), level_);
  }

  /// The diagonal part of length × B is softness (D + shift).
  [[nodiscard]] Vector over_diagonal(Vector v, bool only_free) const {
    const Vector& d = hessian_.diagonal_on(level_);
    for (Index i = 0; i < v.size(); ++i)
      v[i] = only_free && free_[i] == 0 ? 0 : v[i] / (softness_ * (d[i] + shift_));
    return v;
  }
  [[nodiscard]] Vector times_diagonal(Vector v) const {
    const Vector& d = hessian_.diagonal_on(level_);
    for (Index i = 0; i < v.size(); ++i) v[i] *= softness_ * (d[i] + shift_);
    return v;
  }

  void factorise() {
    const std::tuple key(level_, hessian_.version(), shift_);
    if (controls_.team().any(key != gram_for_ || free_ != gram_free_)) {
      const Vector& d = hessian_.diagonal_on(level_);
      Vector inverse(d.size());
      for (Index i = 0; i < d.size(); ++i) inverse[i] = free_[i] / (d[i] + shift_);
      gram_ = hessian_.gram([&](Vector& column) {
        column = hessian_.pull(dense::product(hessian_.push(column, level_), inverse), level_);
      });
      gram_for_ = key;
      gram_free_ = free_;
      factored_for_ = 0;
    }
    if (std::exchange(factored_for_, softness_) != softness_) factor_ = Cholesky(gram_, softness_);
  }

  /// The admissible move that is nearest to `wanted`.
  Vector admitted(const Vector& z, const Vector& wanted, bool note_free) {
    Vector move = dense::plus(z, 1, wanted);
    controls_.project(level_, move);
    for (Index i = 0; i < z.size(); ++i) {
      const bool free = move[i] == z[i] + wanted[i];
      move[i] = free ? wanted[i] : move[i] - z[i];
      if (note_free) free_[i] = free || !hessian_.is_box();
    }
    return move;
  }

  /// Goes along `way` to where the dual function's slope, which only falls, is about zero.
  void improve(const Vector& z, Coordinates way, Coordinates& a, Vector& wanted) {
    constexpr int most_trials = 40;
    constexpr double flat_enough = 0.01;
    for (double& entry : way) entry *= softness_;
    const Vector force = combination(way);
    const Vector drift = over_diagonal(force, false);
    const auto slope_at = [&](double t) {
      return dot(force, admitted(z, dense::plus(wanted, -t, drift), false)) - inner(way, a) -
             t * inner(way, way);
    };
    const double first = slope_at(0);
    std::array<double, 2> low{0, first};
    std::array<double, 2> high{unlimited, 0};
    double t = 1;
    for (int trial = 0; trial < most_trials; ++trial) {
      const double slope = slope_at(t);
      if (!(std::abs(slope) > flat_enough * first)) break;
      (slope > 0 ? low : high) = {t, slope};
      if (high[0] == unlimited) {
        t *= std::min(first / std::max(first - slope, 0.0), 1e3);
      } else if (trial % 2 == 0) {
        t = std::lerp(low[0], high[0], low[1] / (low[1] - high[1]));
      } else {
        t = low[0] > 0 ? std::sqrt(low[0] * high[0]) : high[0] / 16;
      }
    }
    dense::add(wanted, -t, drift);
    for (std::size_t j = 0; j < a.size(); ++j) a[j] += t * way[j];
  }

  const AnyControls& controls_;
  const Hessian& hessian_;
  int level_ = 0;
  double length_ = 1;
  double softness_ = 1;
  double shift_ = 0;
  std::vector<std::uint8_t> free_;
  Triangle gram_;
  std::tuple<int, Index, double> gram_for_{-1, -1, 0};
  std::vector<std::uint8_t> gram_free_;
  Cholesky factor_;
  double factored_for_ = 0;
};

}  // namespace mlsgd::detail
