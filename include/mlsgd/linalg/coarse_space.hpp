#pragma once

#include <cmath>
#include <mlsgd/core/coarsening.hpp>
#include <mlsgd/core/edge_graph.hpp>
#include <optional>

namespace mlsgd::detail::unstructured {

/// Finds a coarse space for a graph Laplacian from its weights and its nodes' places.
///
/// Coarse nodes are spread evenly by a distance in which weak links are long, so they follow graded
/// meshes, layers and walls. Each one's shape function starts as a cone in that distance. It is
/// smoothed by the operator within its support, as in Møyner and Lie (2016), and tilted as in
/// moving least squares so that linear functions stay in the space.
class CoarseSpace {
 public:
  /// Nothing where few nodes are left, or few could be saved. Prescribed nodes are interpolated
  /// from prescribed ones alone.
  [[gnu::cold]] static std::optional<Coarsening> of(const EdgeGraph& graph,
                                                    std::span<const double> weights,
                                                    const FreeNodes& free,
                                                    std::span<const Point<3>> places) {
    constexpr Index least_nodes = 1000, least_ratio = 6, most_ratio = 32, least_kept = 120,
                    most_tries = 16;
    if (graph.nodes() < least_nodes) return {};
    CoarseSpace space(graph, weights, free, places);
    int radius = 4 * unit + unit / 4, too_short = unit;
    for (int tries = 0; tries < most_tries; ++tries) {
      space.cover(radius);
      const Index kept = std::ssize(space.out_.kept);
      if (least_ratio * kept > graph.nodes()) {
        too_short = std::exchange(radius, 2 * radius);
      } else if (kept < std::max(graph.nodes() / most_ratio, least_kept) &&
                 3 * radius > 4 * too_short) {
        radius = 3 * radius / 4;
      } else {
        return space.shaped();
      }
    }
    return {};
  }

 private:
  using Vector3 = Point<3>;
  using Symmetric = std::array<double, 6>;  ///< xx, yy, zz, yz, xz, xy

  /// The length of a node's strongest link. Whole numbers choose the same nodes on any processor.
  static constexpr int unit = 16;
  static constexpr int far = std::numeric_limits<int>::max() / 2;

  struct Cone {
    Id fine, coarse;
    int distance;
  };

  CoarseSpace(const EdgeGraph& graph, std::span<const double> weights, const FreeNodes& free,
              std::span<const Point<3>> places)
      : nodes_(graph.nodes()), neighbours_(graph), weights_(weights), free_(free), places_(places) {
    std::vector<double> strongest(nodes_);
    graph.for_each_edge([&](Id e, Id i, Id j) {
      for (const Id end : {i, j}) strongest[end] = std::max(strongest[end], weights[e]);
    });
    // A link counts as its far end feels it. So both sides reach into a wall, but not through it.
    lengths_.reserve(neighbours_.links.size());
    for (const auto [node, edge] : neighbours_.links) {
      const double length = unit * std::sqrt(strongest[node] / weights[edge]) + 0.3;
      lengths_.push_back(weights[edge] > 0 && length < far ? static_cast<int>(length) : far);
    }
  }

  /// Keeps each node that has no kept one within the radius.
  void cover(int radius) {
    constexpr double overlap = 1.4;
    reach_ = static_cast<int>(overlap * radius);
    cones_.clear(), out_.kept.clear();
    out_.owners.assign(nodes_, 0);
    nearest_.assign(nodes_, far), distances_.assign(nodes_, far);
    for (const int is_free : {0, 1}) {
      for (Id i = 0; i < nodes_; ++i) {
        if (free_[i] == is_free && nearest_[i] >= radius) grow_from(i);
      }
    }
  }

  /// Dijkstra's method, as far as the reach.
  void grow_from(Id seed) {
    const auto coarse = static_cast<Id>(out_.kept.size());
    out_.kept.push_back(seed);
    std::vector<Id> reached{seed};
    std::vector<std::pair<int, Id>> front{{0, seed}};
    distances_[seed] = 0;
    while (!front.empty()) {
      std::pop_heap(front.begin(), front.end());
      const auto [opposite, i] = front.back();
      front.pop_back();
      if (-opposite > distances_[i]) continue;
      for (Index k = neighbours_.start[i]; k < neighbours_.start[i + 1]; ++k) {
        const Id j = neighbours_.links[k].node;
        const int distance = distances_[i] + lengths_[k];
        if (distance >= std::min(reach_, distances_[j])) continue;
        if (std::exchange(distances_[j], distance) == far) reached.push_back(j);
        front.emplace_back(-distance, j);
        std::push_heap(front.begin(), front.end());
      }
    }
    for (const Id i : reached) {
      const int distance = std::exchange(distances_[i], far);
      if (free_[seed] > free_[i]) continue;
      cones_.push_back({i, coarse, distance});
      if (distance < nearest_[i]) nearest_[i] = distance, out_.owners[i] = coarse;
    }
  }

