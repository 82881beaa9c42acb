#pragma once

#include <limits>
#include <mlsgd/linalg/grid_operator.hpp>
#include <mlsgd/linalg/relayout.hpp>

namespace mlsgd::detail::boxes {

/// The axes to halve, one bit each: those with the shortest cells, since a point smoother leaves
/// errors smooth only along them.
inline int axes_to_halve(const GridShape& shape) {
  constexpr double stretch = 1.42;
  const auto can_halve = [&](int axis) { return shape.free(axis).size() >= 2; };
  double shortest = std::numeric_limits<double>::infinity();
  for (int axis = 0; axis < shape.dim; ++axis) {
    if (can_halve(axis)) shortest = std::min(shortest, shape.spacing[axis]);
  }
  int axes = 0;
  for (int axis = 0; axis < shape.dim; ++axis) {
    if (can_halve(axis) && shape.spacing[axis] <= stretch * shortest) axes |= 1 << axis;
  }
  return axes;
}

/// The grid of the even nodes along these axes. An odd count of cells is rounded up, but a single
/// cell collapses to a node. The grid is spread over fewer ranks as it shrinks.
[[gnu::cold]] inline Lattice halve(const Lattice& fine, int axes) {
  constexpr Index unknowns_per_rank = 4096;
  GridShape shape = fine.shape;
  for (int axis = 0; axis < shape.dim; ++axis) {
    if ((axes >> axis & 1) == 0) continue;
    shape.cells[axis] = shape.cells[axis] == 1 ? 0 : (shape.cells[axis] + 1) / 2;
    shape.spacing[axis] *= 2;
  }
  const Index layers = shape.pairs(shape.last());
  const auto ranks = static_cast<int>(std::clamp<Index>(
      std::min(shape.unknowns() / unknowns_per_rank, layers / 2), 1, fine.team.size()));
  Partition owned = even_partition(layers, ranks);
  owned.resize(fine.owners.size(), {layers, layers});
  if (ranks == fine.team.size()) {
    // Each cut stays where it is, or moves by one sheet.
    const int shift = axes >> shape.last();
    for (int rank = 1; rank < ranks; ++rank) {
      owned[rank - 1].end = owned[rank].begin = fine.owners[rank].begin >> shift;
    }
  }
  return {shape, fine.team, owned};
}

/// Builds a coarse operator from a fine one, and carries residuals and corrections between them.
///
/// Coarse edges join fine ones in series along their axis and in parallel across it. Only red nodes
/// take part in transfers: after a sweep the black ones have no residual, and the next sweep
/// overwrites them. A red node lies on a coarse node, edge or face, and interpolates along each
/// axis so that the flux is continuous.
class Coarsening {
 public:
  [[gnu::cold]] Coarsening(const GridOperator& fine, const GridOperator& coarse, int halved)
      : fine_(&fine),
        coarse_(&coarse),
        halved_(halved),
        relayout_(fine.lattice, coarse.lattice, halved),
        fields_(fine.lattice, field_count(fine.lattice, halved)) {
    const Lattice& lattice = fine.lattice;
    int plane = 0;
    for (int slot = 0; slot < lattice.slots(); ++slot) {
      Between nodes{.parity = Lattice::parity(red, slot)};
      const int odd = nodes.parity & halved;
      for (int corner = 0; odd != 0 && corner <= odd; ++corner) {
        if ((corner & ~odd) != 0) continue;
        nodes.step[nodes.corners] = lattice.step(corner);
        nodes.weight[nodes.corners++] =
            fields_[plane / lattice.slots()] + plane % lattice.slots() * lattice.slot_stride;
        ++plane;
      }
      if (odd != 0) between_.push_back(nodes);
    }
    if (is_partial(lattice, halved)) black_ = fields_[weight_fields(lattice, halved)];
  }

  static double bytes(const Lattice& fine, const Lattice& coarse, int halved) {
    return Fields<>::bytes(fine, field_count(fine, halved)) + Relayout::bytes(fine, coarse, halved);
  }

  /// Needs the fine operator's halos and inverse diagonal.
  void weigh(Range layers) const {
    for (const Between& nodes : between_) weigh(nodes, layers);
  }

