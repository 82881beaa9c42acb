#pragma once

#include <mlsgd/optimize/newton/quadratic.hpp>

namespace mlsgd::detail {

/// The change of a field that takes out its ripples on the scale of the coarsest cells, and leaves
/// all that the model has measured. Coarse samples leave such ripples, and J hardly sees them.
inline Vector smoothing_of(const Vector& z, int level, const AnyControls& controls,
                           const Hessian& hessian) {
  // Each blur reaches over about a cell, and their reaches add in squares.
  constexpr int most_blurs = 64;
  const int blurs = level > 4 ? most_blurs : 1 << 2 * (level - 1);
  const auto roughness = [&](const Vector& v) {
    Vector blurred = v;
    for (int pass = 0; pass < blurs; ++pass)
      blurred = controls.transfer(controls.transfer(blurred, level, level - 1), level - 1, level);
    return dense::plus(v, -1, blurred);
  };
  // Taken twice, it spares smooth features.
  Vector change = roughness(roughness(z));
  // Where the loss feels the field least, a true optimum has its steep layers.
  const Vector& felt = hessian.diagonal_on(level);
  for (Index i = 0; i < change.size(); ++i) change[i] *= -felt[i] * felt[i];
  const Vector seen = hessian.pull(change, level);
  dense::add(change, 1, hessian.push(dense::plus(hessian.conjugate(seen), -1, seen), level));
  const std::array<Vector, 2> ends = extent_of(controls, level);
  for (Index i = 0; i < z.size(); ++i)  // What rests on a bound stays there.
    change[i] = z[i] + (ends[0][i] < z[i] && z[i] < ends[1][i] ? change[i] : 0);
  controls.project(level, change);
  return dense::plus(change, -1, z);
}

}  // namespace mlsgd::detail
