#pragma once

#include <mlsgd/linalg/sweep.hpp>

namespace mlsgd::detail::boxes {

/// (A u)_i = Σ_j w_ij (u_i - u_j) + c_i u_i, over the 2 dim neighbours j of each free node i.
/// Fixed nodes and padding have an inverse diagonal of zero, which keeps their values at zero.
class GridOperator {
 public:
  [[gnu::cold]] GridOperator(Lattice layout, bool reactive)
      : lattice(std::move(layout)),
        fields_(lattice, field_count(lattice, reactive)),
        free_(lattice.slots() * lattice.slot_length) {
    const int dim = lattice.shape.dim;
    for (int axis = 0; axis < dim; ++axis) weights[axis] = fields_.pair(2 * axis);
    inverse_diagonal = fields_.pair(2 * dim);
    if (reactive) reaction = fields_.pair(2 * dim + 2);
    mark_free_nodes();
    for (int parity = 0; parity < 1 << dim; ++parity) find_arms(parity);
  }

  /// For the nodes of one slot: positive where they are free. Null if none is.
  [[nodiscard]] const float* free_nodes(int parity, Index layer) const {
    const int last = lattice.shape.last();
    const Index sheet = 2 * (lattice.first + layer) + (parity >> last);
    if (!lattice.shape.free(last).contains(sheet)) return nullptr;
    return free_.data() + parity % lattice.slots() * lattice.slot_length;
  }

  static double bytes(const Lattice& lattice, bool reactive) {
    return Fields<>::bytes(lattice, field_count(lattice, reactive)) + 4.0 * lattice.pitch;
  }

  Lattice lattice;
  std::array<Pair, 3> weights{};  ///< For each axis, of the edge that leads up from a node.
  Pair reaction{};                ///< Null where there is none.
  Pair inverse_diagonal{};

  /// What a Star holds, for each sub-lattice.
  struct Arms {
    std::array<Index, 6> reach;
    std::array<const float*, 6> weight;
    const float* inverse;
    const float* reaction;
  };
  std::array<Arms, 8> arms{};

 private:
  static int field_count(const Lattice& lattice, bool reactive) {
    return 2 * lattice.shape.dim + (reactive ? 4 : 2);
  }

  void find_arms(int parity) {
    const int colour = Lattice::colour(parity);
    Arms& found = arms[parity];
    for (int axis = 0; axis < lattice.shape.dim; ++axis) {
      const Index across = lattice.offset(parity ^ (1 << axis)) - lattice.offset(parity);
      found.reach[2 * axis + 1] = across + (parity >> axis & 1) * lattice.stride[axis];
      found.reach[2 * axis] = found.reach[2 * axis + 1] - lattice.stride[axis];
      found.weight[2 * axis] = weights[axis][1 - colour] + found.reach[2 * axis];
      found.weight[2 * axis + 1] = weights[axis][colour];
    }
    found.inverse = inverse_diagonal[colour];
    found.reaction = reaction[colour];
  }

  void mark_free_nodes() {
    const GridShape& shape = lattice.shape;
    const Range xs = shape.dim > 1 ? shape.free(0) : Range{0, 1};
    const Range ys = shape.dim > 2 ? shape.free(1) : Range{0, 1};
    for (Index y = ys.begin; y < ys.end; ++y) {
      for (Index x = xs.begin; x < xs.end; ++x) {
        const Index at = (x % 2 + y % 2 * 2) * lattice.slot_length + x / 2 * lattice.stride[0] +
                         y / 2 * lattice.stride[1];
        std::fill_n(&free_[at], shape.lanes, 1.F);
      }
    }
  }

  Fields<> fields_;
  Buffer<float> free_;
};

/// The edges at the nodes of one sub-lattice. Arm 2a leads down axis a, and arm 2a + 1 up.
template <int Dim>
struct Star {
  static constexpr int arms = 2 * Dim;

  MLSGD_INLINE Star(const GridOperator& op, int parity) {
    const GridOperator::Arms& found = op.arms[parity];
#pragma GCC unroll 6
    for (int arm = 0; arm < arms; ++arm) {
      reach[arm] = found.reach[arm];
      weight[arm] = found.weight[arm];
    }
    inverse = found.inverse;
    reaction = found.reaction;
  }

  /// Σ term(weight, index of the neighbour) over the arms of the nodes at i.
  template <class Term>
  [[nodiscard]] MLSGD_INLINE Floats sum(Index i, const Term& term) const {
    const auto of = [&](int arm)
                        MLSGD_INLINE_LAMBDA { return term(load(weight[arm] + i), i + reach[arm]); };
    if constexpr (Dim == 1) return of(0) + of(1);
    if constexpr (Dim == 2) return (of(0) + of(2)) + (of(1) + of(3));
    if constexpr (Dim == 3) return (of(0) + of(2) + of(4)) + (of(1) + of(3) + of(5));
  }

  /// Σ w_ij v_j, for a field v of the other colour.
  [[nodiscard]] MLSGD_INLINE Floats pull(Index i, const float* v) const {
    return sum(i, [v](Floats w, Index j) MLSGD_INLINE_LAMBDA { return w * load(v + j); });
  }

  [[nodiscard]] MLSGD_INLINE Floats diagonal(Index i) const {
    const Floats edges = sum(i, [](Floats w, Index) { return w; });
    return reaction != nullptr ? edges + load(reaction + i) : edges;
  }

