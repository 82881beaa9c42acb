#pragma once

#include <mlsgd/core/buffer.hpp>
#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/simd/math.hpp>

// Kernels on graphs are written once, for a value that is one sample or a vector of them.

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

MLSGD_INLINE simd::Floats exponential(simd::Floats x) { return simd::exp(x); }
MLSGD_INLINE float exponential(float x) { return std::exp(x); }

template <LaneValue V>
void add_to(PerLane<V>& sum, V value) {
  for (int lane = 0; lane < lanes_of<V>; ++lane) sum[lane] += lane_of(value, lane);
}

/// Calls `block(begin, end)` for the nodes in order, and adds what it returns in double: a block is
/// short enough for a sum in float.
template <LaneValue V, std::invocable<Id, Id> Block>
MLSGD_INLINE PerLane<V> sum_blocks(Id nodes, const Block& block) {
  constexpr Id block_size = 512;
  PerLane<V> sum{};
  for (Id begin = 0; begin < nodes; begin += block_size) {
    add_to<V>(sum, block(begin, std::min(begin + block_size, nodes)));
  }
  return sum;
}

/// The operator (A x)_i = shift_i x_i + Σ_j weight_ij (x_i - x_j) on a graph. Differences come
/// first, so that rounding is relative to the fluxes and not to the size of x.
template <LaneValue V>
struct Laplacian {
  Id nodes;
  const Id* start;
  const Id* lower;
  const V* weights;
  const float* shifts;
  V shift_scale;

  /// out = A x, where `value(i)` stores and returns x_i. Returns x · A x.
  template <std::invocable<Id> Value>
  PerLane<V> apply(const V* x, V* out, const Value& value) const {
    return sum_blocks<V>(nodes, [*this, x, out, value](Id begin, Id end) {
      V energy{};
      for (Id i = begin; i < end; ++i) {
        const V own = value(i);
        V sum = shifts[i] * shift_scale * own;
        V local = sum * own;
        for (Index e = start[i], last = start[i + 1]; e < last; ++e) {
          const Index j = lower[e];
          const V drop = own - x[j];
          const V flux = weights[e] * drop;
          sum += flux;
          local += flux * drop;
          out[j] -= flux;
        }
        out[i] = sum;
        energy += local;
      }
      return energy;
    });
  }

  PerLane<V> apply(const V* x, V* out) const {
    return apply(x, out, [x](Id i) { return x[i]; });
  }
};

}  // namespace mlsgd::detail::unstructured
