#pragma once

#include <bit>
#include <memory>
#include <mlsgd/linalg/graph_stage.hpp>

namespace mlsgd::detail::unstructured {

/// A symmetric V-cycle B ≈ A⁻¹ for a Laplacian, with one Gauss–Seidel sweep each way and Galerkin
/// coarse operators. It comes in two halves, because r · B r is known after the first.
///
/// With a vector for each node, memory is the limit. So each half is one pass over a level, in
/// which the transfer and the caller's own work run a band ahead of the sweep or behind it.
template <LaneValue V>
class GraphMultigrid {
 public:
  /// It refers to the stage.
  GraphMultigrid(const GraphStage& stage, bool shifted)
      : stage_(stage),
        nodes_(stage.graph->nodes()),
        ring_mask_(static_cast<Index>(std::bit_ceil(static_cast<std::size_t>(stage.band + strip))) -
                   1),
        shifted_(shifted),
        shifts_(shifted ? nodes_ : 1),
        weights_(stage.graph->edges()),
        residual_(nodes_),
        correction_(nodes_) {
    if (stage.direct) {
      direct_.emplace(*stage.direct);
    } else {
      inverse_diagonal_ = Buffer<V>(nodes_);
      ring_ = Buffer<V>(std::min(ring_mask_ + 1, nodes_));
      coarser_ = std::make_unique<GraphMultigrid>(*stage.coarser, shifted);
    }
  }

  /// One for each edge and, if it is shifted, for each node. They are filled in before `set_up`.
  [[nodiscard]] V* weights() { return weights_.data(); }
  [[nodiscard]] V* shifts() { return shifts_.data(); }
  /// r. Its entries at fixed nodes have no effect.
  [[nodiscard]] V* residual() { return residual_.data(); }
  [[nodiscard]] V* correction() { return correction_.data(); }

  [[nodiscard]] Laplacian<V> laplacian() const {
    const EdgeGraph& graph = *stage_.graph;
    return {nodes_,          graph.start.data(), graph.lower.data(),
            weights_.data(), shifts_.data(),     shifted_ ? ~Index{0} : 0};
  }

  MLSGD_GRAPH_KERNEL void set_up() {
    const Laplacian<V> a = laplacian();
    if (direct_) return direct_->factor(a);
    V* const diagonal = inverse_diagonal_.data();
    const std::uint8_t* const free = stage_.free.data();
    for (Index i = 0, behind = -stage_.band; behind < a.nodes; ++i, ++behind) {
      if (i < a.nodes) {
        V sum = a.shift(i);
        fetch<nodes_ahead>(diagonal + i);
        a.template for_row<edges_ahead>(
            i, [&](Index j, V weight) { sum += weight, diagonal[j] += weight; });
        diagonal[i] = sum;
      }
      if (behind >= 0) diagonal[behind] = free[behind] != 0 ? 1.F / diagonal[behind] : V{};
    }
    stage_.coarsen_weights(a.weights, coarser_->weights(), {0, stage_.coarser->graph->edges()});
    if (shifted_) stage_.coarsen_shifts(a.shifts, coarser_->shifts());
    coarser_->set_up();
  }

  /// The first half. Returns r · B r. It calls `lead(i)` for each node in order, and reads r_i only
  /// after it has done so for all neighbours of i.
  template <std::invocable<Index> Lead>
  MLSGD_INLINE PerLane<V> descend(const Lead& lead) {
    const Laplacian<V> a = laplacian();
    const Index band = stage_.band, mask = ring_mask_;
    const Index swept = direct_ ? 0 : a.nodes;
    const Prolongation prolongation = stage_.prolongation();
    const V* const r = residual();
    const V* const inverse = inverse_diagonal_.data();
    V* const z = correction_.data();
    V* const left = ring_.data();
    V* const coarse = direct_ ? nullptr : coarser_->cleared_residual();
    NodeSum<V> sum;
    for (Index front = -band; front < a.nodes + band; front += strip) {
      for (Index i = front + band, end = std::min(i + strip, a.nodes); i < end; ++i) lead(i);
      const Range sweep = Range{0, swept}.overlap({front, front + strip});
      for (Index i = sweep.begin; i < sweep.end; ++i) {
        fetch<nodes_ahead>(z + i), fetch<nodes_ahead>(inverse + i);
        V pull = r[i];
        a.template for_row<edges_ahead>(i, [&](Index j, V weight) { pull += weight * z[j]; });
        const V own = pull * inverse[i];
        z[i] = own;
        sum.add(i, pull * own);
        // What the sweep leaves of the residual at a node comes from its later neighbours.
        left[i & mask] = V{};
        a.for_row(i, [&](Index j, V weight) { left[j & mask] += weight * own; });
      }
      const Range done = Range{0, swept}.overlap({front - band, front - band + strip});
      for (Index i = done.begin; i < done.end; ++i) prolongation.spread(i, left[i & mask], coarse);
    }
    if (direct_) return direct_->forward(r);
    PerLane<V> energy = sum.total();
    const PerLane<V> below = coarser_->descend_alone();
    for (int lane = 0; lane < lanes_of<V>; ++lane) energy[lane] += below[lane];
    return energy;
  }

