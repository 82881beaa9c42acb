#pragma once

#include <tbb/info.h>

#include <cmath>
#include <mlsgd/parallel/control_groups.hpp>
#include <mlsgd/parallel/team.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail {

/// The bytes that `ulimit -v` and `ulimit -d` still allow this process.
inline double address_room() {
  const auto room = [](auto resource, double used) {
    rlimit limit{};
    return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY
               ? std::max(static_cast<double>(limit.rlim_cur) - used, 0.0)
               : std::numeric_limits<double>::infinity();
  };
  const MemoryUse use = memory_use();
  return std::min(room(RLIMIT_AS, use.addresses), room(RLIMIT_DATA, use.data));
}

/// oneTBB's stack for a worker, and its allocator's first blocks.
inline constexpr double addresses_of_a_thread = 8e6;

inline double free_on_node() { return std::min(available_memory(), ControlGroups().free_bytes()); }

/// Each core is shared among the ranks whose affinity includes it. Collective.
inline double core_share(const Team& node) {
  const std::vector<std::int64_t> own = allowed_cores();
  std::vector<std::int64_t> users = own;
  node.sum(users);
  constexpr double rounding = 1e-9;
  double cores = 0;
  for (std::size_t core = 0; core < own.size(); ++core) {
    if (own[core] != 0) cores += 1 / static_cast<double>(users[core]) + rounding;
  }
  if (cores == 0) cores = static_cast<double>(tbb::info::default_concurrency()) / node.size();
  return std::min(cores, std::ceil(ControlGroups().cores()) / node.size());
}

/// The memory that this process holds now, in bytes.
inline double resident_memory() { return detail::memory_use().resident; }

/// The most memory that this process has held, in bytes.
inline double peak_memory() { return detail::memory_use().peak; }

/// This rank's share of the cores that the ranks of `node` may use. Under `ulimit -v`, their stacks
/// take at most a quarter of what is left. Collective.
inline int default_threads(const Team& node = {}) {
  const double affordable = 1 + detail::address_room() / 4 / detail::addresses_of_a_thread;
  return std::max(1, static_cast<int>(std::min(detail::core_share(node), affordable)));
}

/// The bytes that one rank of `node` may hold in all, if it runs so many threads; 0 if `ulimit` has
/// no room for those. A tenth of what is free stays with the system. Under `ulimit -v`, threads
/// share one heap from now on.
inline double default_memory(const Team& node, int threads) {
  const double addresses = detail::address_room();
  if (std::isfinite(addresses)) detail::share_one_heap();
  const double own =
      addresses - std::max(threads - detail::running_threads(), 0) * detail::addresses_of_a_thread;
  if (own <= 0) return 0;
  return resident_memory() + 0.9 * std::clamp(detail::free_on_node() / node.size(), 0.0, own);
}

}  // namespace mlsgd::detail
