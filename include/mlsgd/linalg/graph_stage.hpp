#pragma once

#include <functional>
#include <memory>
#include <mlsgd/linalg/graph_aggregation.hpp>

namespace mlsgd::detail::unstructured {

/// The prolongation P to a stage from the next coarser one, a row at a time.
struct Prolongation {
  const std::array<Id, 2>* parents = nullptr;  ///< Either midpoints,
  const Interpolant* rows = nullptr;           ///< or these.

  /// (P coarse)_i
  template <LaneValue V>
  MLSGD_INLINE V at(Index i, const V* coarse) const {
    if (parents != nullptr) {
      fetch<-4 * nodes_ahead>(parents + i), fetch<-nodes_ahead / 2>(coarse + parents[i][0]);
      return 0.5F * (coarse[parents[i][0]] + coarse[parents[i][1]]);
    }
    fetch<-2 * nodes_ahead>(rows + i);
    V sum{};
#pragma GCC unroll 4
    for (int k = 0; k < Interpolant::size; ++k)
      sum += rows[i].weights[k] * coarse[rows[i].nodes[k]];
    return sum;
  }

  /// Adds entry i's share of Pᵀ fine.
  template <LaneValue V>
  MLSGD_INLINE void spread(Index i, V fine, V* coarse) const {
    if (parents != nullptr) {
      fetch<4 * nodes_ahead>(parents + i), fetch<nodes_ahead / 2>(coarse + parents[i][1]);
      coarse[parents[i][0]] += 0.5F * fine;
      coarse[parents[i][1]] += 0.5F * fine;
      return;
    }
    fetch<2 * nodes_ahead>(rows + i);
#pragma GCC unroll 4
    for (int k = 0; k < Interpolant::size; ++k)
      coarse[rows[i].nodes[k]] += rows[i].weights[k] * fine;
  }
};

/// What all samples share of one multigrid level: its graph, and either the pattern of a direct
/// solve or the transfers to the next coarser stage.
class GraphStage {
 public:
  const EdgeGraph* graph;
  Index band = graph->band();
  FreeNodes free;
  std::optional<FactorPattern> direct;
  std::unique_ptr<const GraphStage> coarser;

  /// It refers to the graph. `parents_of(depth)` gives the coarser meshes. Where they end, it goes
  /// on by aggregation for these typical weights.
  [[gnu::cold]] GraphStage(const EdgeGraph& mesh, FreeNodes free_nodes,
                           std::span<const float> weights,
                           const std::function<Parents(int depth)>& parents_of, FactorLimits limits,
                           int depth = 0)
      : graph(&mesh),
        free(std::move(free_nodes)),
        direct(FactorPattern::within(mesh, free, limits)) {
    if (direct) return;
    if (parents_of) parents_ = parents_of(depth);
    FreeNodes below = parents_.empty() ? aggregate(weights) : free_parents();
    coarse_graph_ = std::make_unique<const EdgeGraph>(EdgeGraph::from_pairs(
        static_cast<Id>(below.size()),
        [&](const auto& join) { for_each_term([&](Id, Id a, Id b, float) { join(a, b); }); }));
    tabulate_product(*coarse_graph_);
    std::vector<float> coarse_weights(coarse_graph_->edges());
    coarsen_weights(weights.data(), coarse_weights.data(), {0, coarse_graph_->edges()});
    coarser = std::make_unique<const GraphStage>(*coarse_graph_, std::move(below), coarse_weights,
                                                 parents_.empty() ? nullptr : parents_of,
                                                 FactorLimits::for_a_few(), depth + 1);
  }

  /// The weights of Pᵀ A P, on some of its edges.
  template <LaneValue V>
  MLSGD_GRAPH_KERNEL void coarsen_weights(const V* fine, V* coarse, Range edges) const {
    const Term* term = product_.data() + first_term_[edges.begin];
    for (Index e = edges.begin; e < edges.end; ++e) {
      V sum{};
      for (; term < product_.data() + first_term_[e + 1]; ++term)
        sum += term->factor * fine[term->fine];
      coarse[e] = sum;
    }
  }

  /// Of P.
  [[nodiscard]] Interpolant row(Id node) const {
    if (parents_.empty()) return rows_[node];
    return {{parents_[node][0], parents_[node][1]}, {0.5F, 0.5F}};
  }

  [[nodiscard]] Prolongation prolongation() const { return {parents_.data(), rows_.data()}; }

  /// The row sums of Pᵀ diag(fine) P.
  template <LaneValue V>
  MLSGD_GRAPH_KERNEL void coarsen_shifts(const V* fine, V* coarse) const {
    const Prolongation p = prolongation();
    std::fill_n(coarse, coarse_graph_->nodes(), V{});
    for (Id i = 0; i < graph->nodes(); ++i) p.spread(i, fine[i], coarse);
  }

 private:
  struct Term {
    Id fine;
    float factor;
  };

  /// These two return which coarse nodes are free.
  FreeNodes aggregate(std::span<const float> weights) {
    Aggregation aggregation(*graph, weights, free);
    rows_ = std::move(aggregation.rows);
    FreeNodes below(aggregation.coarse_nodes, 1);
    below[0] = 0;
    return below;
  }

  [[nodiscard]] FreeNodes free_parents() const {
    FreeNodes below;
    for (Id i = 0; i < graph->nodes(); ++i) {
      const auto [a, b] = parents_[i];
      if (a >= std::ssize(below)) below.resize(a + 1);
      if (a == b) below[a] = free[i];
    }
    return below;
  }

  /// An edge's energy is w (d · x)², where d = P_i - P_j adds up to zero. So it is also the energy
  /// of an edge of weight -w d_a d_b between each two coarse nodes a and b.
  template <std::invocable<Id, Id, Id, float> Visit>
  void for_each_term(const Visit& visit) const {
    graph->for_each_edge([&](Id edge, Id i, Id j) {
      std::array<Id, 2 * Interpolant::size> nodes{};
      std::array<float, 2 * Interpolant::size> d{};
      int count = 0;
      const auto add = [&](const Interpolant& from, float sign) {
        for (int k = 0; k < Interpolant::size && from.weights[k] != 0; ++k) {
          int at = 0;
          while (at < count && nodes[at] != from.nodes[k]) ++at;
          count += at == count;
          nodes[at] = from.nodes[k];
          d[at] += sign * from.weights[k];
        }
      };
      add(row(i), 1);
      add(row(j), -1);
      for (int a = 1; a < count; ++a) {
        for (int b = 0; b < a; ++b) {
          if (d[a] * d[b] != 0) visit(edge, nodes[a], nodes[b], -d[a] * d[b]);
        }
      }
    });
  }

  void tabulate_product(const EdgeGraph& coarse) {
    first_term_.resize(Index{coarse.edges()} + 2);
    for_each_term([&](Id, Id a, Id b, float) { ++first_term_[coarse.edge(a, b) + 2]; });
    std::partial_sum(first_term_.begin(), first_term_.end(), first_term_.begin());
    product_.resize(first_term_.back());
    for_each_term([&](Id edge, Id a, Id b, float factor) {
      product_[first_term_[coarse.edge(a, b) + 1]++] = {edge, factor};
    });
  }

  std::unique_ptr<const EdgeGraph> coarse_graph_;
  Parents parents_;
  std::vector<Interpolant> rows_;
  std::vector<Term> product_;
  std::vector<Index> first_term_;  ///< For each coarse edge.
};

}  // namespace mlsgd::detail::unstructured
