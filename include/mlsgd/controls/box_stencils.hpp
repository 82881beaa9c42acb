#pragma once

#include <mlsgd/mesh/box.hpp>
#include <mlsgd/simd/vector.hpp>

namespace mlsgd::detail {

/// The row of D⁻¹ M for a node of a box, where M is the P1 mass matrix and D its row sums.
struct NodeStencil {
  int simplices = 0;                            ///< That touch the node.
  std::vector<std::pair<Index, double>> terms;  ///< A neighbour's offset and its factor.

  /// On each axis the node's place is 0 at the low end, 1 inside and 2 at the high end.
  template <int Dim>
  static NodeStencil at(const Box<Dim>& box, int level, const std::array<int, 3>& places) {
    NodeStencil stencil;
    for (int kind = 0; kind < Box<Dim>::simplices_per_cell; ++kind) {
      const Simplex<Dim> corners = box.simplex(level, kind);
      for (const Index corner : corners) {
        const auto high = box.position(level, corner);
        bool exists = true;
        for (int axis = 0; axis < Dim; ++axis)
          exists = exists && places[axis] != (high[axis] == 1 ? 0 : 2);
        if (!exists) continue;
        ++stencil.simplices;
        for (const Index other : corners) stencil.add(other - corner, other == corner ? 2 : 1);
      }
    }
    for (auto& term : stencil.terms) term.second /= stencil.simplices * (Dim + 2);
    return stencil;
  }

  /// Applies it to `count` nodes in a row.
  void apply(const double* z, double* out, Index count) const {
    constexpr Index step = simd::width / 2;
    Index i = 0;
    for (; i + step <= count; i += step) {
      simd::Doubles sum{};
      for (const auto& [offset, factor] : terms) sum += factor * simd::load(z + i + offset);
      simd::store(out + i, sum);
    }
    for (; i < count; ++i) {
      double sum = 0;
      for (const auto& [offset, factor] : terms) sum += factor * z[i + offset];
      out[i] = sum;
    }
  }

 private:
  void add(Index offset, double factor) {
    for (auto& term : terms) {
      if (term.first == offset) {
        term.second += factor;
        return;
      }
    }
    terms.emplace_back(offset, factor);
  }
};

}  // namespace mlsgd::detail
