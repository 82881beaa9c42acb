#pragma once

#include <mlsgd/linalg/grid_operator.hpp>

// The passes of conjugate gradients on the black nodes, with the red ones eliminated.
namespace mlsgd::detail::boxes {

/// The red values that solve their equations given the black values v; b may be null. `low` takes
/// what rounding leaves out of `high`. Without it each red node would be a small false source, and
/// on fine grids or at high contrast these add up to an error that no residual shows.
template <int Dim, class Load>
void eliminate_red(const GridOperator& op, Load b, const float* v, float* high, float* low,
                   Range layers) {
  for_nodes<Dim>(op, red, layers, [=](const Star<Dim>& star, Index i) MLSGD_INLINE_LAMBDA {
    Floats source = -Floats{};  // Adding -0 compiles to nothing.
    if constexpr (!std::is_null_pointer_v<Load>) source = load(b + i);
    const Floats inverse = load(star.inverse + i);
    const Floats value = inverse * (source + star.pull(i, v));
    store(low + i, inverse * (source - star.apply(i, value, v)));
    store(high + i, value);
  });
}

/// q = A p on the black nodes, and p·q.
template <int Dim>
void apply_to_black(const GridOperator& op, const float* p, const float* high, const float* low,
                    float* q, float* p_dot_q, Range layers) {
  const auto body = [=](const Star<Dim>& star, Index i, Floats& sum) MLSGD_INLINE_LAMBDA {
    const Floats own = load(p + i);
    const Floats applied = star.apply(i, own, high, low);
    store(q + i, applied);
    sum += own * applied;
  };
  for_nodes<Dim>(op, black, layers, body, p_dot_q);
}

template <int Dim>
void dot(const GridOperator& op, const Pair& a, const Pair& b, float* result, Range layers) {
  const auto body = [=](const Star<Dim>&, Index i, Floats& sum) MLSGD_INLINE_LAMBDA {
    sum += load(a[red] + i) * load(b[red] + i) + load(a[black] + i) * load(b[black] + i);
  };
  for_nodes<Dim>(op, red, layers, body, result);
}

/// v where the inverse diagonal shows a free node, and zero elsewhere.
MLSGD_INLINE Floats where_free(Floats inverse, Floats v) { return inverse > 0 ? v : Floats{}; }

/// The residual of x in double, for the nodes of one colour. On the red nodes it is made zero by
/// solving for x; on the black ones it is rounded into r. `rounded` gets x as floats.
template <int Dim>
void precise_residual(const GridOperator& op, int colour, const float* b,
                      const std::array<double*, 2>& x, float* r, float* rounded, Range layers) {
  using simd::Doubles;
  using simd::load_widened;
  const auto body = [=, own = x[colour], other = x[1 - colour]](const Star<Dim>& star,
                                                                Index start) MLSGD_INLINE_LAMBDA {
#pragma GCC unroll 2
    for (Index i = start; i < start + width; i += width / 2) {
      Doubles pulled = load_widened(b + i);
      Doubles diagonal = star.reaction != nullptr ? load_widened(star.reaction + i) : Doubles{};
#pragma GCC unroll 6
      for (int arm = 0; arm < star.arms; ++arm) {
        const Doubles weight = load_widened(star.weight[arm] + i);
        pulled += weight * load(other + i + star.reach[arm]);
        diagonal += weight;
      }
      if (colour == red) {
        // Two Newton steps turn the float inverse into a division.
        const Doubles inverse = load_widened(star.inverse + i);
        const Doubles better = inverse + inverse * (1. - diagonal * inverse);
        const Doubles value = better * pulled;
        store(own + i, value + inverse * (pulled - diagonal * value));
      } else {
        simd::store_narrowed(r + i, pulled - diagonal * load(own + i));
      }
      simd::store_narrowed(rounded + i, load(own + i));
    }
  };
  for_nodes<Dim>(op, colour, layers, body);
}

}  // namespace mlsgd::detail::boxes
