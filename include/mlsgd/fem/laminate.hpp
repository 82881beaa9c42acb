#pragma once

#include <mlsgd/mesh/geometry.hpp>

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

/// Multiplies the weights of a cut cell's edges, from corner 1 to 0, from 2 to 0 and 1 and so on,
/// by their conductivities, and returns the range of those. `mean` is that over the cell.
/// As in a laminate, what an edge crosses is in series and what lies beside it in parallel. So a
/// thin barrier keeps its resistance. A negative weight gets the least factor, which keeps the
/// matrix positive.
template <int Dim, std::invocable<const Element<Dim>&> Along>
Extent<1> laminate(const Element<Dim>& cell, double mean, const Along& along,
                   std::array<double, 6>& weights) {
  Extent<1> factors;
  for (int a = 1, edge = 0; a <= Dim; ++a) {
    for (int b = 0; b < a; ++b, ++edge) {
      if (!(weights[edge] > 0)) continue;
      const LineMeans line = along(Element<Dim>{
          .corners = 2, .points = {inner_corner(cell, a), inner_corner(cell, b)}, .measure = 1});
      const double series = 1 / line.inverse, beside = mean / line.value;
      const double factor = series * std::pow(beside, series / line.value);
      weights[edge] *= factor;
      factors.include({factor});
    }
  }
  for (double& weight : weights) weight *= weight < 0 ? factors.lower[0] : 1;
  return factors;
}

}  // namespace mlsgd::detail