  /// Follows `weigh`. Overwrites a field of red nodes. Collective.
  void build_coarse_operator(float* scratch) {
    const Lattice& lattice = fine_->lattice;
    for (int field = 0; field < weight_fields(lattice, halved_); ++field) {
      lattice.exchange_layers(fields_[field]);
    }
    const Pair shared = {scratch, black_};
    const auto build = [&](const Pair& from, int axis, const Pair& to) {
      sweep(lattice, {[&](Range layers) {
              for (int parity = 0; parity < 2 * lattice.slots(); ++parity) {
                if ((parity & halved_) == 0) join(from, axis, parity, shared, layers);
              }
              relayout_.down(shared, to, layers);
            }});
      relayout_.send_down(shared, to);
    };
    for (int axis = 0; axis < lattice.shape.dim; ++axis) {
      build(fine_->weights[axis], axis, coarse_->weights[axis]);
    }
    if (fine_->reaction[red] != nullptr) build(fine_->reaction, no_axis, coarse_->reaction);
  }

  /// A stage that reads the halo of `residual` and overwrites it. Call `send_down` after the sweep.
  void restrict_to(float* residual, const Pair& coarse, Range layers) const {
    const Lattice& lattice = fine_->lattice;
    const Pair shared = {residual, black_};
    if (black_ != nullptr) {
      std::fill_n(black_ + layers.begin * lattice.pitch, layers.size() * lattice.pitch, 0.F);
    }
    for (const Between& nodes : between_) {
      transfer<true>(nodes, lattice.sub(shared, nodes.parity),
                     lattice.sub(shared, nodes.parity & ~halved_), layers);
    }
    relayout_.down(shared, coarse, layers);
  }
  void send_down(float* residual, const Pair& to) { relayout_.send_down({residual, black_}, to); }

  /// Prolongation is `send_up`, then the stages `inject` and `interpolate`. The last reads the
  /// halos of `change` and `black_nodes()`.
  void send_up(const Pair& from, float* change) { relayout_.send_up(from, {change, black_}); }
  void inject(const Pair& from, float* change, Range layers) const {
    relayout_.up(from, {change, black_}, layers);
  }
  void interpolate(float* change, Range layers) const {
    const Pair shared = {change, black_};
    for (const Between& nodes : between_) {
      transfer<false>(nodes, fine_->lattice.sub(shared, nodes.parity & ~halved_),
                      fine_->lattice.sub(shared, nodes.parity), layers);
    }
  }
  [[nodiscard]] float* black_nodes() const { return black_; }

 private:
  static constexpr int no_axis = 3;

  /// A red sub-lattice that lies between 2 or 4 coarse nodes.
  struct Between {
    int parity = 0;
    int corners = 0;
    std::array<Index, 4> step{};
    std::array<float*, 4> weight{};
  };

  static bool is_partial(const Lattice& fine, int halved) { return halved != 2 * fine.slots() - 1; }

  static int weight_fields(const Lattice& fine, int halved) {
    int planes = 0;
    for (int slot = 0; slot < fine.slots(); ++slot) {
      planes += 2 * std::popcount(static_cast<unsigned>(Lattice::parity(red, slot) & halved));
    }
    return static_cast<int>(divide_up(planes, fine.slots()));
  }

  static int field_count(const Lattice& fine, int halved) {
    return weight_fields(fine, halved) + (is_partial(fine, halved) ? 1 : 0);
  }

  [[nodiscard]] bool collapses(int axis) const { return fine_->lattice.shape.cells[axis] == 1; }

  /// The share that the upper end has in a node between two edges. After an odd count of cells the
  /// upper edge is missing, and the share is `at_end`.
  static MLSGD_INLINE Floats upper_share(Floats lower, Floats upper, float at_end) {
    return upper > 0 ? upper / (lower + upper) : simd::broadcast(at_end);
  }

  /// A fixed side moves onto the last coarse node. A free one gets a dead-end edge to it.
  [[nodiscard]] float share_at_end(int axis) const {
    return fine_->lattice.shape.fixed[2 * axis + 1] ? 1.F : (collapses(axis) ? 0.F : 0.5F);
  }

  template <class Body>
  MLSGD_INLINE void for_slot(Range layers, const Body body) const {
    const Index pitch = fine_->lattice.pitch;
    const Index length = fine_->lattice.slot_length;
    for (Index start = layers.begin * pitch; start < layers.end * pitch; start += pitch) {
      for (Index i = start; i < start + length; i += width) body(i);
    }
  }

