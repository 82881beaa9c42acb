// Times a whole sample of each weak form against its hand-written solver, or the bundled equation,
// on one thread: the draw, the state and the gradient. Usage: benchmark_forms [NAME [CELLS...]]

#include "../paper_target.hpp"
#include "own_pde/elasticity.hpp"
#include "own_pde/forms/elasticity.hpp"
#include "own_pde/forms/pollutant.hpp"
#include "own_pde/forms/wells.hpp"
#include "own_pde/pollutant.hpp"
#include "own_pde/wells.hpp"

namespace {
namespace ml = mlsgd;

struct Timing {
  double nanoseconds = HUGE_VAL;  ///< For each node and sample.
  double loss = 0;
};

/// The best of several batches. All give the mean loss of the first.
Timing timed(const ml::AnyEstimator& estimator, int level, ml::Index samples, double control) {
  constexpr double enough_seconds = 2;
  const ml::Iterate x{level, ml::Vector::Constant(estimator.controls().size(level), control)};
  const double nodes = estimator.facts(level).nodes;
  Timing best;
  double spent = 0;
  for (ml::Index step = 0; step < 3 || spent < enough_seconds; ++step) {
    const ml::detail::Clock::time_point start = ml::detail::Clock::now();
    const ml::Estimate found =
        estimator.estimate(x, {.step = step, .counts = {samples}, .coarsest = level});
    const double seconds = ml::detail::seconds_since(start);
    if (step == 0) best.loss = found.objective;
    spent += step > 0 ? seconds : 0;
    best.nanoseconds =
        std::min(best.nanoseconds, 1e9 * seconds / nodes / static_cast<double>(samples));
  }
  return best;
}

/// Tells the estimator a hand-written solver's nodes.
template <ml::Factory F>
struct Counted {
  F factory;
  ml::Box<2> mesh;

  [[nodiscard]] auto make(const ml::Placement& placement) const { return factory(placement.level); }
  [[nodiscard]] ml::Index nodes(int level) const { return mesh.nodes(level); }
};

template <ml::ControlProblem P>
ml::AnyEstimator alone(const P& problem) {
  return ml::Multilevel(problem, {.threads = 1});
}

template <ml::ControlProblem P>
ml::AnyEstimator by_hand(const P& problem, const ml::Box<2>& mesh) {
  return alone(ml::Problem(problem.controls, problem.samplers,
                           Counted<decltype(P::solvers)>{problem.solvers, mesh}, problem.options));
}

struct Pair {
  ml::AnyEstimator form, peer;
  double control;
};

/// With 16 × 16 cells on level 0, or 16 × 8 for the cantilever.
Pair pair_named(const std::string& name) {
  const ml::Box<2> mesh({.cells = 16});
  if (name == "pollutant")
    return {alone(forms::pollutant()), by_hand(pollutant::problem(), mesh), 0.1};
  if (name == "wells") return {alone(forms::wells()), by_hand(wells::problem(), mesh), 0.5};
  if (name == "elasticity")
    return {alone(forms::elasticity(8)),
            by_hand(elasticity::problem(8), ml::Box<2>({.cells = {16, 8}})), 0.5};
  ml::require(name == "paper", "there is no problem \"{}\"", name);
  const ml::Distributed controls(mesh);
  const auto field = ml::matern(mesh, {.variance = 1.5, .smoothness = 1, .length = 0.1});
  const auto equation = [](auto at, auto u, auto v, auto z) {
    return exp(at.y) * dot(grad(u), grad(v)) - z * v;
  };
  const auto loss = [](auto at, auto u) { return square(u - at(paper_target<2>)) / 2; };
  return {alone(ml::Problem(controls, field, weak_form(controls, equation).fix().loss(loss))),
          alone(ml::Problem(controls, field,
                            ml::lognormal_diffusion(controls, {.target = paper_target<2>}))),
          10};
}

void race(const std::string& name, ml::Index cells) {
  constexpr ml::Index largest_for_peers = 256, nodes_in_a_batch = 500'000;
  const int level = std::countr_zero(static_cast<std::size_t>(cells / 16));
  ml::require(cells == ml::Index{16} << level, "the cells must be 16 times a power of two");
  const ml::Index samples =
      std::max<ml::Index>(nodes_in_a_batch / (cells * cells) / ml::detail::simd::width, 1) *
      ml::detail::simd::width;
  const Pair pair = pair_named(name);
  const Timing form = timed(pair.form, level, samples, pair.control);
  const Timing peer = cells <= largest_for_peers || name == "paper"
                          ? timed(pair.peer, level, samples, pair.control)
                          : Timing{NAN, NAN};
  fmt::print("| {} | {} | {:.0f} | {:.0f} | {:.3g} | {:.1e} |\n", name, cells, form.nanoseconds,
             peer.nanoseconds, peer.nanoseconds / form.nanoseconds,
             std::abs(form.loss / peer.loss - 1));
  std::fflush(stdout);
}

}  // namespace

int main(int count, char** arguments) try {
  std::vector<std::string> names{"pollutant", "wells", "elasticity", "paper"};
  std::vector<ml::Index> sizes{64, 256, 1024};
  if (count > 1) names = {arguments[1]};
  if (count > 2) sizes.clear();
  for (int k = 2; k < count; ++k) sizes.push_back(std::stol(arguments[k]));
  fmt::print(
      "| problem | cells | form, ns a node | peer | peer over form | difference of the losses "
      "|\n|---|---|---|---|---|---|\n");
  for (const std::string& name : names) {
    for (const ml::Index cells : sizes) race(name, cells);
  }
} catch (const std::exception& error) {
  fmt::print(stderr, "{}\n", error.what());
  return 1;
}
