// The least that needs Eigen, oneTBB, fmt and, where it is asked for, MPI.

#include <atomic>
#include <mlsgd/mesh/box.hpp>
#include <mlsgd/parallel/team.hpp>
#include <mlsgd/parallel/threads.hpp>

#ifdef WITH_MPI
#include <mlsgd/parallel/mpi.hpp>
#endif

int main() {
#ifdef WITH_MPI
  const mlsgd::MpiSession session;
  const mlsgd::Team& team = session.world();
#else
  const mlsgd::Team team;
#endif
  std::atomic<int> visits = 0;
  mlsgd::parallel_for(mlsgd::Box<2>({.cells = 2}).nodes(0), [&](mlsgd::Index) { ++visits; });
  const double total = team.sum(static_cast<double>(visits));
  if (team.rank() == 0) fmt::print("{}\n", total);
}
