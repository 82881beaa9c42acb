#pragma once

#include <mlsgd/optimize/newton/gap.hpp>
#include <mlsgd/optimize/validation.hpp>

// What a run says of its own answer, with every error in units of J.

namespace mlsgd::detail {

/// As a share of J. A solver in float, or with a tolerance, has an optimum of its own.
inline constexpr double solver_rounding = 1e-6;

inline std::string advice_on_mesh(const Progress& end, const MeshTrend& trend) {
  const std::string gain =
      trend.is_seen ? fmt::format("cut that error by a factor of about {:.2g}", trend.decay)
                    : "show how fast that error falls";
  if (end.refinements && end.level >= *end.refinements) {
    return fmt::format(
        "It is the finest mesh allowed, so more budget would buy little. One more refinement "
        "would {}.",
        gain);
  }
  if (!end.allows(end.level + 1)) {
    return "A finer mesh does not fit in memory. More memory, or more ranks, would buy more than "
           "time would.";
  }
  return fmt::format("About {:.0f} times the budget would pay for a finer mesh, and {}.",
                     std::max(2.0, end.ledger.nodes(end.level + 1) / end.ledger.nodes(end.level)),
                     gain);
}

inline std::string advice_on_gap(double gap) {
  return gap < unlimited
             ? fmt::format("The gap limits this answer: J may be {:.2g} above the optimum. ", gap)
             : "How far J is above the optimum is not known: the budget did not pay for the "
               "curvature in all the directions that matter, and no lower bound of J is known. ";
}

/// Names the largest error, and what more budget would buy.
inline void advise(Run& run, const Gap& gap, const MeshFindings& mesh, Result& result) {
  const Objective& objective = result.objective;
  const double sampling = known_or(objective.standard_error, 0);
  const double distance = known_or(objective.gap, unlimited);
  if (mesh.error > std::max(distance, sampling)) {
    result.limit = Limit::mesh;
    result.advice =
        mesh.trend.stalls
            ? "The mesh limits this answer."
            : fmt::format("The mesh limits this answer: its error in J is about {:.2g}. {}",
                          mesh.error, advice_on_mesh(run.progress(), mesh.trend));
  } else if (sampling > distance) {
    result.limit = Limit::samples;
    result.advice = fmt::format(
        "The sampling error of J, {:.2g}, limits this answer; the control itself is nearer than "
        "that to its best. Four times the budget would halve that error.",
        sampling);
  } else if (distance <= 2 * solver_rounding * std::abs(objective.value)) {
    result.advice =
        "The control is at the optimum, as far as a solver resolves it. More budget would buy "
        "nothing.";
  } else {
    result.advice = advice_on_gap(distance);
    result.limit = gap.mesh > 0 && gap.descent + gap.noise < distance / 4 ? Limit::mesh
                   : gap.noise > gap.descent                              ? Limit::samples
                                                                          : Limit::steps;
    result.advice +=
        result.limit == Limit::mesh
            ? "The finest mesh was not reached. " + advice_on_mesh(run.progress(), mesh.trend)
        : result.limit == Limit::samples
            ? "That comes from noise, and four times the budget would cut it by up to four."
            : "The control was still improving, and more budget would lower J further.";
  }
}

inline void give_verdict(Run& run, const Gap& gap, const MeshFindings& mesh, Result& result,
                         Callback<> last_word) {
  Objective& objective = result.objective;
  for (std::string& doubt : run.estimator().services()->warnings(run.x.level))
    result.warnings.push_back(std::move(doubt));
  run.own_up(result.warnings);
  const double above_floor = objective.value + 2 * known_or(objective.standard_error, 0) -
                             run.estimator().services()->least_objective();
  const double rounding = solver_rounding * known_or(std::abs(objective.value), 0);
  const double total =
      std::fmin(known_or(gap.total(), unlimited) + rounding, std::max(above_floor, 0.0));
  objective.gap = total < unlimited ? total : unknown;
  if (result.steps == 0 && result.stop == Stop::time)
    result.warnings.emplace_back("The time ran out before the first step.");
  if (run.history().thinned())
    result.warnings.emplace_back("To fit the memory budget, the history holds only some steps.");

  if (std::isnan(objective.value) && std::isnan(objective.gap)) {
    const GradientErrors& errors = result.errors;
    result.limit = errors.mesh > std::max(errors.steps, errors.samples) ? Limit::mesh
                   : errors.samples > errors.steps                      ? Limit::samples
                                                                        : Limit::steps;
    result.advice = fmt::format(
        "The control was not judged. The largest part of its gradient's error is due to the {}.",
        name_of(result.limit));
    return last_word();
  }
  advise(run, gap, mesh, result);
  last_word();
  if (result.stop == Stop::infeasible) return;
  if (mesh.trend.stalls) {
    result.advice += fmt::format(" {}", MeshTrend::of_a_stall);
  } else if (std::isnan(objective.bias) && !mesh.why_no_bias.empty()) {
    result.advice += fmt::format(" The mesh's bias is not given: {}.", mesh.why_no_bias);
  }
}

}  // namespace mlsgd::detail
