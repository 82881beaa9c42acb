#pragma once

#include <mlsgd/linalg/blocks/matrix.hpp>

// What can make a solve wrong although it seems to converge. Contrast and anisotropy give a cycle
// modes that it hardly sees, by about their ratio.

namespace mlsgd::detail::blocks {

/// The largest ratio among the diagonals of neighbours.
template <Number V, int C>
V contrast_of(const Matrix<V, C>& a, const Block<V, C, C>* diagonal) {
  const Id* const lower = a.pattern->graph.lower.data();
  V most = all<V>(1);
  a.for_each_row([&](Id i, Id first, Id count) {
    V high = magnitude(diagonal[i].at[0]), low = high;
    for (Id e = first; e < first + count; ++e) {
      const V other = magnitude(diagonal[lower[e]].at[0]);
      high = larger(high, other), low = smaller(low, other);
    }
    most = larger(high / low, most);
  });
  return most;
}

/// The largest ratio of an inner node's couplings to those that are left without the strongest
/// line or, in 3D, plane. The matrix must have all edges of its mesh.
template <Number V, int C>
V anisotropy_of(const Matrix<V, C>& a, const unstructured::Neighbours& neighbours, int dimension) {
  const Index inner_degree = dimension == 3 ? 12 : 6;
  V most = all<V>(1);
  for (Id i = 0; i < a.pattern->nodes(); ++i) {
    if (neighbours.start[i + 1] - neighbours.start[i] < inner_degree) continue;
    for (int c = 0; c < C; ++c) {
      std::array<V, 4> strongest{};
      V rest{};
      for (const auto link : neighbours.of(i)) {
        V strength = magnitude(a.below[link.edge](c, c) + a.above()[link.edge](c, c));
#pragma GCC unroll 4
        for (int k = 0; k < 4; ++k) {
          if (k == 2 && dimension < 3) break;
          const V kept = strongest[k];
          strongest[k] = larger(kept, strength);
          strength = smaller(kept, strength);
        }
        rest += strength;
      }
      // A reaction holds every mode.
      most = larger(strongest[0] / (rest + magnitude(a.sums[i](c, c))), most);
    }
  }
  return most;
}

/// By how much the terms of the energy x · b exceed it, as where a slender beam turns. Rounding the
/// matrix changes x by so many times its own share.
template <Number V, int C>
V cancellation_of(const Matrix<V, C>& a, const Block<V, C>* b, const Block<V, C>* x) {
  const Id* const lower = a.pattern->graph.lower.data();
  const Block<V, C, C>*const down = a.below.data(), *const up = a.above();
  const auto sums = a.parts.reduce([=, &a](Index, Range rows) {
    LongSum<V> terms, energy;
    a.for_each_inner_row(rows, [&](Id i, Id first, Id count) {
      V sum{};
      for (Id e = first; e < first + count; ++e) {
        const Block<V, C> rise = x[lower[e]] - x[i];
        for (int c = 0; c < C; ++c)
          sum += magnitude((down[e](c, c) + up[e](c, c)) * rise.at[c] * rise.at[c]);
      }
      terms.add(i, sum / 2);
      energy.add(i, x[i].dot(b[i]));
    });
    return Block<V, 2>{{terms.total(), energy.total()}};
  });
  return sums.at[0] / magnitude(sums.at[1]);
}

}  // namespace mlsgd::detail::blocks
