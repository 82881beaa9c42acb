#pragma once

#include <mlsgd/optimize/composed.hpp>
#include <mlsgd/optimize/constrained/idle_limits.hpp>
#include <mlsgd/optimize/constrained/rounds.hpp>
#include <mlsgd/optimize/lbfgs.hpp>
#include <mlsgd/optimize/metric.hpp>
#include <mlsgd/optimize/newton/newton.hpp>

// How `minimize` picks its method.

namespace mlsgd::detail {

/// Whether any of a few samples differ, at the first guess or at a control that is not special. If
/// the control has no effect on them they show nothing, and the problem is taken as random.
inline bool gradients_differ(Run& run) {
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

/// The same for a goal's figures.
inline bool figures_differ(Run& run, const Goal& goal) {
  constexpr double work = 1e5;
  const auto count = static_cast<Index>(std::clamp(work / run.ledger().nodes(0), 4.0, 256.0));
  const AnyControls whole = run.controls().whole();
  const Vector start = run.controls().gather(0, first_guess(run.controls(), run.options(), 0));
  const auto differ = [&](double shift) {
    Vector z = start;
    for (Index i = 0; i < z.size(); ++i) z[i] += shift * (1.5 + std::sin(static_cast<double>(i)));
    whole.project(0, z);
    const FigureTables seen = Sampling(run).tabulate(
        0, z, Sampling::batch_of({0, {count}}, Purpose::probing, shift > 0 ? 1 : 0), goal.figures);
    for (Index k = 0; k < std::ssize(goal.figures); ++k) {
      const std::span<const double> values = seen.levels[0].fine.of(k);
      if (std::adjacent_find(values.begin(), values.end(), std::not_equal_to()) != values.end())
        return true;
    }
    return false;
  };
  if (differ(0)) return true;
  // A nonlinear equation may have no solution so far away.
  for (int shortenings = 0;; ++shortenings) {
    try {
      return differ(std::pow(0.1, shortenings));
    } catch (const SampleFailed&) {
      if (shortenings == 6) throw;
    }
  }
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

/// The default method without constraints, with its parts.
class Unconstrained {
 public:
  explicit Unconstrained(Run& run) {
    const bool random = run.estimator().services()->has_random_input() || gradients_differ(run);
    if (!random && preconditioner_helps(run)) {
      method = std::make_unique<Composed>(run, parts_, LoopOptions());
    } else {
      method = std::make_unique<Newton>(run, random);
    }
  }

  std::unique_ptr<Method> method;

 private:
  TypedParts<Noiseless, Backtracking, Lbfgs<NoiselessMetric>> parts_{Noiseless(), Backtracking(),
                                                                     Lbfgs<NoiselessMetric>()};
};

/// Minimises a field's loss and prices alone, for as long as its limits are idle.
inline std::optional<Result> minimize_relaxed(Run& run, IdleLimits& limits, Observe observe) {
  const Unconstrained relaxed(run);
  bool binds = false;
  const auto check = [&] { return binds = !limits.may_stay_idle(); };
  const auto watch = [&](const Report& report, bool& go_on) {
    observe(report, go_on);
    go_on = !run.estimator().team().any(!go_on) && !check();
  };
  Stop stop = Stop::signal;
  try {
    if (!check()) stop = descend(run, *relaxed.method, watch);
    if (stop != Stop::signal && stop != Stop::observer && run.ledger().steps() > 0)
      binds = !limits.hold();
  } catch (const Sampling::Abandoned&) {
    stop = Stop::signal;
  } catch (const SampleFailed&) {
    // The limits may be what keeps the control where the equation has a solution.
    if (run.ledger().steps() > IdleLimits::first_steps) throw;
    run.forget_iterate();
    return std::nullopt;
  }
  if (!binds) return finish(run, *relaxed.method, stop);
  // The rounds do best from the coarsest level, and from within the limits.
  if (run.ledger().steps() <= IdleLimits::first_steps) run.forget_iterate();
  return std::nullopt;
}

inline Result minimize_by_default(Run& run, Observe observe) {
  const AnyEstimator& estimator = run.estimator();
  estimator.make_room(0);
  if (!estimator.is_decision()) {
    const Unconstrained plain(run);
    return finish(run, *plain.method, descend(run, *plain.method, observe));
  }
  const Goal goal(*estimator.services()->costs(), estimator.risk());
  const bool random = !goal.figures.empty() &&
                      (estimator.services()->has_random_input() || figures_differ(run, goal));
  const ProblemOptions& options = goal.options;
  if (options.has_loss && options.minimize.empty() && options.maximize.empty() &&
      !SlopeMethod(goal, estimator, 0).is_small && !run.resumes_with("rounds.goal")) {
    IdleLimits limits(run, goal, random);
    if (std::optional<Result> result =
            limits.may_be_idle() ? minimize_relaxed(run, limits, observe) : std::nullopt)
      return std::move(*result);
  }
  Rounds rounds(run, goal, random);
  return finish(run, rounds, descend(run, rounds, observe));
}

}  // namespace mlsgd::detail
