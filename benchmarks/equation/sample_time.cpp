// The time of a whole sample with its gradient, on one thread. It uses only released names, so that
// compare.py can build it against an older commit too.
//
//     bench_equation box|mesh|cube paper|sealed|flow REFINEMENTS DEPTH
//
// It prints the nanoseconds for each node, and the seconds that building the level took. The domain
// is 1 by DEPTH, with as many cells along both sides and a correlation length of a tenth of each.

#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/mlsgd.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>

#include "../paper_target.hpp"

namespace {

namespace ml = mlsgd;

template <ml::MeshHierarchy M>
void time_samples(const M& mesh, std::string_view kind, int level, double depth) {
  constexpr int dim = M::dimension;
  constexpr int rounds = 5;
  constexpr ml::Index nodes_in_a_round = 4'000'000;
  const ml::Clock::time_point start = ml::Clock::now();
  const ml::Function<dim> target = [depth](ml::Point<dim> x) {
    x.back() /= depth;
    return paper_target<dim>(x);
  };
  ml::DiffusionOptions<dim> options{.target = target};
  // `sealed` has the value 0 at both ends and no flow elsewhere. In `flow` one end has the value 1.
  if (kind != "paper") {
    options.boundary = {{"default", {ml::Condition::flux}},
                        {"left", {ml::Condition::value, kind == "flow" ? 1.0 : 0.0}},
                        {"right", {}}};
  }
  ml::PerAxis<double, dim> length = 0.1;
  length.back() *= depth;
  const ml::Distributed controls(mesh);
  ml::Multilevel estimator(
      ml::Problem(controls, ml::matern(mesh, {.variance = 1.5, .length = length}),
                  ml::lognormal_diffusion(controls, options), {.cost = 1e-8}),
      {.threads = 1});
  const ml::Index nodes = mesh.nodes(level), grain = estimator.facts(level).grain;
  const ml::Iterate x{level, 50 * ml::nodal_values(mesh, level, target)};
  ml::Batch batch{.counts = {(nodes_in_a_round / nodes / grain + 1) * grain}, .coarsest = level};
  double setup = ml::seconds_since(start), best = HUGE_VAL;
  for (; batch.step < rounds; ++batch.step) {
    const ml::Estimate estimate = estimator.estimate(x, batch);
    setup += estimate.setup_seconds;
    best = std::min(best, estimate.levels.back().seconds_per_sample);
  }
  fmt::print("{} {}\n", 1e9 * best / static_cast<double>(nodes), setup);
}

ml::Mesh<2> triangles_of(const ml::Box<2>& box) {
  ml::MeshInput<2> input;
  for (ml::Index node = 0; node < box.nodes(0); ++node) input.points.push_back(box.point(0, node));
  for (ml::Index cell = 0; cell < box.simplices(0); ++cell)
    input.cells.push_back(box.simplex(0, cell));
  for (const std::string& name : box.boundary_names()) input.facets[name] = box.facets(0, name);
  return ml::Mesh<2>(input);
}

}  // namespace

int main(int count, char** arguments) try {
  if (count != 5)
    throw std::invalid_argument(
        "usage: bench_equation box|mesh|cube paper|sealed|flow REFINEMENTS DEPTH");
  const std::string_view domain = arguments[1];
  const int level = std::stoi(arguments[3]);
  const double depth = std::stod(arguments[4]);
  const ml::Box<2> box({.upper = {1.0, depth}, .cells = 16});
  if (domain == "box") time_samples(box, arguments[2], level, depth);
  if (domain == "mesh") time_samples(triangles_of(box), arguments[2], level, depth);
  if (domain == "cube")
    time_samples(ml::Box<3>({.upper = {1.0, 1.0, depth}, .cells = 16}), arguments[2], level, depth);
} catch (const std::exception& error) {
  fmt::print(stderr, "{}\n", error.what());
  return 1;
}