  /// (A u)_i, where u is `own` here and v at the neighbours. Differences come first, so that
  /// rounding errors are relative to the flux and not to u.
  [[nodiscard]] MLSGD_INLINE Floats apply(Index i, Floats own, const float* v) const {
    const Floats flux =
        sum(i, [&](Floats w, Index j) MLSGD_INLINE_LAMBDA { return w * (own - load(v + j)); });
    return reaction != nullptr ? flux + load(reaction + i) * own : flux;
  }

  /// The same where the neighbours hold high + low.
  [[nodiscard]] MLSGD_INLINE Floats apply(Index i, Floats own, const float* high,
                                          const float* low) const {
    const Floats flux = sum(i, [&](Floats w, Index j) MLSGD_INLINE_LAMBDA {
      return w * (own - load(high + j) - load(low + j));
    });
    return reaction != nullptr ? flux + load(reaction + i) * own : flux;
  }

  std::array<Index, arms> reach;
  std::array<const float*, arms> weight;
  const float* inverse;
  const float* reaction;
};

/// Calls `body(star, i, terms...)` for each vector of nodes of one colour. The body adds to one
/// term for each of `sums`, which then hold a vector for each layer.
template <int Dim, class Body, std::same_as<float*>... Sums>
MLSGD_INLINE void for_nodes(const GridOperator& op, int colour, Range layers, const Body body,
                            Sums... sums) {
  const Index length = op.lattice.slot_length;
  const Index pitch = op.lattice.pitch;
#pragma GCC unroll 1
  for (int slot = 0; slot < 1 << (Dim - 1); ++slot) {
    const Star<Dim> star(op, Lattice::parity(colour, slot));
    Index start = slot * op.lattice.slot_stride + layers.begin * pitch;
    for (Index layer = layers.begin; layer < layers.end; ++layer, start += pitch) {
      [&](auto... terms) MLSGD_INLINE_LAMBDA {
        for (Index i = start; i < start + length; i += width) body(star, i, terms...);
        (store(sums + layer * width, terms), ...);
      }((slot == 0 ? Floats{} : load(sums + layer * width))...);
    }
  }
}

template <int Dim>
void invert_diagonal(const GridOperator& op, Range layers) {
  const Lattice& lattice = op.lattice;
  for (int parity = 0; parity < 1 << Dim; ++parity) {
    const Star<Dim> star(op, parity);
    float* inverse = op.inverse_diagonal[Lattice::colour(parity)];
    for (Index layer = layers.begin; layer < layers.end; ++layer) {
      const float* free = op.free_nodes(parity, layer);
      const Index start = lattice.offset(parity) + layer * lattice.pitch;
      for (Index k = 0; free != nullptr && k < lattice.slot_length; k += width) {
        store(inverse + start + k, load(free + k) > 0 ? 1.F / star.diagonal(start + k) : Floats{});
      }
    }
  }
}

/// u = D⁻¹ b on one colour.
template <int Dim>
void divide(const GridOperator& op, int colour, const float* b, float* u, Range layers) {
  for_nodes<Dim>(op, colour, layers, [=](const Star<Dim>& star, Index i) MLSGD_INLINE_LAMBDA {
    store(u + i, load(star.inverse + i) * load(b + i));
  });
}

/// Solves the equations of one colour, with the other held still.
template <int Dim>
void relax(const GridOperator& op, int colour, const Pair& b, const Pair& u, Range layers) {
  for_nodes<Dim>(
      op, colour, layers,
      [load_of = b[colour], own = u[colour], other = u[1 - colour]](const Star<Dim>& star, Index i)
          MLSGD_INLINE_LAMBDA {
            store(own + i, load(star.inverse + i) * (load(load_of + i) + star.pull(i, other)));
          });
}

/// out = b + Σ w_ij v_j on one colour; b may be null.
template <int Dim>
void pull(const GridOperator& op, int colour, const float* b, const float* v, float* out,
          Range layers) {
  for_nodes<Dim>(op, colour, layers, [=](const Star<Dim>& star, Index i) MLSGD_INLINE_LAMBDA {
    const Floats pulled = star.pull(i, v);
    store(out + i, b != nullptr ? load(b + i) + pulled : pulled);
  });
}

/// Relaxes the black nodes, and notes by how much they move.
template <int Dim>
void relax_noting(const GridOperator& op, const float* b, const Pair& u, float* change,
                  Range layers) {
  for_nodes<Dim>(op, black, layers, [=](const Star<Dim>& star, Index i) MLSGD_INLINE_LAMBDA {
    const Floats value = load(star.inverse + i) * (load(b + i) + star.pull(i, u[red]));
    store(change + i, value - load(u[black] + i));
    store(u[black] + i, value);
  });
}

/// Carries a change of the red nodes over to the black ones, which were `before`, and adds `keep`
/// times what `out` held.
template <int Dim>
void follow_red(const GridOperator& op, const float* change, const float* before, Floats keep,
                float* out, Range layers) {
  for_nodes<Dim>(op, black, layers, [=](const Star<Dim>& star, Index i) MLSGD_INLINE_LAMBDA {
    const Floats kept = load(before + i) + keep * load(out + i);
    store(out + i, kept + load(star.inverse + i) * star.pull(i, change));
  });
}

}  // namespace mlsgd::detail::boxes
