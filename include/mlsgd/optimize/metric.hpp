#pragma once

#include <mlsgd/optimize/step.hpp>

namespace mlsgd {

/// A symmetric positive map that turns a gradient into a change of the control.
template <class M>
concept Metric = std::invocable<const M&, const Step&, In, Out>;

struct Identity {
  void operator()(const Step& /*step*/, In g, Out out) const { detail::dense::copy(out, g); }
};

/// The preconditioner that the PDE offers, or the identity if it offers none. A small damping makes
/// fine features of the control move as fast as coarse ones, and amplifies their noise.
class Preconditioner {
 public:
  explicit Preconditioner(double damping = 0.01) : damping_(damping) {
    detail::require(std::isfinite(damping) && damping > 0,
                    "preconditioner: damping must be finite and positive, got {}", damping);
  }

  void operator()(const Step& step, In g, Out out) const {
    step.estimator().precondition(step.level(), damping_, g, out);
  }

 private:
  double damping_;
};

namespace detail {

/// The metric on the free entries alone. Applied to all, it would mix the push against a bound into
/// the free entries, and the projected step would no longer stand still at the optimum.
template <Metric M>
void apply_within_bounds(const M& metric, const Step& step, In g, Out out) {
  const Vector& free = step.free_entries();
  metric(step, dense::product(g, free), out);
  for (Index i = 0; i < free.size(); ++i) out[i] = free[i] > 0 ? out[i] : g[i];
}

}  // namespace detail

/// Steepest descent in a metric.
template <Metric M = Preconditioner>
struct Preconditioned {
  M metric{};

  void operator()(const Step& step, Out direction) const {
    detail::apply_within_bounds(metric, step, step.gradient(), direction);
    detail::dense::scale(direction, -1, direction);
  }
};

}  // namespace mlsgd
