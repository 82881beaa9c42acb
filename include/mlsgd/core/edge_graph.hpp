#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <mlsgd/core/types.hpp>
#include <numeric>
#include <vector>

namespace mlsgd::detail::unstructured {

/// A node, edge or cell number. Half as wide as Index, because kernels stream these.
using Id = std::int32_t;

/// Whether a node's value is unknown (1) or prescribed (0).
using FreeNodes = std::vector<std::uint8_t>;

/// For each node, the two nodes of the next coarser mesh between which it lies.
using Parents = std::vector<std::array<Id, 2>>;

/// An undirected graph. Node i holds its edges to lower nodes, sorted: edge e joins i and
/// `lower[e]` for e from `start[i]` to `start[i + 1]`.
struct EdgeGraph {
  std::vector<Id> start{0};
  std::vector<Id> lower;

  [[nodiscard]] Id nodes() const { return static_cast<Id>(start.size()) - 1; }
  [[nodiscard]] Id edges() const { return start.back(); }

  /// The largest difference between the numbers of two neighbours.
  [[nodiscard]] Id band() const {
    Id widest = 0;
    for (Id i = 0; i < nodes(); ++i) {
      if (start[i] < start[i + 1]) widest = std::max(widest, i - lower[start[i]]);
    }
    return widest;
  }

  /// The edge between two neighbours.
  [[nodiscard]] Id edge(Id a, Id b) const {
    const Id high = std::max(a, b);
    const Id* first = lower.data() + start[high];
    for (Id count = start[high + 1] - start[high]; count > 1; count -= count / 2) {
      first += first[count / 2] <= std::min(a, b) ? count / 2 : 0;
    }
    return static_cast<Id>(first - lower.data());
  }

  /// Calls `visit(edge, high, low)` for each edge in order.
  template <std::invocable<Id, Id, Id> Visit>
  void for_each_edge(const Visit& visit) const {
    for (Id i = 0; i < nodes(); ++i) {
      for (Id e = start[i]; e < start[i + 1]; ++e) visit(e, i, lower[e]);
    }
  }

  /// `pairs(join)` calls `join(a, b)` for each edge, in any order and as often as it likes.
  template <class Pairs>
  static EdgeGraph from_pairs(Id nodes, const Pairs& pairs) {
    std::vector<Index> end(nodes + 1);
    pairs([&](Id a, Id b) { ++end[std::max(a, b) + 1]; });
    std::partial_sum(end.begin(), end.end(), end.begin());
    std::vector<Id> repeated(end.back());
    pairs([&](Id a, Id b) { repeated[end[std::max(a, b)]++] = std::min(a, b); });

    EdgeGraph graph;
    graph.start.resize(nodes + 1);
    std::vector<Id> seen_from(nodes, -1);
    Id kept = 0;
    Index next = 0;
    for (Id i = 0; i < nodes; ++i) {
      for (; next < end[i]; ++next) {
        const Id j = repeated[next];
        repeated[kept] = j;
        kept += seen_from[j] != i;
        seen_from[j] = i;
      }
      std::sort(repeated.begin() + graph.start[i], repeated.begin() + kept);
      graph.start[i + 1] = kept;
    }
    graph.lower.assign(repeated.begin(), repeated.begin() + kept);
    return graph;
  }
};

/// The same graph with every edge at both of its ends, sorted by neighbour.
struct Neighbours {
  struct Link {
    Id node;
    Id edge;
  };
  struct Links {
    const Link* first;
    const Link* last;
    [[nodiscard]] const Link* begin() const { return first; }
    [[nodiscard]] const Link* end() const { return last; }
  };

  explicit Neighbours(const EdgeGraph& graph)
      : start(graph.nodes() + 1), links(2 * graph.lower.size()) {
    graph.for_each_edge([&](Id, Id i, Id j) { ++start[i + 1], ++start[j + 1]; });
    std::partial_sum(start.begin(), start.end(), start.begin());
    std::vector<Index> next = start;
    graph.for_each_edge([&](Id e, Id i, Id j) {
      links[next[i]++] = {j, e};
      links[next[j]++] = {i, e};
    });
  }

  [[nodiscard]] Links of(Id node) const {
    return {links.data() + start[node], links.data() + start[node + 1]};
  }

  std::vector<Index> start;
  std::vector<Link> links;
};

/// The nodes in breadth-first order, one connected part after the other.
struct Traversal {
  std::vector<Id> order;
  std::vector<Id> part;  ///< For each node, the lowest node that is connected to it.

  explicit Traversal(const EdgeGraph& graph) : part(graph.nodes(), -1) {
    const Neighbours neighbours(graph);
    order.reserve(part.size());
    std::size_t next = 0;
    for (Id root = 0; root < graph.nodes(); ++root) {
      if (part[root] >= 0) continue;
      part[root] = root;
      for (order.push_back(root); next < order.size(); ++next) {
        for (const auto link : neighbours.of(order[next])) {
          if (part[link.node] >= 0) continue;
          part[link.node] = root;
          order.push_back(link.node);
        }
      }
    }
  }
};

}  // namespace mlsgd::detail::unstructured
