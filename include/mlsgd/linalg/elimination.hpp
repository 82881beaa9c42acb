#pragma once

#include <mlsgd/core/edge_graph.hpp>
#include <span>
#include <utility>

namespace mlsgd::detail::unstructured {

/// An approximate Cholesky factor of a Laplacian with positive weights (Kyng and Sachdeva, 2016).
/// Eliminating a node would join all its neighbours; a random tree with the same expected weights
/// stands in for that. It only adds positive numbers, and follows the weights wherever they lead,
/// so neither contrast nor stretching nor the dimension matters to it.
class ApproximateFactor {
 public:
  /// Edges without a positive weight are left out. `shifts` ties each node to the ground.
  ApproximateFactor(const EdgeGraph& graph, std::span<const double> weights,
                    std::vector<double> shifts)
      : shifts_(std::move(shifts)),
        head_(graph.nodes(), none),
        degree_(graph.nodes()),
        place_(graph.nodes(), none) {
    graph.for_each_edge([&](Id e, Id a, Id b) {
      if (weights[e] > 0) join(a, b, weights[e]);
    });
    // Fewest neighbours first. A node whose count has grown since it was queued waits again.
    std::vector<std::vector<Id>> queues(longest_queue + 1);
    const auto queue_of = [&](Id node) { return std::min(degree_[node], longest_queue); };
    for (Id node = graph.nodes() - 1; node >= 0; --node) queues[queue_of(node)].push_back(node);
    for (Id least = 0; std::ssize(order_) < graph.nodes();) {
      while (queues[least].empty()) ++least;
      const Id node = queues[least].back();
      queues[least].pop_back();
      if (degree_[node] == gone || queue_of(node) != least) continue;
      eliminate(node);
      for (const Link link : around_) {
        queues[queue_of(link.node)].push_back(link.node);
        least = std::min(least, queue_of(link.node));
      }
    }
    pool_ = {};
  }

  /// v becomes about A⁻¹ v.
  void solve(double* v) const {
    for (std::size_t k = 0; k < order_.size(); ++k) {
      const double own = v[order_[k]];
      for (Index e = start_[k]; e < start_[k + 1]; ++e)
        v[shares_[e].node] += shares_[e].weight * own;
    }
    for (std::size_t k = order_.size(); k-- > 0;) {
      double sum = v[order_[k]] / shifts_[order_[k]];
      for (Index e = start_[k]; e < start_[k + 1]; ++e)
        sum += shares_[e].weight * v[shares_[e].node];
      v[order_[k]] = sum;
    }
  }

 private:
  static constexpr Id none = -1;
  static constexpr Id gone = -1;
  static constexpr Id longest_queue = 255;

  struct Link {
    Id node;
    double weight;
  };
  struct Listed {
    Link link;
    Index next;
  };

  void join(Id a, Id b, double weight) {
    for (const auto& [from, to] : {std::pair(a, b), std::pair(b, a)}) {
      const Listed listed{{to, weight}, head_[from]};
      head_[from] = free_ != none ? std::exchange(free_, pool_[free_].next) : std::ssize(pool_);
      head_[from] == std::ssize(pool_) ? pool_.push_back(listed)
                                       : void(pool_[head_[from]] = listed);
      ++degree_[from];
    }
  }

  /// Fills in `around_`, lightest first, and frees the node's list.
  void collect(Id node) {
    around_.clear();
    for (Index at = head_[node]; at != none;) {
      const Link link = pool_[at].link;
      at = std::exchange(pool_[at].next, std::exchange(free_, at));
      if (degree_[link.node] == gone) continue;
      --degree_[link.node];
      if (place_[link.node] == none) {
        place_[link.node] = static_cast<Id>(around_.size());
        around_.push_back({link.node, 0});
      }
      around_[place_[link.node]].weight += link.weight;
    }
    degree_[node] = gone;
    for (const Link link : around_) place_[link.node] = none;
    std::sort(around_.begin(), around_.end(), [](Link a, Link b) {
      return std::pair(a.weight, a.node) < std::pair(b.weight, b.node);
    });
  }

  /// Leaves the pivot in the node's shift.
  void eliminate(Id node) {
    collect(node);
    sums_.assign(1, 0);
    for (const Link link : around_) sums_.push_back(sums_.back() + link.weight);
    const double shift = shifts_[node];
    const double pivot = shifts_[node] += sums_.back();
    for (std::size_t i = 0; i < around_.size(); ++i) {
      const double share = around_[i].weight / pivot;
      shares_.push_back({around_[i].node, share});
      shifts_[around_[i].node] += share * shift;
      if (i + 1 == around_.size()) break;
      const double heavier = sums_.back() - sums_[i + 1];
      random_ = random_ * 6364136223846793005 + 1442695040888963407;  // Knuth's MMIX.
      const double drawn = sums_[i + 1] + heavier * static_cast<double>(random_ >> 11) * 0x1p-53;
      std::size_t j = i + 1;
      while (j + 1 < around_.size() && sums_[j + 1] <= drawn) ++j;
      join(around_[i].node, around_[j].node, share * heavier);
    }
    order_.push_back(node);
    start_.push_back(std::ssize(shares_));
  }

  std::vector<double> shifts_;
  std::vector<Id> order_;
  std::vector<Index> start_{0};
  std::vector<Link> shares_;  ///< The columns of -L.

  // While it is built: each node's edges as a list.
  std::vector<Listed> pool_;
  std::vector<Index> head_;
  Index free_ = none;
  std::vector<Id> degree_;
  std::vector<Id> place_;
  std::vector<Link> around_;
  std::vector<double> sums_;
  std::uint64_t random_ = 0;
};

}  // namespace mlsgd::detail::unstructured
