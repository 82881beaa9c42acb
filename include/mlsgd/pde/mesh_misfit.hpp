#pragma once

#include <mlsgd/fem/mesh_matrices.hpp>
#include <mlsgd/pde/diffusion_options.hpp>

namespace mlsgd::detail::unstructured {

/// The loss ½ ∫ w (u - d)², expanded about a P1 function t that is close to d:
///
///     ½ e · M e - e · ∫ w (d - t) φ + ½ ∫ w (d - t)²,    e = u - t.
///
/// All three terms are small where the loss is, so float suffices. Here u and d are both measured
/// from `datum`.
class Misfit {
 public:
  template <int Dim>
  Misfit(const MeshLevel<Dim>& mesh, const DiffusionOptions<Dim>& options, double datum) {
    using Rule = Quadrature<Dim + 1>;
    MassMatrix<double> mass(mesh.graph);
    Vector load = Vector::Zero(mesh.graph.nodes());
    long double square = 0;
    const auto evaluate = [&](const Corners<Dim + 1>& cell) {
      std::array<double, Dim + 1> targets{};
      int point = 0;
      const Rule weights = Rule::of(mesh, cell, [&](const Point<Dim>& x) {
        const double weight = not_negative(options.weight, x, "the weight");
        targets[point++] = weight > 0 ? options.target.finite_at(x, "the target") - datum : 0;
        return weight;
      });
      return std::pair(weights, targets);
    };
    for_each_cell(mesh, evaluate, [&](const auto& cell, auto evaluated) {
      auto& [rule, targets] = evaluated;
      mass.add(cell, rule);
      for (int k = 0; k <= Dim; ++k) rule.values[k] *= targets[k];
      rule.add_load(cell, load);
      square += dot(rule.values, targets);
    });
    at_rest_ = static_cast<double>(square / 2);
    mass_ = mass.narrowed();
    expand(mass, load, square);
  }

  /// The largest size of the target.
  [[nodiscard]] double target_unit() const { return unit_; }
  /// The loss of u = 0.
  [[nodiscard]] double at_rest() const { return at_rest_; }
  [[nodiscard]] double mass_unit() const { return mass_.unit; }

  /// Returns the loss of u = `state_unit` x. Its derivative in u is `mass_unit() error_unit slope`.
  template <LaneValue V>
  PerLane<V> evaluate(const V* x, const PerLane<V>& state_unit, const PerLane<V>& error_unit,
                      V* error, V* slope) const {
    const V state_share =
        from_lanes<V>([&](int lane) { return state_unit[lane] / error_unit[lane]; });
    const V target_share = from_lanes<V>([&](int lane) { return unit_ / error_unit[lane]; });
    const Id nodes = mass_.graph->nodes();
    for (Id i = 0; i < nodes; ++i) error[i] = state_share * x[i] - target_share * near_[i];
    mass_.multiply(error, slope);
    NodeSum<V> sum;
    for (Id i = 0; i < nodes; ++i) {
      const V rest = target_share * rest_[i];
      slope[i] -= rest;
      sum.add(i, error[i] * (slope[i] - rest));
    }
    PerLane<V> losses = sum.total();
    for (int lane = 0; lane < lanes_of<V>; ++lane) {
      const double twice =
          mass_.unit * error_unit[lane] * (error_unit[lane] * losses[lane]) + square_;
      losses[lane] = std::max(twice, 0.0) / 2;
    }
    return losses;
  }

 private:
  void expand(const MassMatrix<double>& mass, const Vector& load, long double square) {
    const Vector lumped = mass.row_sums();
    const Vector inverse = (lumped.array() > 0).select(lumped.cwiseInverse(), 0.0);
    // Richardson's iteration for the projection of d; how far it gets only affects rounding.
    Vector near = inverse.cwiseProduct(load);
    for (int step = 0; step < 4; ++step)
      near += 1.5 * inverse.cwiseProduct(load - mass.times(near));
    unit_ = near.cwiseAbs().maxCoeff();
    const double unit = unit_ > 0 ? unit_ : 1;
    near_ = (near / unit).cast<float>();
    near = unit * near_.cast<double>();
    const Vector rest = load - mass.times(near);
    rest_ = (rest / unit / mass_.unit).cast<float>();
    for (Index i = 0; i < near.size(); ++i) square -= near[i] * (load[i] + rest[i]);
    square_ = static_cast<double>(square);
    require(std::isfinite(square_), "the integral of weight × target² overflows");
  }

  MassMatrix<float> mass_;
  Eigen::VectorXf near_;  ///< t
  Eigen::VectorXf rest_;
  double unit_ = 0;
  double square_ = 0;
  double at_rest_ = 0;
};

}  // namespace mlsgd::detail::unstructured
