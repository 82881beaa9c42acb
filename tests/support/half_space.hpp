#pragma once

#include <mlsgd/mesh/function.hpp>

/// 1 where the linear function `side` is negative, and 0 elsewhere. Its edge is followed only
/// roughly, for tests that need a region that cuts cells and not its exact measure.
template <int Dim, class Side>
mlsgd::Function<Dim> half_space(Side side) {
  const auto is_on_one_side = [side](const mlsgd::Extent<Dim>& box) {
    int inside = 0;
    for (int corner = 0; corner < 1 << Dim; ++corner) {
      mlsgd::Point<Dim> x;
      for (int axis = 0; axis < Dim; ++axis)
        x[axis] = ((corner >> axis & 1) != 0 ? box.upper : box.lower)[axis];
      inside += side(x) < 0 ? 1 : 0;
    }
    return inside % (1 << Dim) == 0;
  };
  return mlsgd::Function<Dim>([side](const mlsgd::Point<Dim>& x) { return side(x) < 0; })
      .with({.smooth_in = is_on_one_side, .is_fleeting = true});
}
