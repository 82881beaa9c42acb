#pragma once

#include <mlsgd/linalg/blocks/cycle.hpp>

namespace mlsgd::detail::blocks {

/// Conjugate gradients and BiCGStab. A lane stops on its own, so it depends on no other.
template <Number V, int C>
class Krylov {
  using Node = Block<V, C>;
  using Squares = Block<V, C, 2>;  ///< Of the error and of x, for each component.

 public:
  /// It refers to the matrix.
  Krylov(const Matrix<V, C>& a, const Kinds& kinds)
      : a_(a), parts_(a.parts), kinds_(kinds), nodes_(a.pattern->nodes()) {}

  int iterations = 0;  ///< The cycles of the last solve.

  /// Writes the `wanted` lanes of x, and returns those of them that missed the tolerance.
  Mask<V> solve(Cycle<V, C>& cycle, const Node* b, Node* x, V tolerance, Mask<V> wanted,
                int most_iterations) {
    const bool conjugate = a_.symmetric && kinds_[C - 1] == kinds_[0];
    while (std::ssize(vectors_) < (conjugate ? 4 : 7)) vectors_.emplace_back(nodes_);
    Node *const found = vectors_[0].data(), *const r = vectors_[1].data();
    const Held* const held = a_.pattern->held.data();
    // Infinite where an entry is no number.
    V size = parts_.reduce(
        [=](Index, Range nodes) {
          V most{}, check{};
          for (Index i = nodes.begin; i < nodes.end; ++i) {
            r[i] = Node::of([&](int c) { return (held[i] >> c & 1) != 0 ? V{} : b[i].at[c]; });
            for (const V entry : r[i].at) most = larger(most, magnitude(entry)), check += 0 * entry;
          }
          return check == 0 ? most : all<V>(HUGE_VAL);
        },
        [](V a, V other) { return larger(a, other); });
    const Mask<V> is_number = is_finite(size);
    // Squares of a user's units may lie outside float's range.
    size = is_number && size >= std::numeric_limits<Real<V>>::min()
               ? size
               : V{};  // Or 1 / size overflows.
    const V scale = size > 0 ? 1 / size : V{};
    parts_.for_each_node([=](Index i) { r[i] = r[i] * scale, found[i] = Node{}; });
    iterations = 0;

    const V caution = larger(cycle.blindness, all<V>(1));
    const V aim = tolerance * tolerance / (conjugate ? caution : caution * caution);
    const Mask<V> active = wanted && size > 0;
    const Mask<V> missed = !any(active) ? active
                           : conjugate  ? conjugate_gradients(cycle, aim, active, most_iterations)
                                        : bicgstab(cycle, aim, active, most_iterations / 2);
    parts_.for_each_node([=](Index i) {
      x[i] = Node::of(
          [&](int c) { return wanted ? (active ? found[i].at[c] * size : V{}) : x[i].at[c]; });
    });
    parts_.complete(x);
    return missed || (wanted && !is_number);
  }

 private:
  /// The energy of the error is that of all later steps, which fall as the last ones did.
  Mask<V> conjugate_gradients(Cycle<V, C>& cycle, V aim, Mask<V> active, int most_iterations) {
    Node *const x = vectors_[0].data(), *const r = vectors_[1].data();
    Node *const p = vectors_[2].data(), *const q = vectors_[3].data();
    Mask<V> failed{};
    V rz = cycle.apply(r, p), energy{}, last_step{}, last_rate{}, keep{};
    const V first_rz = magnitude(rz);
    for (int iteration = 1; iteration <= most_iterations; ++iteration) {
      iterations = iteration;
      V length =
          rz / a_.apply(p, q, [=](Id i) { p[i] = iteration > 1 ? q[i] + p[i] * keep : p[i]; });
      failed = failed || (active && !(length > 0 && is_finite(length)));
      active = active && !failed;
      length = active ? length : V{};
      parts_.for_each_node([=](Index i) { x[i] += p[i] * length, r[i] -= q[i] * length; });

      const V step = magnitude(length * rz);
      energy += step;
      const V rate = step / last_step, slower = larger(rate, last_rate);
      // A singular matrix shows in a residual that stays while one huge step dwarfs the rest.
      active = active && !(step * slower <= aim * energy * (1 - slower) &&
                           rz * rz <= aim * first_rz * first_rz);
      if (!any(active)) break;
      last_step = step;
      last_rate = iteration > 1 ? rate : V{};

      const V next_rz = cycle.apply(r, q);
      active = active && !(magnitude(next_rz) <= all<V>(negligible) * aim * first_rz);
      if (!any(active)) break;
      keep = active ? next_rz / rz : V{};
      rz = next_rz;
    }
    return failed || active;
  }

