#pragma once

#include <mlsgd/optimize/metric.hpp>
#include <mlsgd/optimize/newton/newton.hpp>

// What `minimize` finds out about a problem before it picks its method.

namespace mlsgd::detail {

/// Whether any of a few samples differ, at the first guess or at a control that is not special. If
/// the control has no effect on them they show nothing, and the problem is taken as random.
inline bool looks_random(Run& run) {
  constexpr double small_mesh = 3e4;
  constexpr double offset = 1e-3;
  const AnyEstimator& estimator = run.estimator();
  const AnyControls& controls = run.controls();
  const RunOptions& options = run.options();
  bool seen_gradient = false;
  const auto differ = [&](int level, Index samples, double shift) {
    estimator.make_room(level);
    Iterate x{level, first_guess(controls, options, level)};
    for (Index i = 0; i < x.control.size(); ++i) x.control[i] += shift;
    controls.project(level, x.control);
    // Two batches, since an estimator need not tell the spread within one.
    const auto half = [&](Index step) {
      return estimator.estimate(x, {.seed = options.seed,
                                    .step = step,
                                    .purpose = Purpose::probing,
                                    .counts = {samples},
                                    .coarsest = level,
                                    .independent = true});
    };
    const Estimate a = half(-2);
    seen_gradient = seen_gradient || controls.norm(level, a.gradient) > 0;
    if (a.sampling_error() > 0 || a.objective_error() > 0) return true;
    const Estimate b = half(-1);
    return a.objective != b.objective ||
           controls.norm(level, dense::plus(a.gradient, -1, b.gradient)) > 0;
  };
  const Clock::time_point start = Clock::now();
  if (differ(0, 2, 0)) return true;
  const bool quick =
      estimator.team().from_root(seconds_since(start) < options.budget.seconds / 500);
  const bool small = quick && estimator.facts(0).nodes < small_mesh;
  const bool has_finer = small && options.refinements.value_or(1) >= 1 && estimator.facts(1).fits();
  return differ(0, small ? 15 : 1, offset) || (has_finer && differ(1, 1, offset)) || !seen_gradient;
}

/// Whether the PDE's preconditioner does more than scale.
inline bool preconditioner_helps(Run& run) {
  if (!run.estimator().preconditions()) return false;
  const AnyControls& controls = run.controls();
  const Vector flat = dense::filled(controls.part(0).size(), 1);
  Vector bent(flat.size());
  run.estimator().precondition(0, 0.01, flat, bent);
  return controls.dot(0, flat, bent) < 0.999 * controls.norm(0, flat) * controls.norm(0, bent);
}

/// Without noise, nothing but the control's cost limits the preconditioner. That is a curvature
/// which fine features keep, so the damping is its share of the whole.
struct NoiselessMetric {
  void operator()(const Step& step, In g, Out out) const {
    constexpr double least_damping = 1e-5;  // Below it, a solver in float amplifies its rounding.
    constexpr double useless_damping = 0.3;
    const Ledger& ledger = step.ledger();
    const double slope = known_or(ledger.first_gradient_norm(), step.norm(step.gradient()));
    const double objective = known_or(ledger.first_objective(), step.estimate().objective);
    const double damping =
        std::max(known_or(step.estimator().cost() * std::abs(objective) / (slope * slope), 1),
                 least_damping);
    if (damping >= useless_damping) return Identity()(step, g, out);
    // A power of two, since a preconditioner is set up for each damping.
    Preconditioner(std::exp2(std::round(std::log2(damping))))(step, g, out);
  }
};

}  // namespace mlsgd::detail
