#pragma once

#include <mlsgd/core/buffer.hpp>
#include <mlsgd/linalg/blocks/pattern.hpp>

namespace mlsgd::detail::blocks {

/// Calls `body(count)`, with a constant for the rows that triangles mostly have. Only single
/// numbers are so little work that the loop matters.
template <int C, std::invocable<Id> Body>
MLSGD_INLINE void with_count(Id count, const Body& body) {
  if constexpr (C == 1) {
    if (count == 2) return body(2);
    if (count == 3) return body(3);
  }
  body(count);
}

/// A matrix of C × C blocks, as in LinearSolver. It keeps each row's sum in place of its diagonal,
/// so that float loses nothing to cancellation where a vector is smooth.
template <Number V, int C>
struct Matrix {
  using Square = Block<V, C, C>;
  using Node = Block<V, C>;

  /// It refers to the pattern.
  Matrix(const Pattern& shape, bool is_symmetric, const Team& team)
      : pattern(&shape),
        parts(shape.subdomains, team),
        symmetric(is_symmetric),
        below(shape.graph.edges() + Pattern::spare_edges),
        mirrored(is_symmetric ? 0 : below.size()),
        sums(shape.nodes()) {}

  const Pattern* pattern;
  Decomposition parts;
  bool symmetric;
  Buffer<Square> below;     ///< -A(i, j) for the edge with i > j.
  Buffer<Square> mirrored;  ///< -A(j, i)ᵀ, unless that is the same.
  Buffer<Square> sums;

  [[nodiscard]] const Square* above() const { return symmetric ? below.data() : mirrored.data(); }

  void clear() {
    for (Buffer<Square>* part : {&below, &mirrored, &sums})
      std::memset(part->data(), 0, part->size() * sizeof(Square));
  }

  void copy_from(const Matrix& other) {
    for (const auto part : {&Matrix::below, &Matrix::mirrored, &Matrix::sums})
      std::copy_n((other.*part).data(), (other.*part).size(), (this->*part).data());
  }

  /// Calls `visit(i, first, count)` for each node, with its edges to lower ones.
  template <std::invocable<Id, Id, Id> Visit>
  MLSGD_INLINE void for_each_row(const Visit& visit) const {
    const Id* const start = pattern->graph.start.data();
    for (Id i = 0, nodes = pattern->nodes(); i < nodes; ++i)
      with_count<C>(start[i + 1] - start[i], [&](Id count) { visit(i, start[i], count); });
  }

  /// Each row's first edge within its subdomain.
  [[nodiscard]] const Id* first_inner() const {
    return parts.is_cut() ? pattern->subdomains.first_inner.data() : pattern->graph.start.data();
  }

  /// The same for the rows of one subdomain, without the edges that leave it.
  template <std::invocable<Id, Id, Id> Visit>
  MLSGD_INLINE void for_each_inner_row(Range rows, const Visit& visit) const {
    const Id *const first = first_inner(), *const start = pattern->graph.start.data();
    for (auto i = static_cast<Id>(rows.begin); i < rows.end; ++i)
      with_count<C>(start[i + 1] - first[i], [&](Id count) { visit(i, first[i], count); });
  }

  /// Calls `visit(i, j, weight)` for each edge from a node i of a subdomain to a node j beyond it.
  template <std::invocable<Id, Id, const Square&> Visit>
  void for_each_cut(Index subdomain, const Visit& visit) const {
    const auto& cuts = pattern->subdomains.cuts;
    for (const auto [e, high, low] : cuts[subdomain]) visit(high, low, below[e]);
    for (const auto [e, high, low] : cuts[subdomain + 1]) visit(low, high, above()[e].transposed());
  }

  /// y = A x, on this rank's nodes. Returns x · y. It fetches the halos of x.
  V apply(Node* x, Node* y) const {
    return apply(x, y, [](Id) {});
  }

  /// `prepare(i)` writes x[i], and may read y[i]: that saves a pass over memory.
  template <std::invocable<Id> Prepare>
  V apply(Node* x, Node* y, const Prepare prepare) const {
    const V inner =
        parts.reduce([&](Index, Range rows) { return apply_within(rows, x, y, prepare); });
    if (!parts.is_cut()) return inner;
    parts.exchange_halos(x);
    return inner + parts.reduce([&](Index subdomain, Range) {
      V energy{};
      for_each_cut(subdomain, [&](Id i, Id j, const Square& weight) {
        const Node flux = weight * (x[i] - x[j]);
        y[i] += flux;
        energy += flux.dot(x[i]);
      });
      return energy;
    });
  }

