#include "problems.hpp"

#include <mlsgd/mlsgd.hpp>
#include <mlsgd/random/sobol.hpp>

#include "../paper_target.hpp"

namespace study {
namespace {

template <int Dim>
ml::Box<Dim> box_of(const Variant& variant) {
  ml::BoxOptions<Dim> options{.cells =
                                  variant.cells_across > 0 ? variant.cells_across : variant.cells};
  options.cells[0] = variant.cells;
  return ml::Box<Dim>(options);
}

template <int Dim>
auto problem_of(const Variant& variant) {
  const ml::Box<Dim> mesh = box_of<Dim>(variant);
  const ml::NodalControls<ml::Box<Dim>> controls =
      ml::Distributed(mesh, {.lower = -variant.bound, .upper = variant.bound});
  return ml::Problem(controls,
                     ml::matern(mesh, {.variance = variant.variance,
                                       .smoothness = variant.smoothness,
                                       .length = variant.length}),
                     ml::lognormal_diffusion(controls, {.target = paper_target<Dim>}),
                     {.cost = variant.cost});
}

template <int Dim>
ml::Iterate typical_on(const ml::Box<Dim>& mesh, const ml::AnyControls& controls, int level) {
  ml::Iterate x{level, controls.zero(level)};
  const ml::Index first = controls.part(level).begin;
  for (ml::Index i = 0; i < x.control.size(); ++i)
    x.control[i] = 50 * paper_target<Dim>(mesh.point(level, first + i));
  return x;
}

}  // namespace

ml::AnyEstimator estimator_for(const Variant& variant, ml::EstimatorOptions options) {
  if (variant.sobol) options.quasi = ml::quasi_monte_carlo(ml::Sobol());
  if (variant.dimension == 1) return ml::Multilevel(problem_of<1>(variant), options, variant.risk);
  if (variant.dimension == 2) return ml::Multilevel(problem_of<2>(variant), options, variant.risk);
  return ml::Multilevel(problem_of<3>(variant), options, variant.risk);
}

ml::Iterate typical_iterate(const Variant& variant, const ml::AnyControls& controls, int level) {
  return variant.dimension == 3 ? typical_on(box_of<3>(variant), controls, level)
                                : typical_on(box_of<2>(variant), controls, level);
}

SampleParts time_sample_parts(int level) {
  const ml::detail::ThreadShare alone(1);
  const auto problem = problem_of<2>({});
  const int lanes = problem.solvers.lanes(level);
  auto sampler = problem.samplers.make({level, lanes});
  auto solver = problem.solvers.make({level, lanes});
  const ml::Vector control = typical_iterate({}, problem.controls, level).control;
  const ml::Vector zero = 0 * control;
  ml::Lanes y;
  ml::ScaledLanes gradient;
  std::vector<double> losses(lanes);
  std::array<std::vector<double>, 3> times;
  for (ml::Index round = 0; round < std::max<ml::Index>(5, 2000000 / (lanes * control.size()));
       ++round) {
    ml::detail::Clock::time_point last = ml::detail::Clock::now();
    const auto lap = [&](int part) {
      times[part].push_back(
          ml::detail::seconds_since(std::exchange(last, ml::detail::Clock::now())) / lanes);
    };
    sampler.draw_lanes(ml::LaneNoise({.level = level}, round * lanes, lanes), y);
    lap(0);
    solver.solve_lanes(y, zero, losses);
    lap(1);
    solver.solve_lanes(y, control, losses);
    solver.gradient_lanes(gradient);
    lap(2);
  }
  return {median(times[0]), median(times[1]), median(times[2]) - median(times[1])};
}

}  // namespace study
