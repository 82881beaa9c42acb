#pragma once

#include <memory>
#include <mlsgd/core/coarsening.hpp>
#include <mlsgd/core/edge_graph.hpp>

// The products Pᵀ A P with the interpolation of a Coarsening.
namespace mlsgd::detail::unstructured {

/// A dense vector of which few entries are in use at a time.
class SparseSum {
 public:
  explicit SparseSum(Index size) : values_(size), is_used_(size) {}

  void add(Id place, double value) {
    if (std::exchange(is_used_[place], 1) == 0) used_.push_back(place);
    values_[place] += value;
  }

  void sort() { std::sort(used_.begin(), used_.end()); }

  /// Calls `take(place, value)` for those in use, and clears them.
  template <std::invocable<Id, double> Take>
  void drain(const Take& take) {
    for (const Id place : used_) {
      is_used_[place] = 0;
      take(place, std::exchange(values_[place], 0));
    }
    used_.clear();
  }

 private:
  std::vector<double> values_;
  std::vector<std::uint8_t> is_used_;
  std::vector<Id> used_;
};

/// For symmetric matrices on a graph, whose entries are the nodes' and then the edges'.
class MatrixProduct {
 public:
  MatrixProduct(const EdgeGraph& fine, std::shared_ptr<const Coarsening> coarsening)
      : p_(std::move(coarsening)), neighbours_(fine), first_(p_->nodes() + 2) {
    for (const Coarsening::Share share : p_->shares) ++first_[share.node + 2];
    std::partial_sum(first_.begin(), first_.end(), first_.begin());
    columns_.resize(p_->shares.size());
    for (Id i = 0; i < fine.nodes(); ++i) {
      for (const auto [node, weight] : p_->row(i)) columns_[first_[node + 1]++] = {i, weight};
    }
    EdgeGraph made;
    for_each_entry([](Index) { return 1.0; },
                   [&](Id a, Id b, double) {
                     b < a ? made.lower.push_back(b)
                           : made.start.push_back(static_cast<Id>(made.lower.size()));
                   });
    graph = std::make_shared<const EdgeGraph>(std::move(made));
  }

  std::shared_ptr<const EdgeGraph> graph;

  std::vector<double> operator()(const std::vector<double>& entries) const {
    std::vector<double> product(graph->nodes());
    for_each_entry([&](Index k) { return entries[k]; },
                   [&](Id a, Id b, double value) {
                     b < a ? product.push_back(value) : void(product[a] = value);
                   });
    return product;
  }

 private:
  /// Of the lower triangle, row by row.
  template <std::invocable<Index> Entry, std::invocable<Id, Id, double> Take>
  void for_each_entry(const Entry& entry, const Take& take) const {
    const Index nodes = p_->fine_nodes();
    SparseSum half(nodes), row(p_->nodes());
    for (Id a = 0; a < p_->nodes(); ++a) {
      for (Index k = first_[a]; k < first_[a + 1]; ++k) {
        const auto [i, weight] = columns_[k];
        half.add(i, weight * entry(i));
        for (const auto link : neighbours_.of(i))
          half.add(link.node, weight * entry(nodes + link.edge));
      }
      half.drain([&](Id j, double value) {
        for (const auto [b, weight] : p_->row(j)) {
          if (b <= a) row.add(b, weight * value);
        }
      });
      row.sort();
      row.drain([&](Id b, double value) { take(a, b, value); });
    }
  }

  std::shared_ptr<const Coarsening> p_;
  Neighbours neighbours_;
  std::vector<Index> first_;
  std::vector<Coarsening::Share> columns_;
};

/// For a Laplacian on a few edges at a time. The product is a Laplacian again.
class PatchProduct {
 public:
  struct Link {
    Id high, low;
    double weight;
  };

  /// It refers to both.
  PatchProduct(const EdgeGraph& fine, const Coarsening& coarsening)
      : graph_(fine), p_(coarsening), weights_(fine.edges()), slots_(p_.nodes(), -1) {
    fine.for_each_edge([&](Id, Id i, Id) { higher_.push_back(i); });
  }

  void add(Id edge, double weight) { weights_.add(edge, weight); }

