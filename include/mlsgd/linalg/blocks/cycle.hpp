#pragma once

#include <mlsgd/linalg/blocks/factors.hpp>
#include <mlsgd/linalg/blocks/hardness.hpp>

namespace mlsgd::detail::blocks {

/// A V-cycle with Galerkin matrices, and a block Gauss-Seidel sweep forwards before each correction
/// and backwards after it. Between subdomains a sweep is Jacobi's, as in the hybrid smoother of
/// Baker et al. (2011). Its result is 0 in the held components.
template <Number V, int C>
class Cycle {
  using Square = Block<V, C, C>;
  using Node = Block<V, C>;

 public:
  /// It refers to both.
  Cycle(const Hierarchy& hierarchy, const Matrix<V, C>& a, const Kinds& kinds, const Team& team)
      : kinds_(kinds),
        steps_(hierarchy.steps),
        second_(hierarchy.second),
        finest_(a),
        bottom_(hierarchy.bottom, a.symmetric) {
    for (std::size_t depth = 0; depth <= steps_.size(); ++depth) {
      const Pattern& pattern = depth == 0 ? *a.pattern : steps_[depth - 1].coarse;
      Level& level = levels_.emplace_back();
      if (depth > 0 || (!a.symmetric && !steps_.empty()))
        level.own = std::make_unique<Matrix<V, C>>(pattern, a.symmetric, team);
      if (depth > 0)
        level.b = Buffer<Node>(pattern.nodes()), level.x = Buffer<Node>(pattern.nodes());
      level.inverses = Buffer<Square>(pattern.nodes());
      if (depth == steps_.size()) break;
      level.rest = Buffer<Node>(pattern.nodes() + 1);
    }
  }

  /// By how much more than usual the cycle may understate a part of the error.
  V blindness = all<V>(1);

  void set_up() {
    if (levels_[0].own) levels_[0].own->copy_from(finest_);
    for (std::size_t depth = 0;; ++depth) {
      Level& level = levels_[depth];
      if (level.own && !finest_.symmetric) level.own->upwind();
      if (depth > 0 && kinds_[C - 1] != kinds_[0])
        level.own->stabilise(kinds_, levels_[depth].inverses.data());
      const Matrix<V, C>& a = matrix(depth);
      if (depth == steps_.size()) return bottom_.factor(a);
      a.find_diagonal(level.inverses.data());
      levels_[depth + 1].own->coarsen(a, level.inverses.data(), steps_[depth]);
      if (depth == 0)
        blindness =
            larger(contrast_of(finest_, level.inverses.data()) / all<V>(usual_contrast),
                   anisotropy_of(*levels_[1].own, second_.value(), finest_.pattern->dimension) /
                       all<V>(usual_anisotropy));
      for (Id i = 0, nodes = a.pattern->nodes(); i < nodes; ++i)
        level.inverses[i] = free_inverse(level.inverses[i], a.pattern->held[i]);
    }
  }

  /// For a matrix that is not symmetric. Twice gives the same bits again.
  void transpose() {
    for (Level& level : levels_) {
      if (level.own) std::swap(level.own->below, level.own->mirrored);
      for (Index i = 0; C > 1 && i < level.inverses.size(); ++i)
        level.inverses[i] = level.inverses[i].transposed();
    }
    bottom_.transpose();
  }

  /// x ≈ A⁻¹ b, on this rank's nodes. Returns b · x.
  V apply(Node* b, Node* x, std::size_t depth = 0) {
    const Decomposition& parts = matrix(depth).parts;
    if (depth == steps_.size()) {
      parts.complete(b);
      bottom_.solve(b, x);
      LongSum<V> energy;
      for (Id i = 0; depth == 0 && i < finest_.pattern->nodes(); ++i) energy.add(i, b[i].dot(x[i]));
      return energy.total();
    }
    const Coarsening& step = steps_[depth];
    const Decomposition& coarse_parts = matrix(depth + 1).parts;
    Node* const rest = levels_[depth].rest.data();
    Node *const coarse_b = levels_[depth + 1].b.data(), *const coarse_x =
                                                            levels_[depth + 1].x.data();
    const V half = all<V>(0.5);
    parts.for_each([&](Index, Range rows) { sweep_forwards(depth, rows, b, x); });
    pull_across_cuts(depth, x);
    parts.complete(rest);
    coarse_parts.for_each_node(
        [=, start = step.child_start.data(), children = step.children.data()](Index j) {
          Node even{}, odd{};
          for (Id k = start[j], end = start[j + 1]; k < end; k += 2)
            even += rest[children[k]], odd += rest[children[k + 1]];
          coarse_b[j] = (even + odd) * half;
        });
    apply(coarse_b, coarse_x, depth + 1);
    coarse_parts.complete(coarse_x);
    parts.for_each_node([=, parents = step.parents.data()](Index i) {
      x[i] += (coarse_x[parents[i][0]] + coarse_x[parents[i][1]]) * half;
      rest[i] = b[i];
    });
    pull_across_cuts(depth, x);
    return parts.reduce([&](Index, Range rows) { return sweep_backwards(depth, rows, b, x); });
  }