  template <std::invocable<Id> Prepare>
  [[gnu::flatten]] V apply_within(Range rows, const Node* x, Node* y, const Prepare prepare) const {
    const Id* const lower = pattern->graph.lower.data();
    const Square *const down = below.data(), *const up = above(), *const row_sums = sums.data();
    LongSum<V> energy;
    for_each_inner_row(rows, [&](Id i, Id first, Id count) {
      prepare(i);
      const Node own = x[i];
      Node sum = row_sums[i] * own;
      V part{};
      for (Id k = 0; k < count; ++k) {
        const Id e = first + k;
        const Node other = x[lower[e]], rise = other - own;
        const Node back = up[e].transposed() * rise;
        sum -= down[e] * rise;
        y[lower[e]] += back;
        part += back.dot(other);
      }
      y[i] = sum;
      energy.add(i, part + sum.dot(own));
    });
    return energy.total();
  }

  [[gnu::flatten]] void find_diagonal(Square* diagonal) const {
    const Id* const lower = pattern->graph.lower.data();
    const Square *const down = below.data(), *const up = above();
    for_each_row([&](Id i, Id first, Id count) {
      Square sum = sums[i];
#pragma GCC unroll 3
      for (Id k = 0; k < count; ++k) {
        const Id e = first + k;
        sum += down[e];
        diagonal[lower[e]] += up[e].transposed();
      }
      diagonal[i] = sum;
    });
  }

  /// The row sums of Aᵀ, from differences that are exact where A is nearly symmetric.
  void find_column_sums(Square* columns) const {
    const Id* const lower = pattern->graph.lower.data();
    const Square *const down = below.data(), *const up = above();
    for_each_row([&](Id i, Id first, Id count) {
      Square sum = sums[i].transposed();
#pragma GCC unroll 3
      for (Id k = 0; k < count; ++k) {
        const Id e = first + k;
        sum -= up[e] - down[e].transposed();
        columns[lower[e]] -= down[e].transposed() - up[e];
      }
      columns[i] = sum;
    });
  }

  /// Adds the least diffusion with which advection cannot make Gauss-Seidel diverge.
  void upwind() {
    const Id edges = pattern->graph.edges();
    for (int c = 0; c < C; ++c) {
      LongSum<V> couplings;
      for (Id e = 0; e < edges; ++e) couplings.add(e, below[e](c, c) + mirrored[e](c, c));
      const V sign = couplings.total() < 0 ? all<V>(-1) : all<V>(1);
      for (Id e = 0; e < edges; ++e) {
        V &a = below[e](c, c), &b = mirrored[e](c, c);
        const V added = sign * larger(magnitude(a - b) + smaller(-sign * (a + b), V{}), V{}) / 2;
        a += added;
        b += added;
      }
    }
  }

  /// Where two unknowns are coupled through first derivatives, as velocity and pressure are, the
  /// later one needs a diffusion that grows with the cells. Pᵀ A P lacks it, so this adds it.
  void stabilise(const Kinds& kinds, Square* scratch) {
    // With it, Stokes flow on squares gets about the usual h² / 12.
    constexpr double weight = 4;
    find_diagonal(scratch);
    for (int c = 1; c < C; ++c) {
      if (kinds[c] == kinds[0]) continue;
      LongSum<V> diagonals;
      for (Id i = 0; i < pattern->nodes(); ++i) diagonals.add(i, scratch[i](c, c));
      const V sign = diagonals.total() < 0 ? all<V>(-1) : all<V>(1);
      pattern->graph.for_each_edge([&](Id e, Id i, Id j) {
        const Square skew = (below[e] - above()[e].transposed()) * all<V>(0.5);
        V needed{};
        for (int other = 0; kinds[other] < kinds[c]; ++other)
          needed += magnitude(2 * skew(c, other) * skew(other, c) /
                              (scratch[i](other, other) + scratch[j](other, other)));
        const V present = (below[e](c, c) + above()[e](c, c)) / 2;
        const V added = sign * larger(all<V>(weight) * needed - magnitude(present), V{});
        below[e](c, c) += added;
        if (!symmetric) mirrored[e](c, c) += added;
      });
    }
  }

  /// Becomes Pᵀ A P.
  void coarsen(const Matrix& fine, const Square* diagonal, const Coarsening& step) {
    clear();
    Square *const down = below.data(), *const up = mirrored.data(), *const row_sums = sums.data();
    const Square *const fine_down = fine.below.data(), *const fine_up = fine.above();
    const auto add = [&](Id edge, const Square& lower, const Square& upper, float weight) {
      down[edge] += lower * all<V>(weight);
      if (!symmetric) up[edge] += upper * all<V>(weight);
    };
    for (const Coarsening::Share share : step.straight)
      add(share.coarse, fine_down[share.fine], fine_up[share.fine], share.weight);
    for (const Coarsening::Share share : step.flipped)
      add(share.coarse, fine_up[share.fine].transposed(), fine_down[share.fine].transposed(),
          share.weight);
    for (Id i = 0, nodes = fine.pattern->nodes(); i < nodes; ++i) {
      if (step.halved[i] >= 0) add(step.halved[i], diagonal[i], diagonal[i].transposed(), -0.25F);
      for (const Id parent : step.parents[i]) row_sums[parent] += fine.sums[i] * all<V>(0.5);
    }
  }
};

}  // namespace mlsgd::detail::blocks
