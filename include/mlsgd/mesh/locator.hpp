#pragma once

#include <memory>
#include <mlsgd/mesh/box.hpp>
#include <mlsgd/mesh/geometry.hpp>

namespace mlsgd::detail {

/// The simplex around a point, and the point's barycentric coordinates in it.
template <int Dim>
struct Location {
  Simplex<Dim> nodes{};
  PerCorner weights{};
  Index cell = 0;              ///< On a box, that of the grid.
  double distance = HUGE_VAL;  ///< 0 inside the mesh.
};

/// The children of box i are 2i + 1 and 2i + 2, and each has half of its cells.
template <int Dim>
struct CellTree {
  std::vector<Index> cells;
  std::vector<Extent<Dim>> boxes;
};

/// Finds points in any mesh through a tree of bounding boxes. A point outside the mesh goes to the
/// nearest point of it.
template <MeshHierarchy M>
class Locator {
 public:
  static constexpr int dim = M::dimension;

  /// A Mesh keeps the tree of level 0, in which most points are sought.
  Locator(M mesh, int level) : mesh_(std::move(mesh)), level_(level) {
    if constexpr (requires { mesh_.trees(); }) {
      if (level == 0) tree_ = mesh_.trees().get(0, [&] { return planted(); });
    }
    if (!tree_) tree_ = planted();
  }

  Location<dim> operator()(const Point<dim>& x) const {
    Location<dim> best;
    // Nearly all points lie inside, where few boxes hold them and no distance is needed.
    for (const bool inside_only : {true, false})
      descend(0, {0, std::ssize(tree_->cells)}, {x, inside_only}, best);
    return best;
  }

 private:
  static constexpr Index leaf_size = 8;

  struct Search {
    Point<dim> x;
    bool inside_only;
  };

  static std::array<Range, 2> halves(Range range) {
    const Index middle = range.begin + range.size() / 2;
    return {Range{range.begin, middle}, Range{middle, range.end}};
  }

  [[nodiscard]] Element<dim> cell(Index number) const {
    Element<dim> found{.number = number};
    const Simplex<dim> nodes = mesh_.simplex(level_, number);
    for (int k = 0; k <= dim; ++k) found.points[k] = mesh_.point(level_, found.nodes[k] = nodes[k]);
    return found;
  }

  struct Centre {
    Point<dim> x;
    Index cell;
  };

  [[nodiscard]] std::shared_ptr<const CellTree<dim>> planted() const {
    std::vector<Centre> centres(mesh_.simplices(level_));
    Extent<dim> around;
    for (Index number = 0; number < std::ssize(centres); ++number)
      around.include((centres[number] = {cell(number).centroid(), number}).x);
    CellTree<dim> tree;
    build(0, {0, std::ssize(centres)}, around, centres, tree);
    tree.cells.reserve(centres.size());
    for (const Centre& centre : centres) tree.cells.push_back(centre.cell);
    return std::make_shared<const CellTree<dim>>(std::move(tree));
  }

  /// The centres of the range lie within `around`.
  Extent<dim> build(std::size_t at, Range range, const Extent<dim>& around,
                    std::vector<Centre>& centres, CellTree<dim>& tree) const {
    Extent<dim> box;
    const auto include = [&](const Extent<dim>& part) {
      box.include(part.lower), box.include(part.upper);
    };
    if (range.size() <= leaf_size) {
      for (Index i = range.begin; i < range.end; ++i) include(cell(centres[i].cell).extent());
    } else {
      int axis = 0;
      for (int other = 1; other < dim; ++other)
        axis = around.length(other) > around.length(axis) ? other : axis;
      const std::array<Range, 2> parts = halves(range);
      std::nth_element(centres.begin() + range.begin, centres.begin() + parts[0].end,
                       centres.begin() + range.end,
                       [axis](const Centre& a, const Centre& b) { return a.x[axis] < b.x[axis]; });
      std::array sides{around, around};
      sides[0].upper[axis] = sides[1].lower[axis] = centres[parts[0].end].x[axis];
      for (int child = 0; child < 2; ++child)
        include(build(2 * at + 1 + child, parts[child], sides[child], centres, tree));
    }
    tree.boxes.resize(std::max(tree.boxes.size(), at + 1));
    return tree.boxes[at] = box;
  }

  void descend(std::size_t at, Range range, const Search& search, Location<dim>& best) const {
    const auto away = [&](std::size_t node) { return squared_gap(tree_->boxes[node], search.x); };
    if (best.distance == 0 || away(at) > (search.inside_only ? 0 : best.distance * best.distance))
      return;
    if (range.size() <= leaf_size) {
      for (Index i = range.begin; i < range.end && best.distance > 0; ++i)
        try_cell(cell(tree_->cells[i]), search, best);
      return;
    }
    const int nearer = !search.inside_only && away(2 * at + 2) < away(2 * at + 1) ? 1 : 0;
    for (const int child : {nearer, 1 - nearer})
      descend(2 * at + 1 + child, halves(range)[child], search, best);
  }

  static void try_cell(const Element<dim>& cell, const Search& search, Location<dim>& best) {
    const Point<dim>& x = search.x;
    constexpr double rounding = 1e-12;
    PerCorner hats = cell.hats_at(x);
    const bool inside = cell.least(hats) > -rounding;
    if (search.inside_only && !inside) return;
    for (double& hat : hats) hat = std::max(hat, 0.0);
    const double sum = std::accumulate(hats.begin(), hats.end(), 0.0);
    for (double& hat : hats) hat /= sum;
    if (!inside) hats = cell.nearest_to(x, hats);
    const double distance = inside ? 0 : distance_between(x, cell.at(hats));
    if (!(distance < best.distance)) return;
    best = {{}, hats, cell.number, distance};
    std::copy_n(cell.nodes.begin(), dim + 1, best.nodes.begin());
  }

  M mesh_;
  int level_;
  std::shared_ptr<const CellTree<dim>> tree_;
};

/// On a box, the order of a point's fractions within its cell picks the simplex.
template <int Dim>
class Locator<Box<Dim>> {
 public:
  Locator(const Box<Dim>& box, int level) : box_(box), level_(level) {}

  Location<Dim> operator()(const Point<Dim>& x) const {
    typename Box<Dim>::Position corner{};
    std::array<std::pair<double, int>, Dim> fractions{};
    Location<Dim> found{.weights = {1}, .distance = 0};
    Index stride = 1;
    for (int axis = 0; axis < Dim; ++axis) {
      const auto cells = static_cast<double>(box_.cells(level_, axis));
      const double share = (x[axis] - box_.lower(axis)) / box_.length(axis);
      const double at = std::clamp(share, 0.0, 1.0) * cells;
      if (share < 0 || share > 1)
        found.distance = std::hypot(found.distance, (share - at / cells) * box_.length(axis));
      corner[axis] = static_cast<Index>(std::min(at, cells - 1));
      found.cell += corner[axis] * std::exchange(stride, stride * box_.cells(level_, axis));
      fractions[axis] = {at - static_cast<double>(corner[axis]), axis};
      for (int i = axis; i > 0 && fractions[i] > fractions[i - 1]; --i) {
        std::swap(fractions[i], fractions[i - 1]);
      }
    }
    found.nodes[0] = box_.node(level_, corner);
    for (int i = 0; i < Dim; ++i) {
      found.nodes[i + 1] = found.nodes[i] + box_.stride(level_, fractions[i].second);
      found.weights[i] -= fractions[i].first;
      found.weights[i + 1] = fractions[i].first;
    }
    return found;
  }

 private:
  Box<Dim> box_;
  int level_;
};

}  // namespace mlsgd::detail
