// What every toolchain must get right: a closed form on a box and on a mesh, with the same bits on
// any threads and ranks.

#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/io/checkpoint.hpp>
#include <mlsgd/io/folder_lock.hpp>
#include <mlsgd/io/gmsh.hpp>
#include <mlsgd/io/npy.hpp>
#include <mlsgd/io/vtu.hpp>
#include <mlsgd/mlsgd.hpp>
#include <mlsgd/parallel/launcher.hpp>
#include <mlsgd/parallel/signals.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>

#include "support/catch.hpp"
#include "support/world.hpp"

namespace ml = mlsgd;

namespace {

/// The field is so long that it is one normal number, and the target is an eigenfunction.
template <class Mesh>
void check_closed_form(const Mesh& mesh, int refinements) {
  constexpr double pi = std::numbers::pi;
  constexpr double variance = 0.1;
  constexpr double cost = 1e-3;
  const auto target = [](ml::Point<2> x) { return std::sin(pi * x[0]) * std::sin(pi * x[1]); };
  const ml::Distributed controls(mesh);
  const ml::Problem problem(controls, ml::matern(mesh, {.variance = variance, .length = 1e3}),
                            ml::lognormal_diffusion(controls, {.target = target}), {.cost = cost});
  const auto solved = [&](const ml::EstimatorOptions& options) {
    ml::Multilevel estimator(problem, options);
    return ml::minimize(estimator,
                        {.budget = {.work = 2e7}, .seed = 1, .refinements = refinements});
  };
  const ml::Result alone = solved({.threads = 1});

  const double eigenvalue = 2 * pi * pi;
  const double optimum =
      (1 - std::exp(variance) / (std::exp(2 * variance) + cost * eigenvalue * eigenvalue)) / 8;
  constexpr double error_of_the_mesh = 0.01;
  CHECK(alone.objective.standard_error < 0.02 * optimum);
  CHECK(std::abs(alone.objective.value - optimum) <
        4 * alone.objective.standard_error + error_of_the_mesh * optimum);

  const ml::Result shared = solved({.threads = 2, .team = world()});
  CHECK(shared.objective.value == alone.objective.value);
  CHECK((shared.control.values == alone.control.values));
}

}  // namespace

TEST_CASE("the first exception of a parallel loop reaches the caller", "[mpi]") {
  const auto body = [](ml::Index i) { ml::require(i < 40, "task {}", i); };
  const ml::detail::ThreadShare share(2);
  CHECK_THROWS_WITH(ml::parallel_for(100, body), "task 40");
}

TEST_CASE("a box gives the closed form", "[mpi][long]") {
  check_closed_form(ml::Box<2>({.cells = 16}), 3);
}

TEST_CASE("a Gmsh mesh gives the closed form", "[mpi][long]") {
  const auto tests = std::filesystem::path(__FILE__).parent_path().parent_path();
  check_closed_form(ml::read_gmsh<2>(tests / "meshes/square.msh"), 2);
}
