#pragma once

#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/linalg/linear_solver.hpp>

namespace mlsgd::detail::unstructured {

/// What all samples' matrices on a level have in common.
struct LaplacianShape {
  std::shared_ptr<const EdgeGraph> graph;
  FreeNodes free;
  bool shifted = false;
  double obtuseness = 0;  ///< The energy of the negative weights over the whole.
};

/// out = A x without the shifts. The differences come first, so that rounding is relative to the
/// fluxes.
template <blocks::Number V>
[[gnu::noinline]] void conduct(const EdgeGraph& graph, const V* weights, const V* x, V* out) {
  const Id *const start = graph.start.data(), *const lower = graph.lower.data();
  for (Id i = 0, nodes = graph.nodes(), e = 0; i < nodes; ++i) {
    const V own = x[i];
    V sum{};
    for (const Id end = start[i + 1]; e < end; ++e) {
      const V flux = weights[e] * (own - x[lower[e]]);
      sum += flux;
      out[lower[e]] -= flux;
    }
    out[i] = sum;
  }
}

/// The back ends for a symmetric positive matrix with one value at each node. Its weights are of
/// order 1.
template <blocks::Number V>
class LaplacianSolver : public LinearSolver<V> {
 public:
  /// It refers to the graph.
  LaplacianSolver(const EdgeGraph& graph, bool shifted) : graph_(graph), shifted_(shifted) {}

  void multiply(const V* x, V* product) final {
    conduct(graph_, this->weights(), x, product);
    const V* const shifts = this->shifts();
    for (Id i = 0, end = shifted_ ? graph_.nodes() : 0; i < end; ++i)
      product[i] += shifts[i] * x[i];
  }

 protected:
  const EdgeGraph& graph_;

 private:
  bool shifted_;
};

}  // namespace mlsgd::detail::unstructured
