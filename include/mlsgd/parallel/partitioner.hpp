#pragma once

#include <mlsgd/core/types.hpp>
#include <span>
#include <vector>

namespace mlsgd {

/// Cuts a graph into `parts` compact pieces of about one size, and returns each node's piece. The
/// neighbours of node i are those from `start[i]` to `start[i + 1]`. `parts` is a power of two, and
/// pieces are merged in pairs of consecutive numbers, as recursive bisection makes them. It must
/// give the same answer on every rank.
using Partitioner = std::vector<int> (*)(std::span<const Index> start,
                                         std::span<const Index> neighbours, int parts);

}  // namespace mlsgd
