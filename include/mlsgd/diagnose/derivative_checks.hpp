#pragma once

#include <functional>
#include <mlsgd/diagnose/probe.hpp>

namespace mlsgd::detail {

/// Two numbers that should agree.
struct Agreement {
  double claimed = 0;
  double observed = 0;
  double error = unlimited;

  /// Below `floor`, numbers count as zero.
  static Agreement of(double claimed, double observed, double floor) {
    const double size = std::max({std::abs(claimed), std::abs(observed), floor});
    return {claimed, observed, size == 0 ? 0 : std::abs(claimed - observed) / size};
  }
};

/// Shortens the step until the error of a central difference is out of the way, and gives the best
/// comparison. A wrong derivative stays wrong at every step.
inline Agreement best_over_steps(double tolerance,
                                 const std::function<Agreement(double)>& compare) {
  constexpr int shortenings = 6;
  Agreement best;
  for (int i = 0; i <= shortenings && best.error > tolerance / 10; ++i) {
    try {
      const Agreement seen = compare(std::pow(0.25, i));
      if (!(seen.error >= best.error)) best = seen;
    } catch (const ComputationFailed&) {
      if (i == shortenings) throw;
    }
  }
  return best;
}

/// The Taylor test: the gradient's slope against central differences, along itself and along a
/// random direction.
inline std::array<Agreement, 2> compare_slopes(const Probe& probe, const Slope& here,
                                               double tolerance,
                                               const std::function<double(const Vector&)>& value) {
  const Vector& gradient = here.gradient;
  const auto along = [&](const Vector& direction) {
    const Vector step = probe.step_along(direction);
    // A step that is nearly across the gradient, or cut short by bounds, changes the value by
    // little more than the solver's error.
    const double floor =
        std::max(0.3 * probe.norm(gradient) * probe.norm(step), 1e-3 * std::abs(here.value));
    return best_over_steps(tolerance, [&](double t) {
      return Agreement::of(probe.dot(gradient, step),
                           (value(t * step) - value(-t * step)) / (2 * t), floor);
    });
  };
  return {along(gradient), along(probe.random_direction(1))};
}

inline DiagnosisCheck check_taylor(const Probe& probe, double tolerance) {
  const auto seen = compare_slopes(probe, probe.here(), tolerance,
                                   [&](const Vector& step) { return probe.loss(step).value; });
  DiagnosisCheck check{"taylor", probe.level(), std::max(seen[0].error, seen[1].error), tolerance};
  if (check.passed()) return check;
  const double factor = seen[0].claimed / seen[0].observed;
  const bool one_factor = Agreement::of(seen[1].claimed, factor * seen[1].observed, 0).error < 0.1;
  if (probe.norm(probe.here().gradient) == 0) {
    check.finding = "The gradient is zero, but the loss changes with the control.";
  } else if (std::abs(factor + 1) < 0.05) {
    check.finding =
        "The gradient has the wrong sign: the loss falls where the gradient says that it rises. "
        "Look at the sign of the adjoint's right-hand side, and of the control in the equation.";
  } else if (std::abs(std::log(std::abs(factor))) > (one_factor ? 0.2 : 1.5)) {
    check.finding = fmt::format(
        "The gradient is {:.3g} times the loss's slope. Look for a derivative that was not divided "
        "by the weights of the control's inner product (`to_gradient` does that), or for a lost "
        "factor, such as the ½ of a square.",
        factor);
  } else {
    check.finding = fmt::format(
        "The gradient is not the loss's derivative: it differs from finite differences on the same "
        "samples by {:.2g}%. The adjoint is wrong, or the solves are too inexact.",
        100 * check.error);
  }
  return check;
}

inline DiagnosisCheck check_extra_cost(const Probe& probe, double tolerance) {
  const Slope here = probe.extra_cost(probe.controls().zero(probe.level()));
  const auto seen = compare_slopes(
      probe, here, tolerance, [&](const Vector& step) { return probe.extra_cost(step).value; });
  DiagnosisCheck check{"cost", probe.level(), std::max(seen[0].error, seen[1].error), tolerance};
  if (!check.passed()) {
    check.finding = fmt::format(
        "The gradient that extra_cost writes differs from the slope of its value by {:.2g}%.",
        100 * check.error);
  }
  return check;
}

/// The Taylor test for a probe of an output's entries, and the test of its promise to be affine.
inline DiagnosisCheck check_output_at(const Probe& probe, const Output& output, double tolerance) {
  const Slope& here = probe.here();
  const auto seen = compare_slopes(probe, here, tolerance,
                                   [&](const Vector& step) { return probe.loss(step).value; });
  DiagnosisCheck check{"output", probe.level(), std::max(seen[0].error, seen[1].error), tolerance};
  if (!check.passed()) {
    check.finding = fmt::format(
        "What output_gradient writes for \"{}\" differs from the slope of its values by {:.2g}%.",
        output.name, 100 * check.error);
  } else if (output.affine) {
    const Vector step = probe.step_along(here.gradient);
    const double bend =
        Agreement::of(probe.loss(step).value - here.value, here.value - probe.loss(-step).value,
                      1e-3 * std::abs(here.value))
            .error;
    check.error = std::max(check.error, bend);
    if (!check.passed())
      check.finding =
          fmt::format("\"{}\" is declared affine, but its slope changes by {:.2g}% over one step.",
                      output.name, 100 * bend);
  }
  return check;
}

inline DiagnosisCheck check_output(const Probe& probe, const Output& output, double tolerance) {
  DiagnosisCheck near = check_output_at(probe, output, tolerance);
  if (near.passed()) return near;
  for (const double factor : {1e7, 1e15}) {  // For rounding in float and in double.
    try {
      DiagnosisCheck far = check_output_at(probe.farther(factor), output, tolerance);
      if (far.passed()) return far;
    } catch (const ComputationFailed&) {
      break;
    }
  }
  return near;
}

/// The adjoint test. The gradient's change H v takes a state solve and then an adjoint solve, so H
/// is symmetric if the second is the transpose of the first: <H v, w> = <v, H w>.
inline DiagnosisCheck check_adjoint(const Probe& probe, double tolerance) {
  const Vector v = probe.step_along(probe.unit(probe.here().gradient) + probe.random_direction(2));
  const Agreement seen = best_over_steps(tolerance, [&](double t) {
    const auto change = [&](const Vector& step) {
      return Vector((probe.loss(t * step).gradient - probe.loss(-t * step).gradient) / (2 * t));
    };
    const Vector hv = change(v);
    const Vector w = probe.step_along(hv);
    // For a loss that is linear in the control, both sides are rounding.
    const double floor = 0.01 * probe.norm(probe.here().gradient) * probe.norm(w);
    return Agreement::of(probe.dot(hv, w), probe.dot(v, change(w)), floor);
  });
  DiagnosisCheck check{"adjoint", probe.level(), seen.error, tolerance};
  if (!check.passed()) {
    check.finding = fmt::format(
        "<H v, w> and <v, H w> differ by {:.2g}%. Either the gradient is not in the control's "
        "inner product, or the adjoint is not the transpose of the state equation: solve it with "
        "the transposed matrix, and backwards in time.",
        100 * check.error);
  }
  return check;
}

/// <prolong a, b> = <a, coarsen b>
inline DiagnosisCheck check_transfer(const AnyControls& controls, int level, std::uint64_t seed) {
  const Vector a = random_control(controls, level - 1, seed, 3);
  const Vector up = controls.transfer(a, level - 1, level);
  const Vector b = up + random_control(controls, level, seed, 4) / 4;
  const Vector down = controls.transfer(b, level, level - 1);
  const double error =
      Agreement::of(controls.dot(level, up, b), controls.dot(level - 1, a, down), 0).error;
  DiagnosisCheck check{"transfer", level, error, 1e-6};
  if (!check.passed()) {
    check.finding = fmt::format(
        "The restriction is not the prolongation's adjoint: <prolong a, b> and <a, coarsen b> "
        "differ by {:.2g}%, so multilevel gradients are wrong. With mass matrices M, coarsen must "
        "be inverse(M_coarse) P^T M_fine: neither injection nor P^T alone.",
        100 * error);
  }
  return check;
}

}  // namespace mlsgd::detail
