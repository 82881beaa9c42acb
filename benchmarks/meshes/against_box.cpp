// The time of a sample for each node, on a Gmsh mesh of the unit square or cube and on a box of the
// same size: field, set-up, state, adjoint and accumulation, as the estimator runs them on one
// thread. A sample of a refined mesh includes its coarse partner.
//
//     bench_meshes_2d MESH.msh REFINEMENTS [MESH.msh REFINEMENTS ...]

#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/fields/matern.hpp>
#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/io/gmsh.hpp>
#include <mlsgd/pde/diffusion.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>

#include "../paper_target.hpp"

namespace {

namespace ml = mlsgd;
constexpr int dimension = DIMENSION;

/// Each call runs one batch of the paper's problem, and returns its nanoseconds a node and sample.
template <ml::MeshHierarchy M>
auto timer(const M& mesh, int level) {
  const ml::Distributed controls(mesh);
  const ml::Problem problem(controls, ml::matern(mesh, {.variance = 1.5, .length = 0.1}),
                            ml::lognormal_diffusion(controls, {.target = paper_target<dimension>}),
                            {.cost = 1e-8});
  ml::Multilevel estimator(problem, {.threads = 1});
  const ml::Index nodes = mesh.nodes(level);
  const ml::Index samples =
      ml::detail::round_up(4'000'000 / nodes + 1, estimator.facts(level).grain);
  ml::Batch batch{.counts = {samples}, .coarsest = std::max(level - 1, 0)};
  if (level > 0) batch.counts = {1, samples};
  const ml::Iterate x{level, 50 * ml::nodal_values(mesh, level, paper_target<dimension>)};
  return [=, estimator = std::move(estimator)]() mutable {
    ++batch.step;
    return 1e9 * estimator.estimate(x, batch).levels.back().seconds_per_sample /
           static_cast<double>(nodes);
  };
}

void compare(const ml::Mesh<dimension>& mesh, int level) {
  // The nearest power of two, at which the box is at its best.
  const double side = std::pow(static_cast<double>(mesh.nodes(level)), 1.0 / dimension) - 1;
  const ml::Index cells = ml::Index{1} << std::lround(std::log2(side));
  const ml::Box<dimension> box({.cells = std::max<ml::Index>(cells >> level, 1)});
  auto on_mesh = timer(mesh, level);
  auto on_box = timer(box, level);
  double mesh_time = HUGE_VAL, box_time = HUGE_VAL;
  for (int round = 0; round < 3; ++round) {
    mesh_time = std::min(mesh_time, on_mesh());
    box_time = std::min(box_time, on_box());
  }
  fmt::print("{:>11} {:>11} {:>9} {:>9.1f} {:>9} {:>9.1f} {:>6.2f}\n", mesh.nodes(0), level,
             mesh.nodes(level), mesh_time, box.nodes(level), box_time, mesh_time / box_time);
}

}  // namespace

int main(int count, char** arguments) try {
  ml::detail::require(count >= 3 && count % 2 == 1, "usage: {} MESH.msh REFINEMENTS ...",
                      arguments[0]);
  fmt::print("input nodes refinements     nodes   mesh ns box nodes    box ns  ratio\n");
  for (int i = 1; i < count; i += 2) {
    const auto mesh = ml::read_gmsh<dimension>(arguments[i]);
    const int finest = std::stoi(arguments[i + 1]);
    for (int level = 0; level <= finest; ++level) compare(mesh, level);
  }
} catch (const std::exception& error) {
  fmt::print(stderr, "{}\n", error.what());
  return 1;
}