  /// The second half. From the last node to the first, it calls `take(i, (B r)_i)`, which is zero
  /// at a fixed node, and `trail(i)` once all neighbours of i are taken.
  template <std::invocable<Index, V> Take, std::invocable<Index> Trail>
  MLSGD_INLINE void ascend(const Take& take, const Trail& trail) {
    V* const z = correction_.data();
    direct_ ? direct_->backward(z) : coarser_->ascend_alone();
    const Laplacian<V> a = laplacian();
    const Index band = stage_.band, mask = ring_mask_;
    const Index swept = direct_ ? 0 : a.nodes;
    const Prolongation prolongation = stage_.prolongation();
    const V* const r = residual();
    const V* const inverse = inverse_diagonal_.data();
    const V* const coarse = direct_ ? nullptr : coarser_->correction_.data();
    // r plus the pull of the later neighbours.
    V* const later = ring_.data();
    for (Index front = a.nodes + band; front > -band; front -= strip) {
      const Range ahead = Range{0, swept}.overlap({front - band - strip, front - band});
      for (Index i = ahead.end - 1; i >= ahead.begin; --i) {
        fetch<-nodes_ahead>(z + i), fetch<-nodes_ahead>(r + i);
        z[i] += prolongation.at(i, coarse);
        later[i & mask] = r[i];
      }
      const Range sweep = Range{0, a.nodes}.overlap({front - strip, front});
      for (Index i = sweep.end - 1; i >= sweep.begin; --i) {
        if (swept == 0) {
          take(i, z[i]);
          continue;
        }
        fetch<-nodes_ahead>(inverse + i);
        V pull{};
        a.template for_row<-edges_ahead>(i, [&](Index j, V weight) { pull += weight * z[j]; });
        const V own = (pull + later[i & mask]) * inverse[i];
        a.for_row(i, [&](Index j, V weight) { later[j & mask] += weight * own; });
        take(i, own);
      }
      const Range done = Range{0, a.nodes}.overlap({front + band - strip, front + band});
      for (Index i = done.end - 1; i >= done.begin; --i) trail(i);
    }
  }

  /// x = A⁻¹ b at the free nodes, if the cycle is nothing but a factorisation.
  bool solve_directly(const V* b, V* x) {
    if (direct_) direct_->forward(b), direct_->backward(x);
    return direct_.has_value();
  }

  /// The two halves without work of the caller's. The second leaves B r in `correction()`.
  MLSGD_GRAPH_KERNEL PerLane<V> descend_alone() {
    return direct_ ? direct_->forward(residual())
                   : descend([r = residual()](Index i) { fetch<nodes_ahead>(r + i); });
  }

  MLSGD_GRAPH_KERNEL void ascend_alone() {
    if (direct_) return direct_->backward(correction_.data());
    ascend([z = correction_.data()](Index i, V value) { z[i] = value; }, [](Index) {});
  }

 private:
  /// Each part of a pass takes so many nodes at a time, in a loop that keeps to the registers.
  static constexpr Index strip = 32;

  V* cleared_residual() {
    std::fill_n(residual(), nodes_, V{});
    return residual();
  }

  const GraphStage& stage_;
  Index nodes_;
  Index ring_mask_;
  bool shifted_;
  Buffer<V> shifts_;
  Buffer<V> weights_;
  Buffer<V> residual_;
  Buffer<V> correction_;
  Buffer<V> inverse_diagonal_;
  Buffer<V> ring_;  ///< Scratch for one band of nodes.
  std::optional<GraphCholesky<V>> direct_;
  std::unique_ptr<GraphMultigrid> coarser_;
};

}  // namespace mlsgd::detail::unstructured
