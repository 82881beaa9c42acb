#pragma once

#include <memory>
#include <mlsgd/core/compiled.hpp>
#include <mlsgd/linalg/blocks/subdomains.hpp>
#include <mlsgd/linalg/blocks/thinning.hpp>
#include <mlsgd/linalg/fill.hpp>
#include <optional>

// What all samples' matrices on a level have in common.

namespace mlsgd::detail::blocks {

using unstructured::Fill;
using unstructured::Parents;

struct Pattern {
  /// After the last, for what belongs nowhere.
  static constexpr Id spare_edges = 128;

  EdgeGraph graph;
  std::vector<Held> held;
  int dimension = 0;
  Subdomains subdomains{};

  [[nodiscard]] Id nodes() const { return graph.nodes(); }
};

/// How a matrix becomes Pᵀ A P, where P interpolates linearly.
struct Coarsening {
  /// Of a fine edge in a coarse one.
  struct Share {
    Id fine, coarse;
    float weight;
  };

  /// A coarse component is held if any fine one that it reaches is, so P needs no mask.
  Coarsening(const Pattern& fine, Parents of_nodes) : parents(std::move(of_nodes)) {
    Id nodes = 0;
    for (const auto& [a, b] : parents) nodes = std::max({nodes, a + 1, b + 1});
    coarse.held.resize(nodes);
    for (Id i = 0; i < fine.nodes(); ++i) {
      for (const Id parent : parents[i]) coarse.held[parent] |= fine.held[i];
    }
    const auto for_each_pair = [&](const auto& visit) {
      fine.graph.for_each_edge([&](Id edge, Id i, Id j) {
        const int of_i = parents[i][0] == parents[i][1] ? 1 : 2;
        const int of_j = parents[j][0] == parents[j][1] ? 1 : 2;
        for (int k = 0; k < of_i * of_j; ++k) {
          const Id a = parents[i][k % of_i], b = parents[j][k / of_i];
          if (a != b) visit(edge, a, b, 1.F / static_cast<float>(of_i * of_j));
        }
      });
    };
    coarse.graph = EdgeGraph::from_pairs(nodes, [&](const auto& join) {
      for_each_pair([&](Id, Id a, Id b, float) { join(a, b); });
      for (const auto& [a, b] : parents) {
        if (a != b) join(a, b);
      }
    });
    coarse.subdomains = Subdomains(coarse.graph);
    for_each_pair([&](Id edge, Id a, Id b, float weight) {
      (a > b ? straight : flipped).push_back({edge, coarse.graph.edge(a, b), weight});
    });
    for (const auto& [a, b] : parents) halved.push_back(a == b ? -1 : coarse.graph.edge(a, b));
    list_children();
  }

  Parents parents;
  Pattern coarse;
  std::vector<Share> straight, flipped;
  std::vector<Id> halved;  ///< For each fine node, the coarse edge that it lies on, or -1.
  /// For each coarse node, the fine ones that take half of it; its own comes twice. The number
  /// after the last node's fills each list up to an even length.
  std::vector<Id> child_start, children;

 private:
  void list_children() {
    child_start.resize(coarse.held.size() + 1);
    for (const auto& [a, b] : parents) ++child_start[a + 1], ++child_start[b + 1];
    for (std::size_t j = 1; j < child_start.size(); ++j)
      child_start[j] += child_start[j] % 2 + child_start[j - 1];
    children.assign(child_start.back(), static_cast<Id>(parents.size()));
    std::vector<Id> next = child_start;
    for (Id i = 0; i < std::ssize(parents); ++i) {
      for (const Id parent : parents[i]) children[next[parent]++] = i;
    }
  }
};

/// The levels of a multigrid cycle, down to one that is factorised.
struct Hierarchy {
  std::vector<Coarsening> steps;
  Fill bottom;
  std::optional<unstructured::Neighbours> second{};  ///< Of the level below the finest.

  /// What the factorisation of a mesh that has no coarser one may take, before it is thinned.
  static double affordable_products(double finest_nodes) {
    return std::max(600 * finest_nodes, 3e6);
  }

  /// `parents_of(depth)` is empty where no coarser mesh is left. Gives nothing if the factors of
  /// the last would hold more than `most_entries` blocks.
  template <std::invocable<int> ParentsOf>
  static std::optional<Hierarchy> of(const Pattern& finest, const ParentsOf& parents_of,
                                     double most_entries, bool may_thin) {
    // For each node of the level. Below it, a factorisation costs less than the cycles.
    constexpr double cheap_products = 120;
    constexpr Id never_cheap = 5000;
    Hierarchy found;
    bool has_meshes = true;
    for (int depth = 0;; ++depth) {
      const Pattern& last = depth == 0 ? finest : found.steps.back().coarse;
      Parents parents = has_meshes ? parents_of(depth) : Parents();
      has_meshes = !parents.empty();
      if (!has_meshes && may_thin) parents = Thinning::of(last.graph, last.held);
      std::optional<Fill> fill;
      if (!has_meshes || last.nodes() < never_cheap || last.graph.edges() < last.nodes())
        fill = Fill::within(last.graph,
                            parents.empty() ? HUGE_VAL
                            : has_meshes    ? cheap_products * last.nodes()
                                            : affordable_products(finest.nodes()),
                            most_entries);
      if (fill) {
        found.bottom = std::move(*fill);
        if (depth > 0) found.second.emplace(found.steps[0].coarse.graph);
        return found;
      }
      if (parents.empty()) return std::nullopt;
      Coarsening step(last, std::move(parents));
      found.steps.push_back(std::move(step));
    }
  }
};

}  // namespace mlsgd::detail::blocks
