#pragma once

#include <metis.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <limits>
#include <memory>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/parallel/partitioner.hpp>

// No other header includes this one. A program that does must link METIS.

namespace mlsgd {

/// A Partitioner: the multilevel recursive bisection of METIS (Karypis and Kumar, 1998). It runs in
/// a child process, since METIS takes SIGTERM over for all threads, and a stop would be lost.
inline std::vector<int> metis(std::span<const Index> start, std::span<const Index> neighbours,
                              int parts) {
  detail::require(std::ssize(neighbours) <= std::numeric_limits<idx_t>::max(),
                  "metis: {} neighbours are too many for its {}-bit numbers", neighbours.size(),
                  8 * sizeof(idx_t));
  if (parts == 1) return std::vector<int>(start.size() - 1);
  std::vector<idx_t> offsets(start.begin(), start.end());
  std::vector<idx_t> adjacent(neighbours.begin(), neighbours.end());
  auto nodes = static_cast<idx_t>(start.size() - 1);
  const std::size_t bytes = start.size() * sizeof(idx_t);
  void* mapped = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (mapped == MAP_FAILED) throw std::bad_alloc();
  const std::shared_ptr<idx_t> shared(static_cast<idx_t*>(mapped),
                                      [bytes](idx_t* first) { munmap(first, bytes); });
  idx_t* pieces = shared.get();
  idx_t& status = pieces[nodes];

  // A scheduler signals all of a job's processes, so the child is born with SIGTERM blocked.
  sigset_t stop, before;
  sigemptyset(&stop);
  sigaddset(&stop, SIGTERM);
  pthread_sigmask(SIG_BLOCK, &stop, &before);
  const pid_t child = fork();
  if (child == 0) {
    idx_t constraints = 1, count = parts, cut = 0;
    status =
        METIS_PartGraphRecursive(&nodes, &constraints, offsets.data(), adjacent.data(), nullptr,
                                 nullptr, nullptr, &count, nullptr, nullptr, nullptr, &cut, pieces);
    _exit(0);
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  require<ComputationFailed>(child > 0, "metis: no process could be started for it");
  while (waitpid(child, nullptr, 0) < 0 && errno == EINTR) {
  }
  require<ComputationFailed>(status == METIS_OK, "metis: it failed with status {}", status);
  return {pieces, pieces + nodes};
}

}  // namespace mlsgd
