#pragma once

#include <mlsgd/estimate/figures/goal.hpp>
#include <mlsgd/optimize/run.hpp>

// What a few samples show of a problem before a method is picked. They are not counted as work.

namespace mlsgd::detail {

/// Whether any of a few samples differ in their gradients or, if there are any, in these `figures`:
/// at the first guess, or at a control that is not special. If the control has no effect on them
/// they show nothing, and the problem is taken as random.
inline bool samples_differ(Run& run, const std::vector<Index>& figures) {
  constexpr double small_mesh = 3e4, work = 1e5;
  const AnyEstimator& estimator = run.estimator();
  const AnyControls& controls = run.controls();
  const RunOptions& options = run.options();
  bool is_felt = !figures.empty();
  const auto differ = [&](int level, Index samples, double shift) {
    estimator.make_room(level);
    Iterate x{level, first_guess(controls, options, level)};
    for (Index i = 0; i < x.control.size(); ++i)
      x.control[i] += shift * (1.5 + std::sin(static_cast<double>(controls.part(level).begin + i)));
    controls.project(level, x.control);
    // Two batches, since an estimator need not tell the spread within one.
    const auto half = [&](Index step) {
      return estimator.estimate(
          x, {.seed = options.seed,
              .step = step,
              .purpose = Purpose::probing,
              .counts = {samples},
              .coarsest = level,
              .quantity = figures.empty() ? Quantity::gradient : Quantity::figures,
              .independent = true,
              .figures = figures});
    };
    const Estimate a = half(-2);
    if (a.sampling_error() > 0 || a.objective_error() > 0) return true;
    const Estimate b = half(-1);
    if (!figures.empty()) return a.levels[0].fine.values != b.levels[0].fine.values;
    is_felt = is_felt || controls.norm(level, a.gradient) > 0;
    return a.objective != b.objective ||
           controls.norm(level, dense::plus(a.gradient, -1, b.gradient)) > 0;
  };
  const Clock::time_point start = Clock::now();
  if (differ(0, 2, 0)) return true;
  const bool quick =
      estimator.team().from_root(seconds_since(start) < options.budget.seconds / 500);
  const double nodes = estimator.facts(0).nodes;
  const bool small = quick && nodes < small_mesh;
  const bool has_finer = small && options.refinements.value_or(1) >= 1 && estimator.facts(1).fits();
  const auto many =
      static_cast<Index>(figures.empty() ? 15 : std::clamp(work / nodes, 15.0, 128.0));
  // A nonlinear equation may have no solution so far away.
  for (double shift = figures.empty() ? 1e-3 : 1;; shift /= 10) {
    try {
      return differ(0, small ? many : 1, shift) || (has_finer && differ(1, 1, shift)) || !is_felt;
    } catch (const SampleFailed&) {
      if (shift < 1e-6) throw;
    }
  }
}

/// Whether anything that the objective or the constraints depend on varies between samples.
inline bool is_random(Run& run) {
  const AnyEstimator& estimator = run.estimator();
  std::vector<Index> figures;
  if (estimator.is_decision()) {
    figures = Goal(*estimator.services()->costs(), estimator.risk()).figures;
    if (figures.empty()) return false;
  }
  return run.base() > 0 || estimator.services()->has_random_input() || samples_differ(run, figures);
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

/// Whether a limit on the control's sum leaves the first guess no room, as in a design of material.
inline bool starts_on_a_sum(Run& run, const Goal& goal) {
  constexpr double rounding = 1e-6;
  const int level = run.first_level();
  const ControlTerms terms(run.controls(), goal.options, level);
  const Vector z = run.controls().gather(level, first_guess(run.controls(), run.options(), level));
  return std::any_of(goal.rows.begin() + 1, goal.rows.end(), [&](const Row& row) {
    const Row::Term& term = row.terms[0];
    return row.of_control &&
           term.sign * (dense::dot(terms.sum(row.constraint, term.entry), z) - term.limit) >
               -rounding * std::abs(term.limit);
  });
}

/// The objective's curvature along rough and along smoother noise, and the largest that its
/// gradient and its value suggest.
inline std::array<double, 3> curvatures_by_roughness(Run& run, int level, Index draw) {
  const AnyControls& controls = run.controls();
  run.estimator().make_room(level);
  const Batch batch{.seed = run.options().seed,
                    .step = -1,
                    .purpose = Purpose::probing,
                    .counts = {1},
                    .coarsest = level,
                    .neutral = true};
  const Vector start = first_guess(controls, run.options(), level);
  const Estimate here = run.estimator().estimate({level, start}, batch);
  const double slope = controls.norm(level, here.gradient), far = std::abs(here.objective) / slope;
  const double distance = far > 0 && far < unlimited ? far / 4 : 1;
  const auto along = [&](const Vector& way) {
    const double length = controls.norm(level, way);
    if (length == 0) return unknown;
    // From one side to the other, since a bound would leave only half of the ripples.
    const Vector from = moved(controls, level, start, -distance / length, way);
    const Vector to = moved(controls, level, start, distance / length, way);
    const Vector move = dense::plus(to, -1, from);
    const Vector change = dense::plus(run.estimator().estimate({level, to}, batch).gradient, -1,
                                      run.estimator().estimate({level, from}, batch).gradient);
    return controls.dot(level, move, change) / controls.dot(level, move, move);
  };
  Vector noise(start.size());
  Noise({.purpose = Purpose::probing}, draw)
      .normals(controls.part(level).begin, {noise.data(), static_cast<std::size_t>(noise.size())});
  const Vector soft = SobolevMetric::blurred(controls, level, noise);
  return {along(dense::plus(noise, -1, soft)), along(SobolevMetric::blurred(controls, level, soft)),
          known_or(slope / far, 0)};
}

/// For an objective that curves more along a field's ripples than along its smoother features, as a
/// cost on the control's gradient makes it.
inline std::optional<SobolevMetric> sobolev_metric_for(Run& run) {
  constexpr double largest_mesh = 1e5, quick_mesh = 5000, clearly = 2, rounding = 1e-4, draws = 3;
  const Ledger& ledger = run.ledger();
  if (are_parameters(run.controls()) || !run.estimator().follows_batches() ||
      ledger.nodes(0) > largest_mesh || run.estimator().sparsity() > 0)
    return {};
  int level = 0;
  while (level < std::min(run.options().refinements.value_or(1), 2) &&
         ledger.nodes(level + 1) <= std::min(quick_mesh, ledger.budget().work / 1000) &&
         ledger.facts(level + 1).fits())
    ++level;
  try {
    double unit = 0;
    // A loss that feels few directions may pass once by chance.
    for (int draw = 0; draw < draws; ++draw) {
      const auto [rough, smooth, usual] = curvatures_by_roughness(run, level, draw);
      if (!(rough > clearly * std::abs(smooth) && rough > rounding * usual)) return {};
      unit += 2 * rough / std::exp2(2 * level) / draws;
    }
    return SobolevMetric(
        std::max(1 / static_cast<double>(run.controls().size(0)), run.estimator().cost() / unit));
  } catch (const ComputationFailed&) {
    return {};  // The method's own samples will tell of that.
  }
}

}  // namespace mlsgd::detail
