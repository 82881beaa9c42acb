#pragma once

#include <metis.h>

#include <limits>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/parallel/partitioner.hpp>
#include <mutex>

// No other header includes this one. A program that does must link METIS.

namespace mlsgd {

/// A Partitioner: the multilevel recursive bisection of METIS (Karypis and Kumar, 1998).
inline std::vector<int> metis(std::span<const Index> start, std::span<const Index> neighbours,
                              int parts) {
  detail::require(std::ssize(neighbours) <= std::numeric_limits<idx_t>::max(),
                  "metis: {} neighbours are too many for its {}-bit numbers", neighbours.size(),
                  8 * sizeof(idx_t));
  if (parts == 1) return std::vector<int>(start.size() - 1);
  std::vector<idx_t> offsets(start.begin(), start.end());
  std::vector<idx_t> adjacent(neighbours.begin(), neighbours.end());
  std::vector<idx_t> pieces(start.size() - 1);
  auto nodes = static_cast<idx_t>(pieces.size());
  idx_t constraints = 1, count = parts, cut = 0;
  static std::mutex one_at_a_time;  // Its random numbers are global, and seeded by each call.
  const std::lock_guard lock(one_at_a_time);
  const int status = METIS_PartGraphRecursive(&nodes, &constraints, offsets.data(), adjacent.data(),
                                              nullptr, nullptr, nullptr, &count, nullptr, nullptr,
                                              nullptr, &cut, pieces.data());
  detail::require<ComputationFailed>(status == METIS_OK, "metis: it failed with status {}", status);
  return {pieces.begin(), pieces.end()};
}

}  // namespace mlsgd
