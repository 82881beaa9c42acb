#pragma once

#include <bit>
#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/mesh/geometry.hpp>
#include <mlsgd/parallel/partitioner.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail::unstructured {

/// Halves the nodes again and again, across the axis along which they span the most edges.
template <int Dim>
std::vector<int> bisected(const EdgeGraph& graph, const std::vector<Point<Dim>>& points,
                          int parts) {
  Point<Dim> edge_sum{};
  graph.for_each_edge([&](Id, Id i, Id j) {
    for (int axis = 0; axis < Dim; ++axis)
      edge_sum[axis] += std::abs(points[i][axis] - points[j][axis]);
  });
  std::vector<Id> order(points.size());
  std::iota(order.begin(), order.end(), 0);
  const auto cut = [&](Index piece, Index of) {
    return order.begin() + std::ssize(order) * piece / of;
  };
  for (Index pieces = 1; pieces < parts; pieces *= 2) {
    parallel_for(pieces, [&](Index piece) {
      Extent<Dim> box;
      std::for_each(cut(piece, pieces), cut(piece + 1, pieces),
                    [&](Id node) { box.include(points[node]); });
      int longest = 0;
      for (int axis = 1; axis < Dim; ++axis) {
        if (box.length(axis) / edge_sum[axis] > box.length(longest) / edge_sum[longest])
          longest = axis;
      }
      std::nth_element(cut(piece, pieces), cut(2 * piece + 1, 2 * pieces), cut(piece + 1, pieces),
                       [&](Id a, Id b) {
                         return std::pair(points[a][longest], a) < std::pair(points[b][longest], b);
                       });
    });
  }
  std::vector<int> piece_of(order.size());
  for (int piece = 0; piece < parts; ++piece)
    std::for_each(cut(piece, parts), cut(piece + 1, parts), [&](Id i) { piece_of[i] = piece; });
  return piece_of;
}

/// Each node's piece, by `partitioner` if there is one.
template <int Dim>
std::vector<int> partitioned(const EdgeGraph& graph, const std::vector<Point<Dim>>& points,
                             int parts, Partitioner partitioner) {
  if (partitioner == nullptr || parts == 1) return bisected<Dim>(graph, points, parts);
  const Neighbours around(graph);
  std::vector<Index> neighbours(around.links.size());
  for (std::size_t k = 0; k < neighbours.size(); ++k) neighbours[k] = around.links[k].node;
  std::vector<int> piece_of = partitioner(around.start, neighbours, parts);
  require(piece_of.size() == points.size() &&
              std::all_of(piece_of.begin(), piece_of.end(),
                          [&](int piece) { return piece >= 0 && piece < parts; }),
          "solver: the partitioner must give each of {} nodes a piece from 0 to {}", points.size(),
          parts - 1);
  return piece_of;
}

}  // namespace mlsgd::detail::unstructured