  Coarsening shaped() {
    collect_rows();
    images_.resize(nodes_);
    for (Id i = 0; i < nodes_; ++i) tilt(i, places_[i]);
    sums_.assign(out_.kept.size(), 0);
    for (Id i = 0; i < nodes_; ++i) smooth(i);
    for (Id i = nodes_ - 1; i >= 0; --i) smooth(i);
    for (std::size_t k = 0; k < values_.size(); ++k)
      out_.shares[k].weight = static_cast<float>(values_[k]);
    find_places();
    return std::move(out_);
  }

  /// Coarse nodes get the order of the fine ones, and so a narrow band.
  void collect_rows() {
    constexpr Index longest_row = 12;
    const std::vector<Id> as_chosen = out_.kept;
    std::sort(out_.kept.begin(), out_.kept.end());
    std::vector<Id> numbers;
    numbers.reserve(as_chosen.size());
    for (const Id seed : as_chosen)
      numbers.push_back(static_cast<Id>(std::lower_bound(out_.kept.begin(), out_.kept.end(), seed) -
                                        out_.kept.begin()));
    for (Id& owner : out_.owners) owner = numbers[owner];
    std::vector<Index> end(nodes_ + 1);
    for (const Cone& cone : cones_) ++end[cone.fine + 1];
    std::partial_sum(end.begin(), end.end(), end.begin());
    std::vector<std::pair<int, Id>> by_node(cones_.size());
    for (const Cone& cone : std::exchange(cones_, {}))
      by_node[end[cone.fine]++] = {cone.distance, numbers[cone.coarse]};
    for (Index i = 0, begin = 0; i < nodes_; begin = end[i++]) {
      if (end[i] - begin > longest_row) std::sort(&by_node[begin], by_node.data() + end[i]);
      for (Index k = begin; k < std::min(end[i], begin + longest_row); ++k) {
        out_.shares.push_back({by_node[k].second, 0});
        values_.push_back(reach_ - by_node[k].first);
      }
      out_.first.push_back(std::ssize(values_));
    }
  }

  [[nodiscard]] Range row(Id i) const { return {out_.first[i], out_.first[i + 1]}; }

  [[nodiscard]] Vector3 offset(Index share, const Vector3& from) const {
    return way(from, places_[out_.kept[out_.shares[share].node]]);
  }

  /// A step of Gauss–Seidel. The tilt makes up for what lies outside the node's own row.
  void smooth(Id i) {
    constexpr double least_share = 1e-4;
    double diagonal = 0;
    for (const auto link : neighbours_.of(i)) diagonal += weights_[link.edge];
    if (free_[i] == 0 || !(diagonal > 0)) return;
    const Range own = row(i);
    for (Index k = own.begin; k < own.end; ++k) sums_[out_.shares[k].node] = 0;
    Vector3 image = places_[i];
    for (const auto [j, edge] : neighbours_.of(i)) {
      const double pull = weights_[edge] / diagonal;
      for (Index k = out_.first[j]; k < out_.first[j + 1]; ++k)
        sums_[out_.shares[k].node] += pull * values_[k];
      add(image, pull, way(places_[i], images_[j]));
    }
    for (Index k = own.begin; k < own.end; ++k)
      values_[k] = std::max(sums_[out_.shares[k].node], least_share);
    tilt(i, image);
  }

