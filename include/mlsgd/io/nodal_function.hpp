#pragma once

#include <Eigen/LU>
#include <limits>
#include <memory>
#include <mlsgd/mesh/box.hpp>
#include <mlsgd/mesh/function.hpp>
#include <numeric>

namespace mlsgd {
namespace detail {

/// The nodes of the simplex around a point, and the point's barycentric coordinates in it.
template <int Dim>
struct Location {
  Simplex<Dim> nodes{};
  std::array<double, Dim + 1> weights{};
};

/// Finds points in any mesh through a tree of bounding boxes. A point outside the mesh goes to a
/// simplex nearby.
template <MeshHierarchy M>
class Locator {
 public:
  static constexpr int dim = M::dimension;

  Locator(M mesh, int level) : mesh_(std::move(mesh)), level_(level) {
    std::vector<Point<dim>> centres(mesh_.simplices(level));
    for (Index cell = 0; cell < std::ssize(centres); ++cell) {
      for (const Index node : mesh_.simplex(level, cell)) {
        for (int axis = 0; axis < dim; ++axis)
          centres[cell][axis] += mesh_.point(level, node)[axis];
      }
    }
    cells_.resize(centres.size());
    std::iota(cells_.begin(), cells_.end(), Index{0});
    build(0, {0, std::ssize(cells_)}, centres);
  }

  Location<dim> operator()(const Point<dim>& x) const {
    Search search{Eigen::Map<const Position>(x.data())};
    descend(0, {0, std::ssize(cells_)}, search);
    return search.best;
  }

 private:
  static constexpr Index leaf_size = 8;
  static constexpr double infinity = std::numeric_limits<double>::infinity();
  using Position = Eigen::Matrix<double, dim, 1, Eigen::DontAlign>;

  struct Bounds {
    Position low = Position::Constant(infinity);
    Position high = Position::Constant(-infinity);

    [[nodiscard]] double distance(const Position& x) const {
      return (x - x.cwiseMax(low).cwiseMin(high)).norm();
    }
  };

  struct Search {
    Position x;
    Location<dim> best{};
    double distance = infinity;
  };

  static std::array<Range, 2> halves(Range range) {
    const Index middle = range.begin + range.size() / 2;
    return {Range{range.begin, middle}, Range{middle, range.end}};
  }

  [[nodiscard]] Position position(Index node) const {
    return Eigen::Map<const Position>(mesh_.point(level_, node).data());
  }

  /// The children of tree node i are 2i + 1 and 2i + 2.
  void build(std::size_t at, Range range, const std::vector<Point<dim>>& centres) {
    Bounds bounds;
    for (Index i = range.begin; i < range.end; ++i) {
      for (const Index node : mesh_.simplex(level_, cells_[i])) {
        bounds = {bounds.low.cwiseMin(position(node)), bounds.high.cwiseMax(position(node))};
      }
    }
    tree_.resize(std::max(tree_.size(), at + 1));
    tree_[at] = bounds;
    if (range.size() <= leaf_size) return;
    Index axis = 0;
    (bounds.high - bounds.low).maxCoeff(&axis);
    const std::array<Range, 2> parts = halves(range);
    std::nth_element(cells_.begin() + range.begin, cells_.begin() + parts[0].end,
                     cells_.begin() + range.end,
                     [&](Index a, Index b) { return centres[a][axis] < centres[b][axis]; });
    for (int child = 0; child < 2; ++child) build(2 * at + 1 + child, parts[child], centres);
  }

  void descend(std::size_t at, Range range, Search& search) const {
    if (tree_[at].distance(search.x) >= search.distance) return;
    if (range.size() <= leaf_size) {
      for (Index i = range.begin; i < range.end && search.distance > 0; ++i) {
        try_cell(cells_[i], search);
      }
      return;
    }
    const int nearer = tree_[2 * at + 2].distance(search.x) < tree_[2 * at + 1].distance(search.x);
    for (const int child : {nearer, 1 - nearer}) {
      descend(2 * at + 1 + child, halves(range)[child], search);
    }
  }

  void try_cell(Index cell, Search& search) const {
    Location<dim> found{mesh_.simplex(level_, cell)};
    const Position origin = position(found.nodes[0]);
    Eigen::Matrix<double, dim, dim> edges;
    for (int i = 0; i < dim; ++i) edges.col(i) = position(found.nodes[i + 1]) - origin;
    Eigen::Map<Eigen::Matrix<double, dim + 1, 1>> weights(found.weights.data());
    weights.template tail<dim>() = edges.inverse() * (search.x - origin);
    weights[0] = 1 - weights.template tail<dim>().sum();
    const bool inside = weights.minCoeff() > -1e-12;
    weights = weights.cwiseMax(0.0) / weights.cwiseMax(0.0).sum();
    const double distance =
        inside ? 0 : (origin + edges * weights.template tail<dim>() - search.x).norm();
    if (distance < search.distance) {
      search.best = found;
      search.distance = distance;
    }
  }

  M mesh_;
  int level_;
  std::vector<Index> cells_;
  std::vector<Bounds> tree_;
};

/// On a box, the order of a point's fractions within its cell picks the simplex.
template <int Dim>
class Locator<Box<Dim>> {
 public:
  Locator(const Box<Dim>& box, int level) : box_(box), level_(level) {}

  Location<Dim> operator()(const Point<Dim>& x) const {
    typename Box<Dim>::Position corner{};
    std::array<std::pair<double, int>, Dim> fractions{};
    for (int axis = 0; axis < Dim; ++axis) {
      const auto cells = static_cast<double>(box_.cells(level_, axis));
      const double at =
          std::clamp((x[axis] - box_.lower(axis)) / box_.length(axis), 0.0, 1.0) * cells;
      corner[axis] = static_cast<Index>(std::min(at, cells - 1));
      fractions[axis] = {at - static_cast<double>(corner[axis]), axis};
      for (int i = axis; i > 0 && fractions[i] > fractions[i - 1]; --i) {
        std::swap(fractions[i], fractions[i - 1]);
      }
    }
    Location<Dim> found{{box_.node(level_, corner)}, {1}};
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

}  // namespace detail

/// The piecewise linear function with these values at the nodes of a level. It stands in wherever
/// there are data and no formula.
template <MeshHierarchy M>
Function<M::dimension> nodal_function(const M& mesh, int level, Vector values) {
  detail::require(values.size() == mesh.nodes(level), "nodal_function: {} values for {} nodes",
                  values.size(), mesh.nodes(level));
  const auto locate = std::make_shared<const detail::Locator<M>>(mesh, level);
  const auto nodal = std::make_shared<const Vector>(std::move(values));
  return [locate, nodal](const Point<M::dimension>& x) {
    const detail::Location<M::dimension> found = (*locate)(x);
    // Rounding must not leak a neighbour's value into a mask's zeros, nor bend a constant.
    constexpr double rounding = 1e-10;
    const auto heaviest = std::max_element(found.weights.begin(), found.weights.end());
    const double base = (*nodal)[found.nodes[heaviest - found.weights.begin()]];
    double value = base;
    for (int i = 0; i <= M::dimension; ++i) {
      if (found.weights[i] > rounding)
        value += found.weights[i] * ((*nodal)[found.nodes[i]] - base);
    }
    return value;
  };
}

}  // namespace mlsgd
