#pragma once

#include <mlsgd/fem/mass.hpp>
#include <numbers>
#include <unordered_map>

namespace mlsgd::detail {

struct NodalTerm {
  Index node;
  double weight;
};

/// What a mesh misses of the peak at a point source: Peaceman's correction, for any mesh and place.
/// The cells around the well solve for a unit source in an even medium, with the exact solution on
/// their rim. The result is that solution at the well's face, less theirs at `reading`.
template <int Dim>
class WellFace {
 public:
  WellFace(const Point<Dim>& centre, double radius, const Point<Dim>& anisotropy)
      : centre_(centre), anisotropy_(anisotropy) {
    for (const double factor : anisotropy) {
      radius_ += radius / std::sqrt(factor) / Dim;
      conductivity_ *= std::sqrt(factor);
    }
  }

  [[nodiscard]] double missed(const Patch<Dim>& patch, const std::vector<bool>& on_boundary,
                              std::span<const NodalTerm> load, std::span<const NodalTerm> reading) {
    constexpr double cells_to_the_rim = 6;
    double reach = 0;
    for (const NodalTerm& term : load)
      reach = std::max(reach, distance(patch.domain->point(patch.level, term.node)));
    // A well on a node has no width, so the cells that touch it count too.
    for_each_cell_within(patch, reach, [&](const Element<Dim>& cell) {
      for (int k = 0; k <= Dim; ++k) cell_size_ = std::max(cell_size_, distance(cell.points[k]));
    });
    reach = cells_to_the_rim * cell_size_;
    for_each_cell_within(patch, reach,
                         [&](const Element<Dim>& cell) { add(cell, reach, on_boundary); });

    std::vector<double> source(values_.size());
    for (const NodalTerm& term : load) source[local_.at(term.node)] += term.weight;
    solve(std::move(source));
    double found = 0;
    for (const NodalTerm& term : reading) {
      if (term.weight != 0) found += term.weight * values_[local_.at(term.node)];
    }
    return exact(radius_) - found;
  }

 private:
  struct Edge {
    std::size_t a, b;
    double weight;
  };

  /// As the anisotropy sees it.
  [[nodiscard]] double distance(const Point<Dim>& x) const {
    double square = 0;
    for (int axis = 0; axis < Dim; ++axis)
      square += (x[axis] - centre_[axis]) * (x[axis] - centre_[axis]) / anisotropy_[axis];
    return std::sqrt(square);
  }

  [[nodiscard]] double exact(double away) const {
    const double shape = Dim == 1   ? -away * std::numbers::pi
                         : Dim == 2 ? -std::log(away)
                                    : 0.5 / away;
    return shape / (2 * std::numbers::pi * conductivity_);
  }

  void for_each_cell_within(const Patch<Dim>& patch, double reach,
                            Callback<const Element<Dim>&> visit) const {
    for (Index number = 0; number < patch.cells.end; ++number) {
      const Element<Dim> cell = patch.domain->cell(patch.level, number);
      if (std::any_of(cell.points.begin(), cell.points.begin() + Dim + 1,
                      [&](const Point<Dim>& x) { return distance(x) <= reach; }))
        visit(cell);
    }
  }

  void add(const Element<Dim>& cell, double reach, const std::vector<bool>& on_boundary) {
    const auto slopes = cell.gradients();
    std::array<std::size_t, Dim + 1> corners{};
    for (int a = 0; a <= Dim; ++a) {
      corners[a] = local_.try_emplace(cell.nodes[a], local_.size()).first->second;
      if (corners[a] == values_.size()) {
        const double away = distance(cell.points[a]);
        values_.push_back(exact(std::max(away, radius_)));
        free_.push_back(away <= reach && !on_boundary[cell.nodes[a]]);
      }
      for (int b = 0; b < a; ++b) {
        double weight = 0;
        for (int axis = 0; axis < Dim; ++axis)
          weight -= cell.measure * anisotropy_[axis] * slopes[a][axis] * slopes[b][axis];
        if (weight != 0) edges_.push_back({corners[a], corners[b], weight});
      }
    }
  }

  /// out -= factor K x, on the free nodes.
  void subtract(double factor, const std::vector<double>& x, std::vector<double>& out) const {
    for (const Edge& edge : edges_) {
      const double flow = factor * edge.weight * (x[edge.a] - x[edge.b]);
      out[edge.a] -= flow;
      out[edge.b] += flow;
    }
    for (std::size_t i = 0; i < out.size(); ++i) out[i] = free_[i] ? out[i] : 0;
  }

  /// By conjugate gradients.
  void solve(std::vector<double> residual) {
    constexpr double squared_tolerance = 1e-18;
    const auto dot = [](const auto& a, const auto& b) {
      return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
    };
    subtract(1, values_, residual);
    std::vector<double> way = residual, product(way.size());
    double square = dot(residual, residual);
    const double goal = squared_tolerance * square;
    for (std::size_t step = 0; step < 10 * way.size() && square > goal; ++step) {
      std::fill(product.begin(), product.end(), 0.0);
      subtract(-1, way, product);
      const double length = square / dot(way, product);
      for (std::size_t i = 0; i < way.size(); ++i) {
        values_[i] += length * way[i];
        residual[i] -= length * product[i];
      }
      const double before = std::exchange(square, dot(residual, residual));
      for (std::size_t i = 0; i < way.size(); ++i) way[i] = residual[i] + square / before * way[i];
    }
  }

  Point<Dim> centre_;
  Point<Dim> anisotropy_;
  double radius_ = 0;
  double conductivity_ = 1;
  double cell_size_ = 0;
  std::unordered_map<Index, std::size_t> local_;
  std::vector<double> values_;
  std::vector<bool> free_;
  std::vector<Edge> edges_;
};

}  // namespace mlsgd::detail
