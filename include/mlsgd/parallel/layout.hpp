#pragma once

#include <cmath>
#include <mlsgd/parallel/transport.hpp>
#include <span>

namespace mlsgd::detail {

/// What one level of a batch asks of the ranks.
struct LevelDemand {
  Index tasks = 0;
  double task_cost = 1;
  int least_ranks = 1;  ///< For one task, to fit in memory.
  int most_ranks = 1;   ///< For one task, to be worth it.
};

/// Which ranks do a level's tasks: teams of consecutive ranks, each with its run of tasks. Ranks
/// that are left over sit the level out.
struct LevelLayout {
  int team_size = 1;
  Partition tasks;  ///< For each team.
};

/// The cost of a task on each rank of a team. Every doubling is taken to lose a tenth.
inline double split_cost(double cost, int team_size) {
  return cost * (1 + 0.1 * std::log2(team_size)) / team_size;
}

/// The paper's communicator split, for any number of ranks: the team size that ends the level
/// soonest. Ranks without a whole task of their own can work on `other_cost` meanwhile.
inline int best_team_size(const LevelDemand& demand, int ranks, double other_cost) {
  const auto duration = [&](int size) {
    const double time = static_cast<double>(divide_up(demand.tasks, ranks / size)) *
                        split_cost(demand.task_cost, size);
    if (size > 1) return time;
    return std::max(time - other_cost / ranks,
                    static_cast<double>(demand.tasks) * demand.task_cost / ranks);
  };
  int best = demand.least_ranks;
  for (int size = best + 1; size <= std::min(demand.most_ranks, ranks); ++size) {
    // A new team size costs a set-up, so it has to gain clearly.
    if (duration(size) < 0.9 * duration(best)) best = size;
  }
  return best;
}

/// Hands out tasks so that the loads of the teams end as level as they can.
inline Partition fill_evenly(Index tasks, double cost, std::span<double> loads) {
  const auto taken = [cost](double load, double height) {
    return static_cast<Index>(std::max(0.0, (height - load) / cost));
  };
  double low = *std::min_element(loads.begin(), loads.end());
  double high = low + cost * static_cast<double>(tasks + 1);
  while (high - low > cost / 64) {
    const double middle = (low + high) / 2;
    Index total = 0;
    for (const double load : loads) total += taken(load, middle);
    (total <= tasks ? low : high) = middle;
  }
  Index spare = tasks;
  for (const double load : loads) spare -= taken(load, low);
  Partition parts;
  Index next = 0;
  for (double& load : loads) {
    const Index extra = std::min(spare, taken(load, high) - taken(load, low));
    const Index count = taken(load, low) + extra;
    spare -= extra;
    parts.push_back({next, next + count});
    next += count;
    load += cost * static_cast<double>(count);
  }
  return parts;
}

/// Lays out a batch, given coarsest level first. The finest level goes first, and the many small
/// tasks of the coarse ones fill the gaps.
inline std::vector<LevelLayout> lay_out(std::span<const LevelDemand> demands, int ranks) {
  double other_cost = 0;
  for (const LevelDemand& d : demands) other_cost += static_cast<double>(d.tasks) * d.task_cost;
  std::vector<LevelLayout> layouts(demands.size());
  std::vector<double> loads(static_cast<std::size_t>(ranks));
  for (Index i = std::ssize(demands) - 1; i >= 0; --i) {
    const LevelDemand& demand = demands[i];
    other_cost -= static_cast<double>(demand.tasks) * demand.task_cost;
    const int size = best_team_size(demand, ranks, other_cost);
    std::vector<double> team_loads;
    for (auto first = loads.begin(); loads.end() - first >= size; first += size) {
      team_loads.push_back(*std::max_element(first, first + size));
    }
    layouts[i] = {size, fill_evenly(demand.tasks, split_cost(demand.task_cost, size), team_loads)};
    for (Index rank = 0; rank < std::ssize(team_loads) * size; ++rank) {
      if (!layouts[i].tasks[rank / size].empty()) loads[rank] = team_loads[rank / size];
    }
  }
  return layouts;
}

}  // namespace mlsgd::detail