  /// Appends the product of what was added since the last call.
  void finish(std::vector<Link>& links) {
    weights_.drain(
        [&](Id edge, double weight) { project(higher_[edge], graph_.lower[edge], weight); });
    for (std::size_t a = 0, k = 0; a < nodes_.size(); ++a, ++k) {
      for (std::size_t b = 0; b < a; ++b, ++k) {
        if (triangle_[k] != 0)
          links.push_back(
              {std::max(nodes_[a], nodes_[b]), std::min(nodes_[a], nodes_[b]), triangle_[k]});
      }
      slots_[nodes_[a]] = -1;
    }
    nodes_.clear(), triangle_.clear();
  }

 private:
  /// An edge's energy is w (d · x)², where d = P_i - P_j adds up to zero.
  void project(Id i, Id j, double weight) {
    d_.clear();
    for (const auto [node, share] : p_.row(i)) d_.emplace_back(slot(node), share);
    for (const auto [node, share] : p_.row(j)) d_.emplace_back(slot(node), -share);
    std::sort(d_.begin(), d_.end(), [](auto a, auto b) { return a.first < b.first; });
    std::size_t count = 0;
    for (const auto& term : d_) {
      const bool repeats = count > 0 && d_[count - 1].first == term.first;
      repeats ? void(d_[count - 1].second += term.second) : void(d_[count++] = term);
    }
    for (std::size_t a = 1; a < count; ++a) {
      double* const row = &triangle_[d_[a].first * (d_[a].first + 1) / 2];
      for (std::size_t b = 0; b < a; ++b) row[d_[b].first] -= weight * d_[a].second * d_[b].second;
    }
  }

  Index slot(Id node) {
    if (slots_[node] >= 0) return slots_[node];
    nodes_.push_back(node);
    triangle_.resize(triangle_.size() + nodes_.size());
    return slots_[node] = static_cast<Id>(nodes_.size()) - 1;
  }

  const EdgeGraph& graph_;
  const Coarsening& p_;
  std::vector<Id> higher_;  ///< Of each edge.
  SparseSum weights_;
  std::vector<Id> slots_, nodes_;  ///< The coarse nodes of the patch, both ways.
  std::vector<double> triangle_;
  std::vector<std::pair<Index, double>> d_;
};

/// The graph of some links, less the edges that a path of two far stronger ones bypasses. Such an
/// edge's positive weights go to that path twice over, and its negative ones are dropped. Both only
/// add energy, so each patch stays positive.
class SparserGraph {
 public:
  SparserGraph(Id nodes, std::span<const PatchProduct::Link> links)
      : all_(EdgeGraph::from_pairs(nodes,
                                   [&](const auto& join) {
                                     for (const auto& link : links) join(link.high, link.low);
                                   })),
        fates_(all_.edges()) {
    constexpr double negligible = 0.02;
    std::vector<double> weights(all_.edges()), sizes(all_.edges()), from_node(nodes);
    for (const auto [high, low, weight] : links) {
      const Id edge = all_.edge(high, low);
      weights[edge] += weight, sizes[edge] += std::abs(weight);
    }
    const Neighbours neighbours(all_);
    for (Id i = 0; i < nodes; ++i) {
      for (const auto link : neighbours.of(i)) from_node[link.node] = weights[link.edge];
      for (Id e = all_.start[i]; e < all_.start[i + 1]; ++e) {
        double strongest = sizes[e] / negligible;
        fates_[e] = static_cast<Id>(graph.lower.size());
        for (const auto [node, edge] : neighbours.of(all_.lower[e])) {
          const double strength = std::min(from_node[node], weights[edge]);
          if (strength > strongest) strongest = strength, fates_[e] = ~node;
        }
        if (fates_[e] >= 0) graph.lower.push_back(all_.lower[e]);
      }
      graph.start.push_back(static_cast<Id>(graph.lower.size()));
      for (const auto link : neighbours.of(i)) from_node[link.node] = 0;
    }
  }

  EdgeGraph graph;

  /// To the weights of its edges.
  void add(Id a, Id b, double weight, SparseSum& weights) const {
    const Id fate = fates_[all_.edge(a, b)];
    if (fate >= 0) return weights.add(fate, weight);
    if (weight > 0) add(a, ~fate, 2 * weight, weights), add(~fate, b, 2 * weight, weights);
  }

 private:
  EdgeGraph all_;
  std::vector<Id>
      fates_;  ///< For each of its edges: the number that it keeps, or ~node of a bypass.
};

}  // namespace mlsgd::detail::unstructured