  /// Reweighs a row so that it interpolates the coarse places to about `aim`.
  void tilt(Id i, const Vector3& aim) {
    constexpr double least_factor = 0.05;
    const Range own = row(i);
    const Vector3 centre = normalise(i);
    // The node's own links are the scale below which the coarse places tell nothing.
    Symmetric spread{};
    double diagonal = 0;
    for (const auto link : neighbours_.of(i)) diagonal += std::max(weights_[link.edge], 0.0);
    for (const auto [j, edge] : neighbours_.of(i)) {
      if (weights_[edge] > 0)
        add_square(spread, weights_[edge] / diagonal, way(places_[i], places_[j]));
    }
    for (Index k = own.begin; k < own.end; ++k) add_square(spread, values_[k], offset(k, centre));
    const Vector3 slope = solved(spread, way(centre, aim));
    for (Index k = own.begin; k < own.end; ++k) {
      const Vector3 d = offset(k, centre);
      values_[k] *= std::max(1 + slope[0] * d[0] + slope[1] * d[1] + slope[2] * d[2], least_factor);
    }
    images_[i] = normalise(i);
  }

  /// Returns what the row makes of the coarse places.
  Vector3 normalise(Id i) {
    const Range own = row(i);
    const double scale = 1 / std::accumulate(&values_[own.begin], values_.data() + own.end, 0.0);
    Vector3 image = places_[i];
    for (Index k = own.begin; k < own.end; ++k)
      add(image, values_[k] *= scale, offset(k, places_[i]));
    return image;
  }

  /// Of each coarse node's own, the one nearest to their middle, which itself may lie in a hole.
  void find_places() {
    const std::size_t count = out_.kept.size();
    std::vector<Vector3> middles(count);
    std::vector<double> members(count), nearest(count, HUGE_VAL);
    for (Id i = 0; i < nodes_; ++i) {
      Vector3& middle = middles[out_.owners[i]];
      add(middle, 1 / ++members[out_.owners[i]], way(middle, places_[i]));
    }
    out_.places.resize(count);
    for (Id i = 0; i < nodes_; ++i) {
      constexpr double clearly = 1 - 1e-6;  // Rounding must not choose among equals.
      const Id owner = out_.owners[i];
      const Vector3 d = way(middles[owner], places_[i]);
      const double away = d[0] * d[0] + d[1] * d[1] + d[2] * d[2];
      if (away < clearly * nearest[owner]) nearest[owner] = away, out_.places[owner] = places_[i];
    }
  }

  static Vector3 way(const Vector3& from, const Vector3& to) {
    return {to[0] - from[0], to[1] - from[1], to[2] - from[2]};
  }
  static void add(Vector3& sum, double factor, const Vector3& d) {
    for (int axis = 0; axis < 3; ++axis) sum[axis] += factor * d[axis];
  }
  static void add_square(Symmetric& sum, double factor, const Vector3& d) {
    for (int axis = 0; axis < 3; ++axis) {
      sum[axis] += factor * d[axis] * d[axis];
      sum[3 + axis] += factor * d[(axis + 1) % 3] * d[(axis + 2) % 3];
    }
  }

  /// By Cramer's rule. Directions in which the nodes do not spread get no slope.
  static Vector3 solved(Symmetric m, Vector3 b) {
    constexpr double flattest = 1e-9;
    const double trace = m[0] + m[1] + m[2];
    if (!(trace > 0)) return {};
    for (int k = 0; k < 6; ++k) m[k] = m[k] / trace + (k < 3 ? flattest : 0);
    const auto [xx, yy, zz, yz, xz, xy] = m;
    const std::array<Vector3, 3> cofactors{
        {{yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy},
         {xz * yz - xy * zz, xx * zz - xz * xz, xy * xz - xx * yz},
         {xy * yz - xz * yy, xy * xz - xx * yz, xx * yy - xy * xy}}};
    const double determinant = xx * cofactors[0][0] + xy * cofactors[0][1] + xz * cofactors[0][2];
    Vector3 x{};
    for (int axis = 0; axis < 3 && determinant > 0; ++axis)
      add(x, b[axis] / (determinant * trace), cofactors[axis]);
    return x;
  }

  Id nodes_;
  Neighbours neighbours_;
  std::span<const double> weights_;
  const FreeNodes& free_;
  std::span<const Point<3>> places_;
  std::vector<int> lengths_;  ///< Of each link.
  int reach_ = 0;
  std::vector<int> nearest_, distances_;
  std::vector<Cone> cones_;
  std::vector<double> values_;  ///< The shares' weights, in double.
  std::vector<double> sums_;
  std::vector<Vector3> images_;
  Coarsening out_;
};

}  // namespace mlsgd::detail::unstructured
