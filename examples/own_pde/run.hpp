#pragma once

#include <mlsgd/diagnose/diagnose.hpp>

#include "forms/elasticity.hpp"
#include "forms/pollutant.hpp"
#include "forms/wells.hpp"
#include "heat.hpp"
#include "jobs.hpp"
#include "reaction.hpp"
#include "rod.hpp"
#include "sheet.hpp"

namespace own_pde {
namespace ml = mlsgd;

inline int check_and_solve(ml::AnyEstimator estimator) {
  const ml::Diagnosis diagnosis = ml::diagnose(estimator, {.finest = 2});
  fmt::print("{}\n", ml::describe(diagnosis));
  if (!diagnosis.passed()) return 1;

  const ml::Result result = ml::minimize(estimator, {.budget = {.seconds = 5}, .refinements = 3});
  fmt::print("J = {:.5g} ± {:.1g} after {} steps, on level {}\n", result.objective.value,
             result.objective.standard_error, result.steps, result.control.level);
  return 0;
}

/// Writes its files into the present folder, unless that would replace any.
inline int solve_reaction() {
  if (std::filesystem::exists("control.npy") || std::filesystem::exists("control.vtu")) {
    fmt::print(stderr, "own_pde: this folder holds a control.npy or control.vtu already\n");
    return 2;
  }
  const ml::Box<2> mesh({.cells = 8});
  ml::AnyEstimator estimator = ml::Multilevel(reaction::problem(mesh));
  const ml::Result result = ml::minimize(estimator, {.budget = {.seconds = 5}});
  const ml::Figure judged = reaction::judge_and_save(estimator, mesh, result, ".");
  fmt::print("J = {:.5g} ± {:.1g}\n", judged.value, judged.standard_error);
  return 0;
}

inline int solve_sheet() {
  ml::AnyEstimator estimator = ml::Multilevel(sheet::problem());
  const ml::Result result = ml::minimize(estimator);
  report(result);
  for (const ml::LevelSummary& level : result.coarser_levels)
    fmt::print("  {} samples on {} nodes below the mesh\n", level.samples, level.nodes);
  return 0;
}

/// Solves one of the example PDEs, and gives the exit status.
inline int run(std::string_view name, const std::filesystem::path& folder = {}) {
  if (name == "rod") return check_and_solve(ml::Multilevel(rod::problem()));
  if (name == "reaction") return solve_reaction();
  if (name == "sheet") return solve_sheet();
  if (name == "pollutant")
    return check_and_solve(ml::Multilevel(forms::pollutant(), {}, ml::CVaR(0.9)));
  if (name == "wells") return check_and_solve(ml::Multilevel(forms::wells(), {}, ml::CVaR(0.95)));
  if (name == "heat")
    return check_and_solve(ml::Multilevel(heat::problem(), {}, ml::Entropic(0.1)));
  if (name == "elasticity") return check_and_solve(ml::Multilevel(forms::elasticity()));
  if (name == "heat_sink") return design(forms::heat_sink, heat_sink_job, folder);
  if (name == "beam") return design(forms::beam, beam_job, folder);
  if (name == "transport") return capture(folder);
  fmt::print(stderr,
             "usage: own_pde rod|reaction|sheet|pollutant|wells|heat|elasticity\n"
             "       own_pde heat_sink|beam|transport [NEW_FOLDER]\n");
  return 2;
}

}  // namespace own_pde
