#pragma once

#include <mlsgd/mesh/point_tree.hpp>
#include <span>

namespace mlsgd {

namespace detail {

/// Interpolates scattered values by a plane that is fitted to the nearest, with Shepard's weights.
/// Where those lie along a line, as on a contour, they tell nothing of the slope across it. That
/// comes from the same fit to ever fewer and more widely spread points.
class ScatteredValues {
 public:
  /// Values at one place are averaged.
  ScatteredValues(const std::vector<Point<3>>& points, const std::vector<double>& values, int axes)
      : axes_(axes), tree_(distinct(points, values)) {
    const std::vector<double> by_place = std::exchange(values_, {});
    for (const Index old : tree_.rank_coarse_to_fine(0)) values_.push_back(by_place[old]);
    for (const double value : values_) range_.include({value});
  }

  double operator()(const Point<3>& x) const {
    return std::clamp(plane_at(x, std::ssize(values_)).value, range_.lower[0], range_.upper[0]);
  }

 private:
  using Matrix = std::array<Point<3>, 3>;

  struct Plane {
    double value = 0;
    Point<3> slope{};
  };

  /// Weighted means and covariances of some points' places and values.
  struct Moments {
    double mean = 0;
    Point<3> centre{}, trend{};
    Matrix spread{};

    [[nodiscard]] double trace() const { return spread[0][0] + spread[1][1] + spread[2][2]; }
  };

  /// Places count from x, in units of `reach`.
  [[nodiscard]] Moments moments(std::span<const PointTree::Neighbour> near, const Point<3>& x,
                                double reach, double (*weight_at)(double distance)) const {
    std::array<double, 19> weights{};
    for (std::size_t k = 0; k < near.size(); ++k)
      weights[k] = weight_at(std::sqrt(near[k].squared_distance) / reach);
    const double total = std::accumulate(weights.begin(), weights.end(), 0.0);
    Moments found;
    for (std::size_t k = 0; k < near.size(); ++k) {
      found.mean += (weights[k] /= total) * values_[near[k].rank];
      for (int a = 0; a < 3; ++a) found.centre[a] += weights[k] * (near[k].x[a] - x[a]) / reach;
    }
    for (std::size_t k = 0; k < near.size(); ++k) {
      Point<3> away{};
      for (int a = 0; a < 3; ++a) away[a] = (near[k].x[a] - x[a]) / reach - found.centre[a];
      for (int a = 0; a < 3; ++a) {
        found.trend[a] += weights[k] * away[a] * (values_[near[k].rank] - found.mean);
        for (int b = 0; b < 3; ++b) found.spread[a][b] += weights[k] * away[a] * away[b];
      }
    }
    return found;
  }

  static Point<3> solved(Matrix matrix, double shift, const Point<3>& b) {
    for (int a = 0; a < 3; ++a) matrix[a][a] += shift;
    const double volume = scalar_product(matrix[0], cross(matrix[1], matrix[2]));
    Point<3> x{};
    for (int a = 0; a < 3; ++a)
      x[a] = scalar_product(b, cross(matrix[(a + 1) % 3], matrix[(a + 2) % 3])) / volume;
    return x;
  }

  /// 0 where the points spread along all axes, and up to 1 where there is one along which they do
  /// not.
  [[nodiscard]] double flatness(const Moments& seen) const {
    constexpr double well_spread = 0.05, flat = 0.02;
    double inverse_trace = 0;
    for (int a = 0; a < axes_; ++a) {
      Point<3> unit{};
      unit[a] = 1;
      inverse_trace += solved(seen.spread, 1e-9, unit)[a];
    }
    return std::clamp((well_spread - axes_ / inverse_trace) / (well_spread - flat), 0.0, 1.0);
  }

  /// From the first `count` points, which cover all evenly.
  [[nodiscard]] Plane plane_at(const Point<3>& x, Index count) const {
    constexpr double pull_of_the_coarser = 0.05, least_pull = 1e-4;
    thread_local PointTree::Found found;
    const Index wanted = 6 * axes_ + 1;
    tree_.find({x, wanted, count}, found);
    const auto& near = found.neighbours;
    // The weights fade towards the farthest, so that the function has no jump where it is replaced.
    const double reach =
        std::sqrt(near.back().squared_distance) * (std::ssize(near) < wanted ? 2 : 1 + 1e-6);
    if (near.front().squared_distance <= 1e-20 * reach * reach) return {values_[near.front().rank]};
    Moments fit = moments(near, x, reach, [](double d) { return (1 / d - 1) * (1 / d - 1); });
    const double doubt =
        count > wanted
            ? flatness(moments(near, x, reach, [](double d) { return (1 - d) * (1 - d); }))
            : 0;
    // A ridge regression towards the coarser slope. Without one, there is none across a line.
    const double pull = doubt * pull_of_the_coarser;
    if (doubt > 0) {
      const Point<3> coarser = plane_at(x, std::max(count / 2, wanted)).slope;
      for (int a = 0; a < 3; ++a) fit.trend[a] += pull * reach * coarser[a];
    }
    Plane plane{
        0, solved(fit.spread, pull + (1 - doubt) * least_pull * fit.trace() + 1e-30, fit.trend)};
    plane.value = fit.mean - scalar_product(plane.slope, fit.centre);
    for (double& slope : plane.slope) slope /= reach;
    return plane;
  }

  std::vector<Point<3>> distinct(const std::vector<Point<3>>& points,
                                 const std::vector<double>& values) {
    std::vector<std::pair<Point<3>, double>> rows;
    for (std::size_t k = 0; k < points.size(); ++k) rows.emplace_back(points[k], values[k]);
    std::sort(rows.begin(), rows.end());
    std::vector<Point<3>> places;
    for (double repeats = 0; const auto& [x, value] : rows) {
      if (places.empty() || places.back() != x)
        places.push_back(x), values_.push_back(0), repeats = 0;
      values_.back() += (value - values_.back()) / ++repeats;
    }
    return places;
  }

  int axes_;
  std::vector<double> values_;
  PointTree tree_;
  Extent<1> range_;
};

}  // namespace detail

/// The continuous function that takes these values at these points, and stays within their range.
/// Between them it reproduces a linear one. Only the first `axes` coordinates count.
template <int Dim>
requires Dimension<Dim> Function<Dim> scattered_function(const std::vector<Point<Dim>>& points,
                                                         const std::vector<double>& values,
                                                         int axes = Dim) {
  constexpr double farthest = 1e100;
  require(!points.empty() && points.size() == values.size() && axes >= 1 && axes <= Dim,
          "scattered_function: needs a value for each of at least one point, and 1 to {} axes",
          Dim);
  const auto flattened = [axes](const Point<Dim>& x) {
    Point<3> wide{};
    std::copy_n(x.begin(), axes, wide.begin());
    return wide;
  };
  std::vector<Point<3>> places;
  for (std::size_t k = 0; k < points.size(); ++k) {
    places.push_back(flattened(points[k]));
    require(
        detail::squared_distance(places.back(), {}) < farthest && std::abs(values[k]) < farthest,
        "point {} or its value is not a finite number of usable size", k + 1);
  }
  const auto table = std::make_shared<const detail::ScatteredValues>(places, values, axes);
  return Function<Dim>([table, flattened](const Point<Dim>& x) { return (*table)(flattened(x)); })
      .smooth();
}

}  // namespace mlsgd
