#pragma once

#include <bitset>
#include <mlsgd/core/lanes.hpp>
#include <span>

namespace mlsgd::detail {

using LaneSet = std::bitset<max_lanes>;

/// Solves a batch of samples in float, in the layout of one kind of mesh. It gives up on the lanes
/// that float cannot resolve, and leaves the others untouched by them. After that it may hold NaNs,
/// and must not solve another batch. On a team its methods are collective.
class FastSample {
 public:
  virtual ~FastSample() = default;

  /// The field is `y + y_offset`, and y stays as it is until the next solve.
  virtual void take_field(const Lanes& y, double y_offset) = 0;
  /// Any number of times for one field. Returns the lanes that it gave up on.
  virtual LaneSet solve(In z, std::span<double> losses) = 0;
  /// Less the datum.
  virtual void state(ScaledLanes& u) = 0;
  /// Whether the state can still be read after the gradient.
  [[nodiscard]] virtual bool keeps_state() const = 0;
  /// Returns those too that `solve` gave up on.
  virtual LaneSet gradient(ScaledLanes& g) = 0;
  /// The same for weights · u in place of the loss, whose own gradient is then lost.
  virtual LaneSet gradient_of(In weights, ScaledLanes& g) = 0;
  /// The same with weights of its own for each lane.
  virtual LaneSet gradient_of_each(const ScaledLanes& weights, ScaledLanes& g) = 0;
  [[nodiscard]] virtual int iterations(int lane) const = 0;
  /// An offer for the next solve, from a sample of the same type one level down.
  virtual void start_from(const FastSample& /*coarse*/) {}
};

}  // namespace mlsgd::detail
