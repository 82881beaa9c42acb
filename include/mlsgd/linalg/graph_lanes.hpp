#pragma once

#include <mlsgd/core/buffer.hpp>
#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/simd/math.hpp>
#include <utility>

// Kernels on graphs are written once, for a value that is one sample or a vector of them.

/// A function with all its lambdas inlined, and itself compiled once.
#define MLSGD_GRAPH_KERNEL __attribute__((flatten, noinline))

namespace mlsgd::detail::unstructured {

template <class V>
concept LaneValue = std::same_as<V, float> || std::same_as<V, simd::Floats>;

template <LaneValue V>
inline constexpr int lanes_of = std::same_as<V, float> ? 1 : simd::width;

template <LaneValue V>
using PerLane = std::array<double, lanes_of<V>>;

template <LaneValue V>
MLSGD_INLINE float lane_of(V value, [[maybe_unused]] int lane) {
  if constexpr (lanes_of<V> == 1) {
    return value;
  } else {
    return value[lane];
  }
}

/// The value with `entry(lane)` in each lane.
template <LaneValue V, std::invocable<int> Entry>
V from_lanes(const Entry& entry) {
  std::array<float, lanes_of<V>> entries{};
  for (int lane = 0; lane < lanes_of<V>; ++lane) entries[lane] = static_cast<float>(entry(lane));
  return __builtin_bit_cast(V, entries);
}

template <LaneValue V>
__attribute__((noinline)) void add_to(PerLane<V>& sum, V value) {
  for (int lane = 0; lane < lanes_of<V>; ++lane) sum[lane] += lane_of(value, lane);
}

/// A sum over consecutive nodes: in float over short runs, and in double over these.
template <LaneValue V>
class NodeSum {
 public:
  MLSGD_INLINE void add(Index node, V value) {
    run_ += value;
    if ((node & 511) == 0) add_to<V>(total_, std::exchange(run_, V{}));
  }

  [[nodiscard]] PerLane<V> total() const {
    PerLane<V> sum = total_;
    add_to<V>(sum, run_);
    return sum;
  }

 private:
  V run_{};
  PerLane<V> total_{};
};

/// Asks for the entry that a pass will reach `Ahead` entries after this one. The processor's own
/// prefetcher loses track of as many streams as a fused pass has.
template <int Ahead, class T>
MLSGD_INLINE void fetch(const T* entry) {
  if constexpr (Ahead != 0 && !std::same_as<T, float>) {
    const auto address = reinterpret_cast<std::intptr_t>(entry) + Ahead * std::intptr_t{sizeof(T)};
    __builtin_prefetch(reinterpret_cast<const void*>(address));
  }
}

inline constexpr int nodes_ahead = 16;
inline constexpr int edges_ahead = 3 * nodes_ahead;

/// The operator (A x)_i = shift_i x_i + Σ_j weight_ij (x_i - x_j) on a graph. Kernels take the
/// differences first, so that rounding is relative to the fluxes and not to the size of x.
template <LaneValue V>
struct Laplacian {
  Index nodes;
  const Id* start;
  const Id* lower;
  const V* weights;
  const V* shifts;
  Index shift_mask;  ///< 0 where one shift of 0 serves all nodes.

  [[nodiscard]] MLSGD_INLINE V shift(Index i) const { return shifts[i & shift_mask]; }

  /// Calls `visit(j, weight)` for each neighbour j below i.
  template <int Ahead = 0, std::invocable<Index, V> Visit>
  MLSGD_INLINE void for_row(Index i, const Visit& visit) const {
    const Index count = start[i + 1] - start[i];
    const Id* const neighbour = lower + start[i];
    const V* const weight = weights + start[i];
    fetch<2 * Ahead>(start + i), fetch<4 * Ahead>(neighbour);
    Index k = 0;
    // Nearly every node has two on a square's grid, and three on triangles numbered breadth first.
    if (count >= 2) [[likely]] {
#pragma GCC unroll 2
      for (; k < 2; ++k) fetch<Ahead>(weight + k), visit(Index{neighbour[k]}, weight[k]);
      if (count == 2) return;
      fetch<Ahead>(weight + 2), visit(Index{neighbour[2]}, weight[2]);
      k = 3;
    }
    if (k == count) [[likely]]
      return;
    for (; k < count; ++k) fetch<Ahead>(weight + k), visit(Index{neighbour[k]}, weight[k]);
  }
};

}  // namespace mlsgd::detail::unstructured
