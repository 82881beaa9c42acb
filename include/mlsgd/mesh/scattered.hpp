#pragma once

#include <mlsgd/mesh/point_tree.hpp>

namespace mlsgd {

namespace detail {

/// Interpolates scattered values by a plane that is fitted to the nearest, with Shepard's weights.
class ScatteredValues {
 public:
  /// Values at one place are averaged.
  ScatteredValues(const std::vector<Point<3>>& points, const std::vector<double>& values, int axes)
      : axes_(axes), tree_(distinct(points, values)) {
    for (const double value : values_) range_.include({value});
  }

  double operator()(const Point<3>& x) const {
    thread_local PointTree::Found found;
    const Index wanted = 6 * axes_ + 1;
    tree_.find({x, wanted}, found);
    const auto& near = found.neighbours;
    // The weights fade towards the farthest, so that the function has no jump where it is replaced.
    const double reach =
        std::sqrt(near.back().squared_distance) * (std::ssize(near) < wanted ? 2 : 1 + 1e-6);
    if (near.front().squared_distance <= 1e-20 * reach * reach) return values_[near.front().rank];
    const auto weight_of = [&](const PointTree::Neighbour& one) {
      return std::pow(reach / std::sqrt(one.squared_distance) - 1, 2);
    };
    double total = 0, mean = 0;
    Point<3> centre{};
    for (const auto& one : near) total += weight_of(one);
    for (const auto& one : near) {
      const double share = weight_of(one) / total;
      mean += share * values_[one.rank];
      for (int a = 0; a < 3; ++a) centre[a] += share * (one.x[a] - x[a]);
    }
    std::array<Point<3>, 3> spread{};
    Point<3> trend{};
    for (const auto& one : near) {
      const Point<3> away = difference(difference(one.x, x), centre);
      const double share = weight_of(one) / total / (reach * reach);
      for (int a = 0; a < 3; ++a) {
        trend[a] += share * away[a] * (values_[one.rank] - mean);
        for (int b = 0; b < 3; ++b) spread[a][b] += share * away[a] * away[b];
      }
    }
    // Across points that lie in a line, there is no slope.
    const double floor = 1e-4 * (spread[0][0] + spread[1][1] + spread[2][2]) + 1e-30;
    for (int a = 0; a < 3; ++a) spread[a][a] += floor;
    const double volume = scalar_product(spread[0], cross(spread[1], spread[2]));
    for (int a = 0; a < 3; ++a)
      mean -= centre[a] * scalar_product(trend, cross(spread[(a + 1) % 3], spread[(a + 2) % 3])) /
              volume;
    return std::clamp(mean, range_.lower[0], range_.upper[0]);
  }

 private:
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
