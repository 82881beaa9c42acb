// One sample on a mesh: in pieces, over threads and over ranks.

#include <tbb/global_control.h>
#include <tbb/task_arena.h>

#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/mlsgd.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>

#ifdef MLSGD_TEST_METIS
#include <mlsgd/parallel/metis.hpp>
#include <thread>
#endif

#include "meshes/shapes.hpp"
#include "support/catch.hpp"
#include "support/world.hpp"

namespace one_sample_test {
namespace {

namespace ml = mlsgd;
using ml::Condition;
using ml::Index;
using ml::Vector;

struct Answer {
  double loss;
  Vector state;
  Vector gradient;
  Vector response;
  int iterations;

  bool operator==(const Answer&) const = default;
};

template <int Dim>
struct Case {
  ml::Mesh<Dim> mesh;
  int level;
  ml::DiffusionOptions<Dim> options{.target = 0.3};
  ml::detail::ControlAction<Dim> action{};

  [[nodiscard]] Answer answer(const ml::SolverOptions& accuracy, const ml::Team& team = {}) const {
    const auto pde = ml::detail::steady_diffusion(mesh, action, options, accuracy);
    const auto field = ml::matern(mesh, {.variance = 2, .length = 0.2});
    Vector y;
    ml::detail::IndependentFields(std::vector(pde.fields(), field))
        .make({level, 1, team})
        .draw(ml::Noise({3}, 0), y);
    const auto* wells = std::get_if<ml::detail::AtWells<Dim>>(&action);
    const Vector z =
        Vector::LinSpaced(wells ? std::ssize(wells->centres) : mesh.nodes(level), 1, 2);
    const ml::detail::Partition parts = ml::detail::even_partition(mesh.nodes(level), team.size());
    const ml::Range own = parts[team.rank()];

    auto solver = pde.make({level, 1, team});
    Answer found{solver.solve(y, z), Vector(mesh.nodes(level)), z, z, solver.iterations()};
    solver.state(y);
    found.state.segment(own.begin, own.size()) = y;
    team.all_gather(found.state.data(), parts);
    solver.gradient(found.gradient);
    solver.gradient_of(Vector::Ones(own.size()), found.response);
    CHECK(solver.in_double() == (accuracy.tolerance < 1e-6));
    return found;
  }
};

double distance(const Answer& found, const Answer& exact) {
  const auto apart = [](const Vector& a, const Vector& b) { return (a - b).norm() / b.norm(); };
  return std::max({std::abs(found.loss / exact.loss - 1), apart(found.state, exact.state),
                   apart(found.gradient, exact.gradient), apart(found.response, exact.response)});
}

/// Refined, aggregated and stretched meshes of several pieces, with every kind of control.
template <class Check>
void for_cases(const Check& check) {
  const ml::Mesh<2> square = shapes::rough_cube<2>(15);
  const ml::BoundaryCondition<2> sealed{Condition::flux};
  const auto lens = [](const ml::Point<2>& x) { return x[0] > 0.4 && x[1] < 0.6; };
  check(Case<2>{square, 3});
  check(Case<2>{shapes::rough_cube<2>(90), 0, {.target = 0.3}, ml::detail::OnBoundary{{"left"}}});
  check(Case<2>{square,
                3,
                {.boundary = {{"default", sealed}, {"top", {Condition::transfer, 2.0, 1.0}}},
                 .materials = {{"lens", {.region = lens, .mean = 2.0, .field = 1}}}},
                ml::detail::AtWells<2>{{{0.3, 0.4}, {0.7, 0.2}}, 0.05}});
  // No solution in float has a small residual here, so it is refined.
  check(Case<2>{square, 3, {.reaction = 1e-3, .boundary = {{"default", sealed}}}});
  check(Case<2>{ml::Mesh<2>(shapes::rough_box<2>({.upper = {1.0, 0.02}, .cells = 12}, 0)), 3});
  check(Case<3>{shapes::rough_cube<3>(5), 2});
}

template <int First>
std::vector<int> dealt_round(std::span<const Index> start, std::span<const Index> /*neighbours*/,
                             int parts) {
  std::vector<int> pieces(start.size() - 1);
  for (std::size_t i = 0; i < pieces.size(); ++i)
    pieces[i] = First + static_cast<int>(i / 7) % parts;
  return pieces;
}

constexpr ml::SolverOptions accurate{.tolerance = 1e-5};

}  // namespace

TEST_CASE("a sample in pieces agrees with double, however the mesh is cut", "[long]") {
  for_cases([](const auto& problem) {
    CAPTURE(problem.mesh.nodes(problem.level));
    const Answer exact = problem.answer({.tolerance = 1e-9});
    CHECK(distance(problem.answer(accurate), exact) < 1e-4);
#ifdef MLSGD_TEST_METIS
    CHECK(distance(problem.answer({.tolerance = 1e-5, .partitioner = ml::metis}), exact) < 1e-4);
#endif
  });
}

#ifdef MLSGD_TEST_METIS
TEST_CASE("a SIGTERM reaches its own handler while METIS partitions") {
  constexpr Index nodes = 200000;
  std::vector<Index> start{0}, neighbours;
  for (Index node = 0; node < nodes; ++node) {
    for (const Index step : {Index{1}, Index{450}, nodes - 450, nodes - 1})
      neighbours.push_back((node + step) % nodes);
    start.push_back(std::ssize(neighbours));
  }
  static std::atomic<int> caught = 0;
  const auto before = std::signal(SIGTERM, [](int) { ++caught; });
  std::atomic<bool> is_done = false;
  int sent = 0;
  std::thread sender([&] {
    for (; !is_done; std::this_thread::sleep_for(std::chrono::milliseconds(2)), ++sent)
      std::raise(SIGTERM);
  });
  const std::vector<int> pieces = ml::metis(start, neighbours, 16);
  is_done = true;
  sender.join();
  std::signal(SIGTERM, before);
  CHECK(caught == sent);
  CHECK(std::count(pieces.begin(), pieces.end(), 15) == Approx(nodes / 16.0).epsilon(0.05));
}
#endif

TEST_CASE("ranks do not change the bits of a sample on a mesh", "[mpi][long]") {
  for_cases([](const auto& problem) {
    CAPTURE(problem.mesh.nodes(problem.level));
    CHECK((problem.answer(accurate, world()) == problem.answer(accurate)));
  });
}

TEST_CASE("ranks share a sample on a mesh that is small, or needs double", "[mpi]") {
  const Case<2> small{shapes::rough_cube<2>(6), 1};
  for (const ml::SolverOptions& accuracy : {accurate, ml::SolverOptions{.tolerance = 1e-8}})
    CHECK((small.answer(accuracy, world()) == small.answer(accuracy)));
}

TEST_CASE("threads do not change the bits of a sample on a mesh") {
  const Case<2> problem{shapes::rough_cube<2>(20), 3};
  const tbb::global_control allowed(tbb::global_control::max_allowed_parallelism, 3);
  const auto on = [&](int threads) {
    return tbb::task_arena(threads).execute([&] { return problem.answer(accurate); });
  };
  CHECK((on(1) == on(3)));
}

TEST_CASE("a partitioner may cut badly, but must name pieces that exist") {
  const Case<2> problem{shapes::rough_cube<2>(11), 3};
  CHECK(distance(problem.answer({.tolerance = 1e-5, .partitioner = dealt_round<0>}),
                 problem.answer(accurate)) < 1e-4);
  CHECK_THROWS_WITH(problem.answer({.partitioner = dealt_round<1>}), mentions("partitioner"));
}

TEST_CASE("the estimator splits samples on a mesh over ranks", "[mpi]") {
  const ml::Mesh<2> mesh = shapes::rough_cube<2>(22);
  const ml::Distributed controls(mesh);
  const ml::Problem problem(controls, ml::matern(mesh, {.length = 0.2}),
                            ml::lognormal_diffusion(controls, {.target = 0.3}, accurate), {});
  const ml::Iterate x{2, Vector::Ones(mesh.nodes(2))};
  const auto both = [&](const ml::EstimatorOptions& options) {
    const ml::Multilevel estimator(problem, options);
    return std::pair(
        estimator.estimate(x, {.counts = {3, 2, 2}}),
        estimator.estimate(x, {.counts = {2}, .coarsest = 2, .quantity = ml::Quantity::state}));
  };
  const auto [whole, state] = both({});
  const auto [split, split_state] = both({.team = world(), .ranks_per_sample = world().size()});
  CHECK(split.levels.back().ranks_per_sample == world().size());
  CHECK(split.objective == Approx(whole.objective).epsilon(1e-4));
  CHECK((split.gradient - whole.gradient).norm() < 1e-4 * whole.gradient.norm());
  CHECK((split_state.state.mean - state.state.mean).norm() < 1e-4 * state.state.mean.norm());
}

TEST_CASE("a few samples on a large mesh leave the lanes", "[long]") {
  const ml::Mesh<2> mesh = shapes::rough_cube<2>(16);
  const ml::Distributed controls(mesh);
  const ml::Multilevel estimator(
      ml::Problem(controls, ml::matern(mesh), ml::lognormal_diffusion(controls, {}), {}));
  const ml::Iterate x{4, Vector::Ones(mesh.nodes(4))};
  const auto level = [&](Index samples) {
    return estimator.estimate(x, {.counts = {samples}, .coarsest = 4, .keep_losses = 1}).levels[0];
  };
  const ml::LevelEstimate few = level(1), many = level(ml::detail::simd::width);
  CHECK(few.lanes == 1);
  CHECK(many.lanes == ml::detail::simd::width);
  CHECK(few.losses[0].fine == Approx(many.losses[0].fine).epsilon(1e-3));
}

}  // namespace one_sample_test
