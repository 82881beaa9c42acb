#pragma once

// Levels below the mesh for a solver of your own, from its matrix (docs/levels.md).

#include <mlsgd/linalg/coarse_space.hpp>
#include <mlsgd/linalg/eigen_sparse.hpp>

namespace mlsgd {

/// For a typical matrix with a row for each node, of which only the entries off the diagonal count.
/// The nodes in `prescribed` are interpolated from each other alone. It returns nothing where a
/// coarser level would not pay.
inline std::optional<Coarsening> coarsen(std::span<const Point<3>> places,
                                         const SparseMatrix& matrix,
                                         std::span<const Index> prescribed = {}) {
  using namespace detail::unstructured;
  const Index nodes = std::ssize(places);
  require(matrix.rows() == nodes && matrix.cols() == nodes,
          "coarsen: the matrix is {} by {}, but there are {} places", matrix.rows(), matrix.cols(),
          nodes);
  for (const Point<3>& x : places)
    require(std::isfinite(x[0] + x[1] + x[2]), "coarsen: a place is not finite");
  const auto for_each_link = [&](const auto& visit) {
    for (Id column = 0; column < nodes; ++column) {
      for (SparseMatrix::InnerIterator entry(matrix, column); entry; ++entry) {
        if (entry.row() != column) visit(static_cast<Id>(entry.row()), column, entry.value());
      }
    }
  };
  const EdgeGraph graph = EdgeGraph::from_pairs(static_cast<Id>(nodes), [&](const auto& join) {
    for_each_link([&](Id a, Id b, double) { join(a, b); });
  });
  std::vector<double> weights(graph.edges());
  for_each_link([&](Id a, Id b, double value) {
    require(std::isfinite(value), "coarsen: the matrix is not finite in row {}", a);
    weights[graph.edge(a, b)] -= value / 2;
  });
  FreeNodes free(nodes, 1);
  for (const Index node : prescribed) {
    require(node >= 0 && node < nodes, "coarsen: there is no node {} to prescribe", node);
    free[node] = 0;
  }
  return CoarseSpace::of(graph, weights, free, places);
}

/// P, with a row for each fine node. A coarse matrix is Pᵀ A P.
inline SparseMatrix interpolation(const Coarsening& coarsening) {
  std::vector<Eigen::Triplet<double, Index>> entries;
  for (Index i = 0; i < coarsening.fine_nodes(); ++i) {
    for (const auto [node, weight] : coarsening.row(i)) entries.emplace_back(i, node, weight);
  }
  SparseMatrix matrix(coarsening.fine_nodes(), coarsening.nodes());
  matrix.setFromTriplets(entries.begin(), entries.end());
  return matrix;
}

}  // namespace mlsgd
