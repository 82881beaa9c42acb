#pragma once

#include <mlsgd/linalg/graph_stage.hpp>

namespace mlsgd::detail::unstructured {

/// A symmetric V-cycle B ≈ A⁻¹ for a Laplacian, with one Gauss–Seidel sweep each way and Galerkin
/// coarse operators. It comes in two halves, because r · B r is known after the first.
template <LaneValue V>
class GraphMultigrid {
 public:
  /// `shifts` has an array for each stage. It and the stage must outlive this.
  GraphMultigrid(const GraphStage& stage, std::span<const std::vector<float>> shifts)
      : stage_(stage),
        nodes_(stage.graph->nodes()),
        shifts_(shifts.front().data()),
        weights_(stage.graph->edges()),
        residual_(nodes_),
        correction_(nodes_),
        scratch_(nodes_) {
    if (stage.envelope) {
      direct_.emplace(*stage.envelope);
    } else {
      inverse_diagonal_ = Buffer<V>(nodes_);
      coarser_ = std::make_unique<GraphMultigrid>(*stage.coarser, shifts.subspan(1));
    }
  }

  /// One for each edge, to be filled in before `set_up`.
  [[nodiscard]] V* weights() { return weights_.data(); }
  /// r. Its entries at fixed nodes have no effect.
  [[nodiscard]] V* residual() { return residual_.data(); }
  /// B r after `ascend`; zero at fixed nodes.
  [[nodiscard]] const V* correction() const { return correction_.data(); }
  /// Free for other use, except between `descend` and `ascend`.
  [[nodiscard]] V* scratch() { return scratch_.data(); }

  [[nodiscard]] Laplacian<V> laplacian() const {
    const EdgeGraph& graph = *stage_.graph;
    return {nodes_, graph.start.data(), graph.lower.data(), weights_.data(), shifts_, shift_scale_};
  }

  void set_up(V shift_scale) {
    shift_scale_ = shift_scale;
    const Laplacian<V> a = laplacian();
    if (direct_) return direct_->factor(a);
    V* const diagonal = inverse_diagonal_.data();
    for (Id i = 0; i < a.nodes; ++i) {
      V sum = a.shifts[i] * shift_scale;
      for (Index e = a.start[i], last = a.start[i + 1]; e < last; ++e) {
        sum += a.weights[e];
        diagonal[a.lower[e]] += a.weights[e];
      }
      diagonal[i] = sum;
    }
    for (Id i = 0; i < a.nodes; ++i) diagonal[i] = stage_.free[i] != 0 ? 1.F / diagonal[i] : V{};
    stage_.coarsen_weights(a.weights, coarser_->weights());
    coarser_->set_up(shift_scale);
  }

  /// The first half. `update(i)` stores and returns r_i, and may read entry i of `scratch`. It is
  /// called once for each node, in order. Returns r · B r.
  template <std::invocable<Id> Update>
  PerLane<V> descend(const Update& update) {
    if (direct_) {
      for (Id i = 0; i < nodes_; ++i) update(i);
      return direct_->forward(residual());
    }
    PerLane<V> energy =
        sum_blocks<V>(nodes_, [a = laplacian(), inverse = inverse_diagonal_.data(),
                               z = correction_.data(), left = scratch(), update](Id begin, Id end) {
          V sum{};
          for (Id i = begin; i < end; ++i) {
            const Index first = a.start[i], last = a.start[i + 1];
            V pull = update(i);
            for (Index e = first; e < last; ++e) pull += a.weights[e] * z[a.lower[e]];
            const V own = pull * inverse[i];
            z[i] = own;
            sum += pull * own;
            // What the sweep leaves of the residual at a node comes from its later neighbours.
            left[i] = V{};
            for (Index e = first; e < last; ++e) left[a.lower[e]] += a.weights[e] * own;
          }
          return sum;
        });
    stage_.restrict_to(scratch(), coarser_->residual());
    const PerLane<V> below = coarser_->descend();
    for (int lane = 0; lane < lanes_of<V>; ++lane) energy[lane] += below[lane];
    return energy;
  }

  PerLane<V> descend() {
    return descend([r = residual()](Id i) { return r[i]; });
  }

  /// The second half.
  void ascend() {
    V* const z = correction_.data();
    if (direct_) return direct_->backward(z);
    coarser_->ascend();
    stage_.add_prolonged(coarser_->correction(), z);
    const Laplacian<V> a = laplacian();
    const V* const inverse = inverse_diagonal_.data();
    V* const later = scratch();
    std::copy_n(residual(), nodes_, later);
    for (Id i = a.nodes - 1; i >= 0; --i) {
      const Index first = a.start[i], last = a.start[i + 1];
      V pull{};
      for (Index e = first; e < last; ++e) pull += a.weights[e] * z[a.lower[e]];
      const V own = (pull + later[i]) * inverse[i];
      z[i] = own;
      for (Index e = first; e < last; ++e) later[a.lower[e]] += a.weights[e] * own;
    }
  }

 private:
  V shift_scale_{};
  const GraphStage& stage_;
  Id nodes_;
  const float* shifts_;
  Buffer<V> weights_;
  Buffer<V> residual_;
  Buffer<V> correction_;
  Buffer<V> scratch_;
  Buffer<V> inverse_diagonal_;
  std::optional<GraphCholesky<V>> direct_;
  std::unique_ptr<GraphMultigrid> coarser_;
};

}  // namespace mlsgd::detail::unstructured
