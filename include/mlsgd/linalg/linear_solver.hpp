#pragma once

#include <memory>
#include <mlsgd/linalg/blocks/block.hpp>

namespace mlsgd::detail {

enum class Start : std::uint8_t {
  zero,
  given,
  /// From zero, for a correction that the next one will mend. Its last iteration may go unchecked.
  correction
};

/// How a back end comes by its solutions.
enum class Accuracy : std::uint8_t {
  iterated,    ///< To a tolerance.
  factorised,  ///< In float, and as well as that can.
  precise      ///< In double, whatever the matrix.
};

/// Solves A x = b, where (A x)_i = shift_i x_i + Σ_j weight_ij (x_i - x_j) on a graph, and some
/// values of x are prescribed. It works on samples in lanes, or on one in double. Its arrays are
/// whole on every rank, and on a team its methods are collective.
template <blocks::Number V>
class LinearSolver {
 public:
  virtual ~LinearSolver() = default;

  /// For each edge, as its higher node sees it, and for each node. They are filled in before
  /// `set_up`. With several values at a node, each is a block, row by row.
  [[nodiscard]] virtual V* weights() = 0;
  [[nodiscard]] virtual V* shifts() = 0;
  virtual void set_up() = 0;
  /// Whether Aᵀ stands for A, until the next set-up.
  virtual void transpose(bool /*is_transposed*/) {}
  /// On all nodes.
  virtual void multiply(const V* x, V* product) = 0;

  /// b, which a solve may use up.
  [[nodiscard]] virtual V* load() = 0;
  /// x keeps its first values where it is prescribed. A tolerance is on the error's energy norm
  /// over that of x, and infinity leaves a lane as it starts. Returns the lanes that failed.
  virtual blocks::Mask<V> solve(V* x, Start start, const PerLane& tolerances) = 0;
  [[nodiscard]] virtual int iterations(int lane) const = 0;
  [[nodiscard]] virtual Accuracy accuracy() const = 0;
};

/// Tolerances that leave all but some lanes as they are.
template <blocks::Number V>
PerLane only_in(blocks::Mask<V> wanted, PerLane tolerances) {
  for (int lane = 0; lane < blocks::lanes_of<V>; ++lane) {
    if (!blocks::lane_of(wanted, lane)) tolerances[lane] = HUGE_VAL;
  }
  return tolerances;
}

}  // namespace mlsgd::detail
