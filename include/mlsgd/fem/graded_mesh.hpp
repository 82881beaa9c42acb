#pragma once

#include <mlsgd/mesh/geometry.hpp>
#include <unordered_map>
#include <vector>

namespace mlsgd::detail {

/// Distances as a diagonal anisotropy sees them.
template <int Dim>
struct StretchedSpace {
  Point<Dim> anisotropy;
  Point<Dim> inverse = inverse_of(anisotropy);

  static Point<Dim> inverse_of(Point<Dim> factors) {
    for (double& factor : factors) factor = 1 / factor;
    return factors;
  }

  [[nodiscard]] double squared(const Point<Dim>& a, const Point<Dim>& b) const {
    double sum = 0;
    for (int axis = 0; axis < Dim; ++axis)
      sum += (a[axis] - b[axis]) * (a[axis] - b[axis]) * inverse[axis];
    return sum;
  }

  [[nodiscard]] double product(const Point<Dim>& slope, const Point<Dim>& other) const {
    double sum = 0;
    for (int axis = 0; axis < Dim; ++axis) sum += anisotropy[axis] * slope[axis] * other[axis];
    return sum;
  }
};

/// Some cells of a mesh, bisected towards a point until each edge is short beside its distance.
///
/// Whether an edge is cut depends on it alone, and a cell cuts its longest such edge first. So
/// neighbours cut their common face alike, and the mesh conforms.
template <int Dim>
class GradedMesh {
 public:
  struct Cell {
    Element<Dim> shape;          ///< With this mesh's numbers for its nodes.
    std::array<int, 4> sides{};  ///< A mark on the face opposite each corner; 0 inside a cell.
  };

  struct Grading {
    StretchedSpace<Dim> space;
    Point<Dim> centre;
    double core;   ///< Edges do not shrink further within this distance.
    double ratio;  ///< Of an edge to its distance.
  };

  [[gnu::cold]] GradedMesh(std::vector<Point<Dim>> nodes, const std::vector<Cell>& roots,
                           const Grading& grading)
      : points(std::move(nodes)), grading_(grading), tree_(roots.size()) {
    for (std::size_t k = 0; k < roots.size(); ++k) bisect(k, roots[k]);
    middles_ = {};
  }

  std::vector<Point<Dim>> points;
  std::vector<std::array<Index, 2>> parents;  ///< Of the nodes that were added.
  std::vector<Cell> cells;

  /// The cell that holds a point of a root. Its `hats` become those of that cell.
  [[nodiscard]] const Cell& descend(Index root, PerCorner& hats) const {
    const Branch* branch = &tree_[root];
    while (branch->corners[0] != branch->corners[1]) {
      const int side = hats[branch->corners[0]] >= hats[branch->corners[1]] ? 0 : 1;
      double &kept = hats[branch->corners[side]], &moved = hats[branch->corners[1 - side]];
      kept -= moved;
      moved *= 2;
      branch = &tree_[branch->next + side];
    }
    return cells[branch->next];
  }

 private:
  struct Branch {
    std::array<int, 2> corners{};  ///< Each child keeps one of them. They are equal in a leaf.
    Index next = 0;                ///< The first child, or the leaf's cell.
  };

  static Point<Dim> middle_of(Point<Dim> a, const Point<Dim>& b) {
    for (int axis = 0; axis < Dim; ++axis) a[axis] = (a[axis] + b[axis]) / 2;
    return a;
  }

  [[nodiscard]] std::array<int, 2> edge_to_cut(const Element<Dim>& shape) const {
    std::array<int, 2> chosen{};
    std::array<double, 3> best{};
    for (int a = 1; a <= Dim; ++a) {
      for (int b = 0; b < a; ++b) {
        const auto [low, high] = std::minmax(shape.nodes[a], shape.nodes[b]);
        const std::array rank{grading_.space.squared(points[low], points[high]),
                              static_cast<double>(low), static_cast<double>(high)};
        if (rank <= best) continue;
        const double away =
            grading_.space.squared(middle_of(points[low], points[high]), grading_.centre);
        const double allowed =
            grading_.ratio * grading_.ratio * std::max(away, grading_.core * grading_.core);
        if (rank[0] > allowed) best = rank, chosen = {a, b};
      }
    }
    return chosen;
  }

  void bisect(std::size_t at, const Cell& cell) {
    const std::array<int, 2> ends = edge_to_cut(cell.shape);
    tree_[at] = {ends, ends[0] == ends[1] ? std::ssize(cells) : std::ssize(tree_)};
    if (ends[0] == ends[1]) return cells.push_back(cell);
    const auto [low, high] = std::minmax(cell.shape.nodes[ends[0]], cell.shape.nodes[ends[1]]);
    const auto [found, is_new] = middles_.try_emplace(low << 32 | high, std::ssize(points));
    const Index middle = found->second;
    if (is_new)
      points.push_back(middle_of(points[low], points[high])), parents.push_back({low, high});
    const std::size_t first = tree_.size();
    tree_.resize(first + 2);
    for (const int side : {0, 1}) {
      Cell child = cell;
      child.shape.points[ends[1 - side]] = points[child.shape.nodes[ends[1 - side]] = middle];
      child.shape.measure /= 2;
      child.sides[ends[side]] = 0;
      bisect(first + side, child);
    }
  }

  Grading grading_;
  std::vector<Branch> tree_;
  std::unordered_map<Index, Index> middles_;
};

}  // namespace mlsgd::detail
