#pragma once

#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/linalg/blocks/block.hpp>

namespace mlsgd::detail::blocks {

/// A coarser level for a graph that is no refinement of another: a maximal independent set of its
/// nodes, as in Chan and Smith (1994). Each other node lies between two neighbours in that set.
class Thinning {
  using Id = unstructured::Id;

 public:
  /// Empty if that would leave too many nodes.
  static unstructured::Parents of(const unstructured::EdgeGraph& graph,
                                  const std::vector<Held>& held) {
    constexpr double most_share = 0.7;
    Thinning thinning(graph, held);
    unstructured::Parents parents(thinning.count_ <= most_share * graph.nodes() ? graph.nodes()
                                                                                : 0);
    for (Id i = 0; i < std::ssize(parents); ++i) parents[i] = thinning.parents_of(i);
    return parents;
  }

 private:
  static constexpr Id none = -1;

  /// Nodes are only stood for by ones that are held alike, so that the boundary stays where it is.
  Thinning(const unstructured::EdgeGraph& graph, const std::vector<Held>& held)
      : around_(graph), held_(held), number_(graph.nodes(), none), seen_from_(graph.nodes(), none) {
    for (Id i = 0; i < graph.nodes(); ++i) {
      const auto links = around_.of(i);
      const auto stands_for_it = [&](auto link) {
        return number_[link.node] != none && held[link.node] == held[i];
      };
      if (std::none_of(links.begin(), links.end(), stands_for_it)) number_[i] = count_++;
    }
  }

  /// The two that share the fewest of the node's neighbours lie most nearly opposite.
  std::array<Id, 2> parents_of(Id node) {
    if (number_[node] != none) return {number_[node], number_[node]};
    near_.clear();
    for (const auto link : around_.of(node)) {
      if (number_[link.node] != none && (held_[node] & ~held_[link.node]) == 0)
        near_.push_back(link.node);
    }
    std::array<Id, 2> best{near_[0], near_[0]};
    int fewest = std::numeric_limits<int>::max();
    for (std::size_t a = 1; a < near_.size(); ++a) {
      for (const auto link : around_.of(near_[a])) seen_from_[link.node] = near_[a];
      for (std::size_t b = 0; b < a; ++b) {
        const bool is_pinned = held_[near_[a]] != held_[node] && held_[near_[b]] != held_[node];
        int shared = 0;
        for (const auto link : around_.of(near_[b]))
          shared += seen_from_[link.node] == near_[a] ? 1 : 0;
        if (!is_pinned && shared < fewest) fewest = shared, best = {near_[a], near_[b]};
      }
    }
    return {number_[best[0]], number_[best[1]]};
  }

  unstructured::Neighbours around_;
  const std::vector<Held>& held_;
  std::vector<Id> number_, seen_from_, near_;
  Id count_ = 0;
};

}  // namespace mlsgd::detail::blocks
