// Times one large sample, from y to the gradient, on one core and split over all ranks; or, without
// mpiexec, over all threads. Rounds alternate, and each side keeps its best.
//
//     mpiexec -n 2 benchmark_solver_split [rounds]

#include <chrono>
#include <mlsgd/parallel/mpi.hpp>

#include "tuned.hpp"

namespace bench {
namespace {

template <int Dim>
class Sample {
 public:
  Sample(const PaperProblem<Dim>& problem, const ml::Team& team)
      : team_(team), solver_(problem.solvers.make({.team = team})) {
    const ml::Range own = problem.box.partition(0, team.size())[team.rank()];
    z_ = problem.control().segment(own.begin, own.size());
    problem.fields.make({.team = team}).draw_lanes({{}, 0, 1}, y_);
  }

  /// In seconds.
  double time(int threads) {
    const ml::detail::ThreadShare share(threads);
    static_cast<void>(team_.max(0.0));
    const auto start = std::chrono::steady_clock::now();
    double loss = 0;
    solver_.solve_lanes(y_, z_, std::span(&loss, 1));
    solver_.gradient_lanes(gradient_);
    return team_.max(
        std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  }

 private:
  ml::Team team_;
  ml::DiffusionSolver solver_;
  Vector z_;
  ml::Lanes y_;
  ml::ScaledLanes gradient_;
};

template <int Dim>
void compare(Index cells, const ml::Team& world, int rounds) {
  const PaperProblem<Dim> problem(cells);
  std::optional<Sample<Dim>> whole;
  if (world.rank() == 0) whole.emplace(problem, ml::Team());
  Sample<Dim> split(problem, world);
  const int threads = world.size() > 1 ? 1 : ml::detail::available_threads();
  double alone = HUGE_VAL;
  double together = HUGE_VAL;
  for (int round = 0; round < rounds; ++round) {
    // The first of two runs fills the caches.
    for (int run = 0; run < 2 && whole; ++run) alone = std::min(alone, whole->time(1));
    for (int run = 0; run < 2; ++run) together = std::min(together, split.time(threads));
  }
  if (world.rank() > 0) return;
  fmt::print("{}^{}: {:.1f} ms on one core, {:.1f} ms on {} ranks of {} threads: {:.2f}x\n", cells,
             Dim, 1e3 * alone, 1e3 * together, world.size(), threads, alone / together);
}

}  // namespace
}  // namespace bench

int main(int argc, char** argv) {
  const mlsgd::MpiSession session;
  const int rounds = argc > 1 ? std::max(std::atoi(argv[1]), 1) : 10;
  bench::compare<2>(1024, session.world(), rounds);
  bench::compare<3>(128, session.world(), rounds);
}
