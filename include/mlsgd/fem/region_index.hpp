#pragma once

#include <algorithm>
#include <bit>
#include <mlsgd/mesh/function.hpp>
#include <numeric>
#include <utility>
#include <vector>

namespace mlsgd::detail {

/// Tells which of many regions may hold a point or meet a box. It halves the domain along each axis
/// in turn, and drops a region from a box where its bounds say that it is 0.
template <int Dim>
class RegionIndex {
 public:
  explicit RegionIndex(const Extent<Dim>& domain = {}, std::vector<Function<Dim>> functions = {})
      : regions(std::move(functions)) {
    constexpr int deepest = 12, beyond_one_box_each = 4;
    std::vector<int>& all = nodes_[0].regions;
    all.resize(regions.size());
    std::iota(all.begin(), all.end(), 0);
    split(
        0, domain, 0,
        std::min(deepest, static_cast<int>(std::bit_width(regions.size())) + beyond_one_box_each));
  }

  std::vector<Function<Dim>> regions;

  /// In ascending order.
  [[nodiscard]] const std::vector<int>& near(const Point<Dim>& x) const {
    const Node* node = nodes_.data();
    for (int axis = 0; node->first_child != 0; axis = axis + 1 < Dim ? axis + 1 : 0)
      node = &nodes_[node->first_child + (x[axis] < node->middle ? 0 : 1)];
    return node->regions;
  }

  /// Some may come several times.
  template <std::invocable<const Function<Dim>&> Visit>
  void for_each_near(const Extent<Dim>& box, const Visit& visit, int at = 0, int axis = 0) const {
    const Node& node = nodes_[at];
    for (const int k : node.regions) visit(regions[k]);
    if (node.first_child == 0) return;
    if (box.lower[axis] < node.middle)
      for_each_near(box, visit, node.first_child, (axis + 1) % Dim);
    if (box.upper[axis] >= node.middle)
      for_each_near(box, visit, node.first_child + 1, (axis + 1) % Dim);
  }

 private:
  struct Node {
    int first_child = 0;
    double middle = 0;
    std::vector<int> regions{};  ///< Of a leaf.
  };

  void split(int at, const Extent<Dim>& box, int depth, int deepest) {
    const auto has_bounds = [&](int k) { return regions[k].traits().vanishes_in != nullptr; };
    if (depth == deepest ||
        std::count_if(nodes_[at].regions.begin(), nodes_[at].regions.end(), has_bounds) < 2)
      return;
    const int axis = depth % Dim, first = static_cast<int>(nodes_.size());
    const double middle = std::midpoint(box.lower[axis], box.upper[axis]);
    const std::vector<int> here = std::exchange(nodes_[at], {first, middle}).regions;
    nodes_.resize(first + 2);
    for (const int child : {first, first + 1}) {
      Extent<Dim> half = box;
      (child == first ? half.upper : half.lower)[axis] = middle;
      const Extent<Dim> reach = with_margin(half);
      for (const int k : here) {
        if (!has_bounds(k) || !regions[k].traits().vanishes_in(reach))
          nodes_[child].regions.push_back(k);
      }
      split(child, half, depth + 1, deepest);
    }
  }

  /// Bounds do not round outwards, and a point may lie just outside the domain.
  static Extent<Dim> with_margin(Extent<Dim> box) {
    for (int axis = 0; axis < Dim; ++axis) {
      const double margin = 1e-3 * box.length(axis);
      box.lower[axis] -= margin;
      box.upper[axis] += margin;
    }
    return box;
  }

  std::vector<Node> nodes_{1};
};

}  // namespace mlsgd::detail
