#pragma once

#include <mlsgd/fem/thin_features.hpp>

namespace mlsgd::detail {

/// How often a cell that a jump of the conductivity cuts is halved at least.
template <int Dim>
inline constexpr int laminate_halvings = Dim == 2 ? 2 : 1;

/// Just inside the cell, so that a jump along its side does not count.
template <int Dim>
Point<Dim> inner_corner(const Element<Dim>& cell, int corner) {
  return cell.at(cell.towards(corner, 1 - 1e-6));
}

/// Of a conductivity along a line.
struct LineMeans {
  double value, inverse;
};

/// What `laminate` has done to a cell.
struct Lamination {
  Extent<1> factors;  ///< The conductivities that its edges got.
  Feature feature;
};

/// Whether all but one of the edges with a positive weight are parallel to the layers. An edge is,
/// if its two ends see the same on their way to each other corner.
template <int Dim, std::invocable<int, int> MeansBetween>
bool follows_layers(const std::array<double, 6>& weights, const MeansBetween& between) {
  constexpr double rounding = 0.02;
  const auto is_near = [](double a, double b) { return std::abs(a - b) <= rounding * a; };
  int across = 0;
  for (int a = 1, edge = 0; a <= Dim; ++a) {
    for (int b = 0; b < a; ++b, ++edge) {
      if (!(weights[edge] > 0)) continue;
      bool is_parallel = is_near(between(a, b).value * between(a, b).inverse, 1);
      for (int c = 0; c <= Dim && is_parallel; ++c) {
        is_parallel = c == a || c == b ||
                      (is_near(between(a, c).value, between(b, c).value) &&
                       is_near(between(a, c).inverse, between(b, c).inverse));
      }
      across += is_parallel ? 0 : 1;
    }
  }
  return across == 1;
}

/// Multiplies the weights of a cut cell's edges, from corner 1 to 0, from 2 to 0 and 1 and so on,
/// by their conductivities. `mean` is that over the cell. `classify` is called once `along` has
/// seen the edges.
///
/// As in a laminate, what an edge crosses is in series and what lies beside it in parallel. That is
/// exact for layers along the edges. A slanted channel would lose its conductance at each edge that
/// it crosses, so all get the mean. A slanted barrier would leak along the edges within it, so none
/// gets more than it crosses. A negative weight gets the least factor, which keeps the matrix
/// positive.
template <int Dim, std::invocable<const Element<Dim>&> Along, std::invocable Classify>
Lamination laminate(const Element<Dim>& cell, double mean, const Along& along,
                    const Classify& classify, std::array<double, 6>& weights) {
  std::array<LineMeans, 6> lines{};
  const auto between = [&](int a, int b) {
    const auto [low, high] = std::minmax(a, b);
    LineMeans& line = lines[high * (high - 1) / 2 + low];
    if (line.value == 0)
      line = along(Element<Dim>{.corners = 2,
                                .points = {inner_corner(cell, high), inner_corner(cell, low)},
                                .measure = 1});
    return line;
  };
  for (int a = 1, edge = 0; a <= Dim; ++a) {
    for (int b = 0; b < a; ++b) {
      if (weights[edge++] > 0) between(a, b);
    }
  }
  Lamination found{{}, classify()};
  const Feature rule = found.feature == Feature::none || follows_layers<Dim>(weights, between)
                           ? Feature::none
                           : found.feature;
  for (std::size_t edge = 0; edge < lines.size(); ++edge) {
    if (!(weights[edge] > 0)) continue;
    const double series = 1 / lines[edge].inverse, beside = mean / lines[edge].value;
    const double layered = series * std::pow(beside, series / lines[edge].value);
    const double factor = rule == Feature::channel   ? mean
                          : rule == Feature::barrier ? std::min(series, layered)
                                                     : layered;
    weights[edge] *= factor;
    found.factors.include({factor});
  }
  for (double& weight : weights) weight *= weight < 0 ? found.factors.lower[0] : 1;
  return found;
}

}  // namespace mlsgd::detail