 private:
  static constexpr double usual_contrast = 100, usual_anisotropy = 10;

  struct Level {
    std::unique_ptr<Matrix<V, C>> own;
    Buffer<Square> inverses;  ///< Of the diagonal.
    Buffer<Node> b, x, rest;
  };

  [[nodiscard]] const Matrix<V, C>& matrix(std::size_t depth) const {
    return levels_[depth].own ? *levels_[depth].own : finest_;
  }

  void pull_across_cuts(std::size_t depth, Node* x) {
    const Matrix<V, C>& a = matrix(depth);
    if (!a.parts.is_cut()) return;
    Node* const rest = levels_[depth].rest.data();
    a.parts.exchange_halos(x);
    a.parts.for_each([&](Index subdomain, Range) {
      a.for_each_cut(subdomain,
                     [&](Id i, Id j, const Square& weight) { rest[i] += weight * x[j]; });
    });
  }

  /// From x = 0. It leaves the residual in `rest`.
  [[gnu::flatten, gnu::noinline]] void sweep_forwards(std::size_t depth, Range rows, const Node* b,
                                                      Node* x) {
    const Matrix<V, C>& a = matrix(depth);
    const Id* const lower = a.pattern->graph.lower.data();
    const Square *const down = a.below.data(), *const up = a.above();
    const Square* const inverses = levels_[depth].inverses.data();
    Node* const rest = levels_[depth].rest.data();
    Node previous{};
    a.for_each_inner_row(rows, [&](Id i, Id first, Id count) {
      Node sum = b[i];
      const Id last = first + count - 1;
#pragma GCC unroll 3
      for (Id k = 0; k < count - 1; ++k) sum += down[first + k] * x[lower[first + k]];
      // The last node's value is still in a register, and memory would hand it on too late.
      if (count > 0) sum += down[last] * (lower[last] == i - 1 ? previous : x[lower[last]]);
      const Node own = x[i] = previous = inverses[i] * sum;
      rest[i] = Node{};
#pragma GCC unroll 3
      for (Id k = 0; k < count; ++k) rest[lower[first + k]] += up[first + k].transposed() * own;
    });
  }

  /// `rest` starts as b.
  [[gnu::flatten, gnu::noinline]] V sweep_backwards(std::size_t depth, Range rows, const Node* b,
                                                    Node* x) {
    const Matrix<V, C>& a = matrix(depth);
    const Id *const start = a.pattern->graph.start.data(), *const lower =
                                                               a.pattern->graph.lower.data();
    const Square *const down = a.below.data(), *const up = a.above();
    const Square* const inverses = levels_[depth].inverses.data();
    Node* const rest = levels_[depth].rest.data();
    LongSum<V> energy;
    Node handed_on{};
    const Id* const inner = a.first_inner();
    for (auto i = static_cast<Id>(rows.end - 1); i >= rows.begin; --i) {
      const Id first = inner[i];
      with_count<C>(start[i + 1] - first, [&](Id count) {
        const Id last = first + count - 1;
        Node sum = rest[i];
#pragma GCC unroll 3
        for (Id k = 0; k < count; ++k) sum += down[first + k] * x[lower[first + k]];
        const Node own = x[i] = inverses[i] * (sum + handed_on);
        energy.add(i, own.dot(b[i]));
#pragma GCC unroll 3
        for (Id k = 0; k < count - 1; ++k)
          rest[lower[first + k]] += up[first + k].transposed() * own;
        handed_on = count > 0 ? up[last].transposed() * own : Node{};
        if (count > 0 && lower[last] != i - 1)
          rest[lower[last]] += std::exchange(handed_on, Node{});
      });
    }
    return energy.total();
  }

  Kinds kinds_;
  const std::vector<Coarsening>& steps_;
  const std::optional<unstructured::Neighbours>& second_;
  const Matrix<V, C>& finest_;
  std::vector<Level> levels_;
  Factors<V, C> bottom_;
};

}  // namespace mlsgd::detail::blocks
