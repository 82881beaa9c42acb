// Prints the wall time of a whole sample in nanoseconds for each node, and the seconds that
// building its levels took. Beside the words of setting.hpp:
//
//     level=0 threads=1     a level above 0 is timed with its coarse partner, unless pair=0
//     samples=N             in a batch; without it, those of a few million nodes
//     controls=8 [recurs=1] the states alone, of one batch at so many controls
//     alone=1               sampler and solver alone, without lanes
//     metis=1               cuts meshes with METIS
//
// Under mpiexec the ranks share each sample.

#include <mlsgd/parallel/mpi.hpp>
#if __has_include(<mlsgd/parallel/metis.hpp>) && defined(WITH_METIS)
#include <mlsgd/parallel/metis.hpp>
#define CUTS_WITH_METIS
#endif

#include "setting.hpp"

namespace speed {
namespace {

// A commit may have a name in either.
using namespace mlsgd;
using namespace mlsgd::detail;

constexpr int rounds = 4;
constexpr ml::Index nodes_in_a_round = 3'000'000;

template <class B>
requires std::same_as<B, ml::Batch>
void let_recur(B& batch) {
  if constexpr (requires { batch.recurs; }) batch.recurs = true;
}

template <ml::ControlProblem P>
double seconds_alone(const P& problem, const ml::Iterate& x) {
  const ThreadShare one_core(1);
  auto sampler = problem.samplers.make({x.level});
  auto solver = problem.solvers.make({x.level});
  ml::Lanes y;
  ml::ScaledLanes gradient;
  double loss = 0, best = HUGE_VAL;
  for (ml::Index sample = 0; sample < ml::Index{3} * rounds; ++sample) {
    const Clock::time_point start = Clock::now();
    sampler.draw_lanes({{}, sample, 1}, y);
    solver.solve_lanes(y, x.control, {&loss, 1});
    solver.gradient_lanes(gradient);
    best = std::min(best, seconds_since(start));
  }
  return best;
}

/// For one sample, and for building. A pair's time leaves out that of the batch's coarsest level.
template <ml::GradientEstimator E>
std::array<double, 2> seconds_in_batches(E& estimator, const ml::Iterate& x,
                                         const Setting& setting) {
  // Whole batches of lanes for two threads.
  const ml::LevelFacts facts = estimator.facts(x.level);
  const ml::Index grain =
      2 * (setting.text("cells").empty() || setting.count("as_mesh", 0) != 0 ? simd::width
                                                                             : facts.grain);
  const ml::Index usual =
      (nodes_in_a_round / static_cast<ml::Index>(facts.nodes) / grain + 1) * grain;
  const ml::Index samples = setting.count("samples", static_cast<int>(usual));
  const int controls = setting.count("controls", 1);
  const bool paired = x.level > 0 && setting.count("pair", 1) != 0;
  ml::Batch batch{.counts = {samples}, .coarsest = x.level};
  if (paired) batch = {.counts = {1, samples}, .coarsest = x.level - 1};
  if (controls > 1) batch.quantity = ml::Quantity::loss;
  if (setting.count("recurs", 0) != 0) let_recur(batch);
  double best = HUGE_VAL, setup = 0;
  for (; batch.step <= rounds; ++batch.step) {
    double seconds = 0;
    for (int control = 1; control <= controls; ++control) {
      const ml::Iterate moved{x.level, control * x.control};
      const Clock::time_point start = Clock::now();
      const ml::Estimate estimate = estimator.estimate(moved, batch);
      setup += estimate.setup_seconds;
      seconds += paired ? estimate.levels.back().seconds_per_sample
                        : seconds_since(start) / static_cast<double>(samples * controls);
    }
    best = std::min(best, seconds);
  }
  return {best, setup};
}

template <ml::MeshHierarchy M>
void time_samples(const M& mesh, const Setting& setting, const ml::Team& team) {
  ml::SolverOptions solver;
#if defined(CUTS_WITH_METIS)
  if (setting.count("metis", 0) != 0) solver.partitioner = ml::metis;
#else
  if (setting.count("metis", 0) != 0) throw std::invalid_argument("this build has no METIS");
#endif
  const int level = setting.count("level", 0);
  const auto problem = problem_on(mesh, setting, solver);
  ml::Multilevel estimator(problem, {.threads = setting.count("threads", 1),
                                     .team = team,
                                     .ranks_per_sample = team.size() > 1 ? team.size() : 0});
  const ml::Range own = estimator.controls().part(level);
  const ml::Iterate x{level, 50 * ml::nodal_values(mesh, level, target_of<M::dimension>(setting))
                                      .segment(own.begin, own.size())};
  const auto [seconds, setup] = setting.count("alone", 0) != 0
                                    ? std::array{seconds_alone(problem, x), 0.0}
                                    : seconds_in_batches(estimator, x, setting);
  if (team.rank() == 0)
    fmt::print("{} {}\n", 1e9 * seconds / static_cast<double>(mesh.nodes(level)), setup);
}

}  // namespace
}  // namespace speed

int main(int count, char** arguments) try {
  const mlsgd::MpiSession mpi;
  const speed::Setting setting(count, arguments);
  speed::on_domain(setting,
                   [&](const auto& mesh) { speed::time_samples(mesh, setting, mpi.world()); });
} catch (const std::exception& error) {
  fmt::print(stderr, "{}\n", error.what());
  return 1;
}
