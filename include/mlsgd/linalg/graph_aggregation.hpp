#pragma once

#include <mlsgd/linalg/graph_cholesky.hpp>
#include <span>

namespace mlsgd::detail::unstructured {

/// How one fine node is interpolated. The weights add up to 1; unused ones are 0.
struct Interpolant {
  static constexpr int size = 4;
  std::array<Id, size> nodes{};
  std::array<float, size> weights{};
};

/// Smoothed aggregation of a Laplacian. Coarse node 0, the ground, stands for all fixed nodes, so
/// that the coarse operator is a Laplacian again. At most half of the free nodes remain.
class Aggregation {
 public:
  Id coarse_nodes = 1;
  std::vector<Interpolant> rows;

  Aggregation(const EdgeGraph& graph, std::span<const float> weights, const FreeNodes& free)
      : neighbours_(graph), weights_(weights), free_(free), aggregate_(graph.nodes(), ground) {
    form_aggregates();
    rows.reserve(aggregate_.size());
    for (Id i = 0; i < graph.nodes(); ++i) {
      rows.push_back(free[i] != 0 ? smoothed(i) : Interpolant{{ground}, {1}});
    }
  }

 private:
  static constexpr Id ground = 0;

  /// The free neighbours that pull about as hard as the strongest does.
  void find_strong(Id node) {
    float strongest = 0;
    for (const auto link : neighbours_.of(node)) {
      if (free_[link.node] != 0) strongest = std::max(strongest, weights_[link.edge]);
    }
    strong_.clear();
    for (const auto link : neighbours_.of(node)) {
      if (free_[link.node] != 0 && weights_[link.edge] > 0.4F * strongest) strong_.push_back(link);
    }
  }

  /// A node without a strong neighbour stays with the ground: smoothing alone solves it.
  void form_aggregates() {
    const auto nodes = static_cast<Id>(aggregate_.size());
    const auto is_taken = [&](Neighbours::Link link) { return aggregate_[link.node] != ground; };
    for (Id i = 0; i < nodes; ++i) {
      if (free_[i] == 0 || aggregate_[i] != ground) continue;
      find_strong(i);
      if (strong_.empty() || std::any_of(strong_.begin(), strong_.end(), is_taken)) continue;
      for (const auto link : strong_) aggregate_[link.node] = coarse_nodes;
      aggregate_[i] = coarse_nodes++;
    }
    const std::vector<Id> cores = aggregate_;
    for (Id i = 0; i < nodes; ++i) {
      if (free_[i] == 0 || cores[i] != ground) continue;
      float strongest = 0;
      for (const auto link : neighbours_.of(i)) {
        if (cores[link.node] == ground || weights_[link.edge] <= strongest) continue;
        strongest = weights_[link.edge];
        aggregate_[i] = cores[link.node];
      }
    }
  }

  /// One damped Jacobi step on the aggregates' indicators, cut to the largest weights.
  Interpolant smoothed(Id node) {
    // Along a line, where aggregates have three nodes, the lesser damping interpolates linearly.
    constexpr float on_a_line = 2.F / 3, elsewhere = 0.9F, most = 0.95F;
    float diagonal = 0;
    for (const auto link : neighbours_.of(node)) diagonal += std::max(weights_[link.edge], 0.F);
    std::array<float, 2> strongest{};
    for (const auto link : neighbours_.of(node)) {
      strongest[1] = std::max(strongest[1], std::min(strongest[0], weights_[link.edge]));
      strongest[0] = std::max(strongest[0], weights_[link.edge]);
    }
    const float damping = strongest[0] + strongest[1] > most * diagonal ? on_a_line : elsewhere;
    shares_.assign(1, {1 - damping, aggregate_[node]});
    for (const auto link : neighbours_.of(node)) {
      if (weights_[link.edge] <= 0) continue;
      const Id coarse = aggregate_[link.node];
      auto share = std::find_if(shares_.begin(), shares_.end(),
                                [&](const auto& other) { return other.second == coarse; });
      if (share == shares_.end()) share = shares_.insert(share, {0, coarse});
      share->first += damping * weights_[link.edge] / diagonal;
    }
    std::sort(shares_.rbegin(), shares_.rend());
    Interpolant row;
    row.nodes.fill(shares_[0].second);
    float total = 0;
    for (int k = 0; k < Interpolant::size && k < std::ssize(shares_); ++k) {
      if (shares_[k].first < 0.05F * shares_[0].first) break;
      row.nodes[k] = shares_[k].second;
      total += row.weights[k] = shares_[k].first;
    }
    for (float& weight : row.weights) weight /= total;
    return row;
  }

  Neighbours neighbours_;
  std::span<const float> weights_;
  const FreeNodes& free_;
  std::vector<Id> aggregate_;
  std::vector<Neighbours::Link> strong_;
  std::vector<std::pair<float, Id>> shares_;
};

}  // namespace mlsgd::detail::unstructured