  /// Preconditioned from the left, so that its residual is about the error.
  Mask<V> bicgstab(Cycle<V, C>& cycle, V aim, Mask<V> active, int most_iterations) {
    Node *const x = vectors_[0].data(), *const product = vectors_[1].data();
    Node *const r = vectors_[2].data(), *const shadow = vectors_[3].data();
    Node *const p = vectors_[4].data(), *const v = vectors_[5].data(),
                *const t = vectors_[6].data();
    const auto times = [&](Node* from, Node* to) {
      ++iterations;
      a_.apply(from, product);
      cycle.apply(product, to);
    };
    Mask<V> failed{};
    // The more steps a cycle needs, the more of the error it hides.
    const auto advance = [&](V length, const Node* along, const Node* change, int steps) {
      failed = failed || (active && !is_finite(length));
      active = active && !failed;
      length = active ? length : V{};
      const Squares sums = parts_.reduce([=](Index, Range nodes) {
        Squares own{};
        for (Index i = nodes.begin; i < nodes.end; ++i) {
          const Node moved = x[i] = Node::of(
              [&](int c) { return active ? x[i].at[c] + length * along[i].at[c] : x[i].at[c]; });
          const Node left = r[i] = r[i] - change[i] * length;
          for (int c = 0; c < C; ++c)
            own(c, 0) += left.at[c] * left.at[c], own(c, 1) += moved.at[c] * moved.at[c];
        }
        return own;
      });
      active = active && !is_small(sums, all<V>(1 + steps * steps / 4.0), aim);
      return any(active);
    };

    cycle.apply(product, r);
    parts_.for_each_node([=](Index i) { shadow[i] = p[i] = r[i]; });
    V rho = dot(r, r);
    for (int iteration = 0; iteration < most_iterations; ++iteration) {
      times(p, v);
      const V alpha = rho / dot(shadow, v);
      if (!advance(alpha, p, v, 2 * iteration + 1)) break;
      times(r, t);
      const V omega = dot(t, r) / dot(t, t);
      if (!advance(omega, r, t, 2 * iteration + 2)) break;
      const V next_rho = dot(shadow, r);
      const V keep = active ? next_rho / rho * (alpha / omega) : V{};
      parts_.for_each_node([=](Index i) { p[i] = r[i] + (p[i] - v[i] * omega) * keep; });
      rho = next_rho;
    }
    return failed || active;
  }

  [[nodiscard]] Mask<V> is_small(const Squares& sums, V caution, V aim) const {
    Mask<V> holds = everywhere<V>();
    V excess{};
    for (int c = 0; c < C; ++c) {
      excess += caution * sums(c, 0) - aim * sums(c, 1);
      if (c + 1 < C && kinds_[c + 1] == kinds_[c]) continue;
      holds = holds && excess <= 0 && is_finite(excess);
      excess = V{};
    }
    return holds;
  }

  [[nodiscard]] V dot(const Node* a, const Node* b) const {
    return parts_.reduce([=](Index, Range nodes) {
      LongSum<V> sum;
      for (Index i = nodes.begin; i < nodes.end; ++i) sum.add(i, a[i].dot(b[i]));
      return sum.total();
    });
  }

  /// As a share of the aim: a residual that even a poor cycle does not understate so far.
  static constexpr double negligible = 0.01;

  const Matrix<V, C>& a_;
  const Decomposition& parts_;
  Kinds kinds_;
  Id nodes_;
  std::vector<Buffer<Node>> vectors_;
};

}  // namespace mlsgd::detail::blocks
