#pragma once

#include <memory>
#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/linalg/blocks/block.hpp>

// (A x)_i = shift_i x_i + Σ_j weight_ij (x_i - x_j), with some nodes' values prescribed.
namespace mlsgd::detail::unstructured {

/// What all samples' matrices on a level have in common.
struct LaplacianShape {
  std::shared_ptr<const EdgeGraph> graph;
  FreeNodes free;
  bool shifted = false;
  double obtuseness = 0;  ///< The energy of the negative weights over the whole.
};

enum class Start : std::uint8_t {
  zero,
  given,
  /// From zero, for a correction that the next one will mend. Its last iteration goes unchecked if
  /// those before it converged fast.
  correction
};

/// How a back end comes by its solutions.
enum class Accuracy : std::uint8_t {
  iterated,    ///< In float, to a tolerance.
  factorised,  ///< In float, and as well as that can.
  precise      ///< In double.
};

/// For each lane, on the error's energy norm over that of x. Infinity leaves a lane as it starts.
using Tolerances = std::array<double, simd::width>;

/// Solves for samples in lanes, or for one in double. Its arrays are whole on every rank.
template <blocks::Number V>
class LaplacianSolver {
 public:
  virtual ~LaplacianSolver() = default;

  /// One for each edge and, if the shape is shifted, for each node, of order 1. They are filled in
  /// before `set_up`, and stay as they are.
  [[nodiscard]] virtual V* weights() = 0;
  [[nodiscard]] virtual V* shifts() = 0;
  virtual void set_up() = 0;
  /// b, which a solve uses up.
  [[nodiscard]] virtual V* load() = 0;
  /// x keeps its first values at the fixed nodes. Returns the lanes that float cannot resolve.
  virtual blocks::Mask<V> solve(V* x, Start start, const Tolerances& tolerances) = 0;
  [[nodiscard]] virtual int iterations(int lane) const = 0;
  [[nodiscard]] virtual Accuracy accuracy() const = 0;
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

/// In each lane, and infinite if a value is not finite.
template <blocks::Number V>
[[gnu::noinline]] V largest_size(const V* values, Index count) {
  std::array<V, 4> most{};
  V check{};
  Index i = 0;
  for (; i + 4 <= count; i += 4) {
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k) most[k] = blocks::larger(most[k], blocks::magnitude(values[i + k]));
    check += (0 * values[i] + 0 * values[i + 1]) + (0 * values[i + 2] + 0 * values[i + 3]);
  }
  for (; i < count; ++i)
    most[0] = blocks::larger(most[0], blocks::magnitude(values[i])), check += 0 * values[i];
  const V all = blocks::larger(blocks::larger(most[0], most[1]), blocks::larger(most[2], most[3]));
  return check == 0 ? all : blocks::all<V>(HUGE_VAL);
}

}  // namespace mlsgd::detail::unstructured
