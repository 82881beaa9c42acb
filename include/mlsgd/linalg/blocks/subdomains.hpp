#pragma once

#include <bit>
#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/parallel/team.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail::blocks {

using unstructured::EdgeGraph;
using unstructured::Id;

/// Runs of a graph's nodes, of which only neighbours share edges. They depend on the graph alone,
/// so that results do not depend on the threads and ranks.
struct Subdomains {
  static constexpr Index least_nodes = Index{1} << 15, most = 8;

  struct Cut {
    Id edge, high, low;
  };

  Subdomains() = default;

  explicit Subdomains(const EdgeGraph& graph) : band(graph.band()) {
    constexpr Index least_bands = 8;
    const Index fitting = graph.nodes() / std::max(least_nodes, least_bands * band);
    const auto count = std::bit_floor(static_cast<unsigned>(std::clamp<Index>(fitting, 1, most)));
    nodes = even_partition(graph.nodes(), static_cast<int>(count));
    cuts.resize(count + 1);
    if (count > 1) first_inner = graph.start;
    for (std::size_t k = 1; k < count; ++k) {
      for (auto i = static_cast<Id>(nodes[k].begin); i < nodes[k].begin + band; ++i) {
        for (Id& e = first_inner[i]; e < graph.start[i + 1] && graph.lower[e] < nodes[k].begin; ++e)
          cuts[k].push_back({e, i, graph.lower[e]});
      }
    }
  }

  Index band = 0;
  Partition nodes;
  std::vector<std::vector<Cut>> cuts;  ///< Below each, and none above the last.
  std::vector<Id> first_inner;         ///< Each node's first edge that is not cut, if any are.
};

/// Deals Subdomains out to ranks and threads. An array has room for all nodes, but a rank only
/// keeps its own up to date. All that takes or gives values of other ranks is collective.
class Decomposition {
 public:
  /// It refers to the subdomains.
  Decomposition(const Subdomains& subdomains, const Team& team)
      : subdomains_(&subdomains),
        team_(subdomains.nodes.size() > 1 ? team : Team()),
        dealt_(even_partition(std::ssize(subdomains.nodes), team_.size())) {
    const Partition& nodes = subdomains.nodes;
    for (const Range own : dealt_) {
      const Index first = nodes[own.begin].begin, reach = own.empty() ? 0 : subdomains.band;
      const Index end = own.empty() ? first : nodes[own.end - 1].end;
      held_.push_back({first, end});
      seen_.push_back(Range{0, nodes.back().end}.overlap({first - reach, end + reach}));
    }
  }

  [[nodiscard]] bool is_cut() const { return subdomains_->nodes.size() > 1; }

  /// Calls `body(number, nodes)` for each of this rank's subdomains.
  void for_each(Callback<Index, Range> body) const {
    const Range own = dealt_[team_.rank()];
    if (own.size() == 1) return body(own.begin, subdomains_->nodes[own.begin]);
    parallel_for(own.size(),
                 [&](Index k) { body(own.begin + k, subdomains_->nodes[own.begin + k]); });
  }

  template <std::invocable<Index> Body>
  void for_each_node(const Body& body) const {
    for_each([&](Index, Range nodes) {
      const Body own = body;  // Its captures then stay in registers.
      for (Index i = nodes.begin; i < nodes.end; ++i) own(i);
    });
  }

  /// Combines what `body(number, nodes)` gives for all subdomains, in order.
  template <std::invocable<Index, Range> Body, class Combine = std::plus<>>
  auto reduce(const Body& body, const Combine& combine = {}) const {
    std::invoke_result_t<Body, Index, Range> terms[Subdomains::most];
    for_each([&](Index k, Range nodes) { terms[k] = Body(body)(k, nodes); });
    team_.all_gather(terms, dealt_);
    for (Index k = 1; k < dealt_.back().end; ++k) terms[0] = combine(terms[0], terms[k]);
    return terms[0];
  }

  /// Fetches the values across this rank's cuts.
  template <Bitwise T>
  void exchange_halos(T* values) const {
    const int rank = team_.rank();
    if (team_.size() > 1)
      redistribute(team_, held_, seen_, values + held_[rank].begin, values + seen_[rank].begin);
  }

  /// Fetches all values of the other ranks.
  template <Bitwise T>
  void complete(T* values) const {
    team_.all_gather(values, held_);
  }

 private:
  const Subdomains* subdomains_;
  Team team_;
  Partition dealt_, held_, seen_;  ///< For each rank: its subdomains, its nodes, and with halos.
};

}  // namespace mlsgd::detail::blocks
