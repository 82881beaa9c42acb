// Messages of any length, which go in pieces where MPI's counts would overflow.

#include <mlsgd/parallel/mpi.hpp>
#include <numeric>

#include "support/catch.hpp"
#include "support/world.hpp"

namespace {

using Numbers = std::vector<std::int64_t>;

/// Whether entry i is `first + step * i`.
bool count_up(std::span<const std::int64_t> values, std::int64_t first, std::int64_t step = 1) {
  return std::all_of(values.begin(), values.end(), [&](std::int64_t value) {
    return value == std::exchange(first, first + step);
  });
}

void check_messages(const mlsgd::Team& team, const mlsgd::detail::Partition& parts) {
  const mlsgd::Range own = parts[team.rank()];
  const int ranks = team.size();
  Numbers values(parts.back().end, -1);
  std::iota(values.begin() + own.begin, values.begin() + own.end, own.begin);
  team.all_gather(values.data(), parts);
  CHECK(count_up(values, 0));

  Numbers other(own.size());
  team.transport()->sum_scatter(values.data(), other.data(), parts);
  CHECK(count_up(other, ranks * own.begin, ranks));
  team.sum(values);
  CHECK(count_up(values, 0, ranks));

  std::iota(values.begin(), values.end(), team.rank());
  other.assign(values.size(), -1);
  const int before = (team.rank() + ranks - 1) % ranks;
  const mlsgd::detail::Send out{(team.rank() + 1) % ranks, std::as_bytes(std::span(values))};
  const mlsgd::detail::Receive in{before, std::as_writable_bytes(std::span(other))};
  team.transport()->exchange({&out, 1}, {&in, 1});
  CHECK(count_up(other, before));
  team.broadcast(std::span(values), ranks - 1);
  CHECK(count_up(values, ranks - 1));
}

}  // namespace

TEST_CASE("messages arrive whole however they are cut", "[mpi]") {
  for (const mlsgd::Index piece_bytes : {8, 20, 64, 4096}) {
    MPI_Comm copy = MPI_COMM_NULL;
    MPI_Comm_dup(mlsgd::mpi_communicator(world()), &copy);
    const mlsgd::Team team(std::make_shared<mlsgd::detail::MpiTransport>(copy, true, piece_bytes));
    for (const mlsgd::Index count : {0, 1, 2, 8, 37})
      check_messages(team, mlsgd::detail::even_partition(count, team.size()));
  }
}

// It needs 5 GB for each rank, so it runs only by name.
TEST_CASE("messages above 2 GB arrive whole", "[.huge][long]") {
  constexpr mlsgd::Index count = (mlsgd::Index{1} << 28) + 1000;
  mlsgd::detail::Partition parts(world().size(), {count - 3, count - 3});
  parts.front().begin = 0;
  parts.back().end = count;
  check_messages(world(), parts);
}

#ifdef MLSGD_ON_LINUX
TEST_CASE("ranks that are bound to one core know that they crowd it", "[mpi]") {
  cpu_set_t before;
  cpu_set_t one;
  sched_getaffinity(0, sizeof before, &before);
  CPU_ZERO(&one);
  CPU_SET(world().from_root(sched_getcpu()), &one);
  sched_setaffinity(0, sizeof one, &one);
  const mlsgd::Team bound = mlsgd::mpi_team(mlsgd::mpi_communicator(world()));
  sched_setaffinity(0, sizeof before, &before);
  CHECK(dynamic_cast<mlsgd::detail::MpiTransport&>(*bound.transport()).crowded() ==
        (world().size() > 1));
}
#endif