  void weigh(const Between& nodes, Range layers) const {
    const Lattice& lattice = fine_->lattice;
    const auto odd = static_cast<unsigned>(nodes.parity & halved_);
    const auto share_along = [&](int axis) {
      return [lower = lattice.sub(fine_->weights[axis], nodes.parity ^ (1 << axis)),
              upper = lattice.sub(fine_->weights[axis], nodes.parity),
              at_end = share_at_end(axis)](Index i) MLSGD_INLINE_LAMBDA {
        return upper_share(load(lower + i), load(upper + i), at_end);
      };
    };
    const auto first = share_along(std::countr_zero(odd));
    const auto second = share_along(31 - std::countl_zero(odd));
    const float* inverse = lattice.sub(fine_->inverse_diagonal, nodes.parity);
    for_slot(layers, [=](Index i) MLSGD_INLINE_LAMBDA {
      const Floats whole = load(inverse + i) > 0 ? simd::broadcast(1.F) : Floats{};
      const Floats a = first(i);
      const Floats far = nodes.corners == 4 ? whole * second(i) : Floats{};
      store(nodes.weight[0] + i, (whole - far) * (1.F - a));
      store(nodes.weight[1] + i, (whole - far) * a);
      if (nodes.corners == 2) return;
      store(nodes.weight[2] + i, far * (1.F - a));
      store(nodes.weight[3] + i, far * a);
    });
  }

  /// The coarse edges along `axis`, or the coarse reaction, at one shared sub-lattice.
  void join(const Pair& from, int axis, int parity, const Pair& to, Range layers) const {
    const Lattice& lattice = fine_->lattice;
    const int along = halved_ & (1 << axis);
    const int across = halved_ & ~along;
    std::array<std::array<const float*, 2>, 27> edges{};
    std::array<float, 27> shares{};
    int count = 0;
    for (int odd = 0; odd <= across; ++odd) {
      for (int below = 0; (odd & ~across) == 0 && below <= odd; ++below) {
        float share = (below & ~odd) == 0 ? 1.F : 0.F;
        for (int other = 0; other < 3; ++other) {
          if ((odd >> other & 1) == 0) continue;
          share *= collapses(other) ? static_cast<float>(1 - (below >> other & 1)) : 0.5F;
        }
        if (share == 0) continue;
        edges[count] = {lattice.sub(from, parity | odd) - lattice.step(below),
                        lattice.sub(from, parity | odd | along) - lattice.step(below)};
        shares[count++] = share;
      }
    }
    const float at_end = along != 0 ? share_at_end(axis) : 0;
    for_slot(layers,
             [&, count, along, at_end, out = lattice.sub(to, parity)](Index i) MLSGD_INLINE_LAMBDA {
               Floats lower{};
               Floats upper{};
               for (int term = 0; term < count; ++term) {
                 lower += shares[term] * load(edges[term][0] + i);
                 upper += shares[term] * load(edges[term][1] + i);
               }
               store(out + i, along != 0 ? lower * upper_share(lower, upper, at_end) : lower);
             });
  }

  template <bool Down>
  void transfer(const Between& nodes, const float* from, float* to, Range layers) const {
    const auto term = [&nodes, from](int corner, Index i) MLSGD_INLINE_LAMBDA {
      const Index step = nodes.step[corner];
      return load(nodes.weight[corner] + (Down ? i - step : i)) *
             load(from + (Down ? i - step : i + step));
    };
    const auto keep = [to](Index i, Floats sum)
                          MLSGD_INLINE_LAMBDA { store(to + i, Down ? sum + load(to + i) : sum); };
    if (nodes.corners == 2) {
      for_slot(layers, [=](Index i) MLSGD_INLINE_LAMBDA { keep(i, term(0, i) + term(1, i)); });
    } else {
      for_slot(layers, [=](Index i) MLSGD_INLINE_LAMBDA {
        keep(i, (term(0, i) + term(1, i)) + (term(2, i) + term(3, i)));
      });
    }
  }

  const GridOperator* fine_;
  const GridOperator* coarse_;
  int halved_;
  Relayout relayout_;
  Fields<> fields_;
  std::vector<Between> between_;
  float* black_ = nullptr;  ///< For the shared nodes that are black, if not all axes are halved.
};

}  // namespace mlsgd::detail::boxes
