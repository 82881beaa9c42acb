#pragma once

#include <Eigen/OrderingMethods>
#include <mlsgd/core/edge_graph.hpp>
#include <optional>

namespace mlsgd::detail::unstructured {

/// The nodes in the order of approximate minimum degree.
inline std::vector<Id> elimination_order(const EdgeGraph& graph) {
  Eigen::SparseMatrix<float, Eigen::ColMajor, Id> matrix(graph.nodes(), graph.nodes());
  for (Id i = 0; i < graph.nodes(); ++i) {
    matrix.startVec(i);
    for (Id e = graph.start[i]; e < graph.start[i + 1]; ++e)
      matrix.insertBack(graph.lower[e], i) = 1;
    matrix.insertBack(i, i) = 1;
  }
  matrix.finalize();
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, Id> order;
  Eigen::AMDOrdering<Id>()(matrix, order);
  return {order.indices().data(), order.indices().data() + graph.nodes()};
}

/// The pattern of a sparse LU factorisation, with the nodes numbered in the order of elimination.
struct Fill {
  /// Where an edge of the matrix goes.
  struct Seat {
    Id entry;
    bool flipped;
  };

  std::vector<Id> order{};
  EdgeGraph rows{};
  std::vector<Id> column_start{}, column_rows{};
  std::vector<Id> entries{};  ///< Of each edge of `rows`, among the columns.
  std::vector<Seat> seats{};

  /// Of the column of entry m of `rows`, from that entry on.
  [[nodiscard]] Index length_from(Index m) const {
    return column_start[rows.lower[m] + 1] - entries[m];
  }

  /// Nothing if it would take more than so many products of blocks, or hold more blocks.
  static std::optional<Fill> within(const EdgeGraph& graph, double most_products,
                                    double most_entries) {
    const Id nodes = graph.nodes();
    Fill fill;
    fill.order = elimination_order(graph);
    std::vector<Id> place(nodes), parent(nodes, -1), seen(nodes, -1), count(nodes + 1);
    for (Id k = 0; k < nodes; ++k) place[fill.order[k]] = k;
    const Neighbours neighbours(graph);
    std::vector<Id>& lower = fill.rows.lower;
    double products = 0;
    for (Id i = 0; i < nodes; ++i) {
      // A row holds the paths up the elimination tree from the matrix's own entries.
      for (const auto link : neighbours.of(fill.order[i])) {
        for (Id j = place[link.node]; j < i && seen[j] != i; j = parent[j]) {
          seen[j] = i;
          if (parent[j] < 0) parent[j] = i;
          lower.push_back(j);
          products += ++count[j + 1];
        }
      }
      if (products > most_products || static_cast<double>(lower.size()) > most_entries)
        return std::nullopt;
      std::sort(lower.begin() + fill.rows.start.back(), lower.end());
      fill.rows.start.push_back(static_cast<Id>(lower.size()));
    }

    std::partial_sum(count.begin(), count.end(), count.begin());
    fill.column_start = count;
    fill.column_rows.resize(lower.size());
    fill.rows.for_each_edge([&](Id, Id i, Id j) {
      fill.column_rows[count[j]] = i;
      fill.entries.push_back(count[j]++);
    });
    graph.for_each_edge([&](Id, Id i, Id j) {
      fill.seats.push_back({fill.entries[fill.rows.edge(place[i], place[j])], place[i] < place[j]});
    });
    return fill;
  }
};

}  // namespace mlsgd::detail::unstructured
