#pragma once

#include <cstdint>
#include <mlsgd/mesh/function.hpp>
#include <string>
#include <variant>
#include <vector>

namespace mlsgd {

/// What is prescribed on a part of the boundary: u itself, the inflow exp(y) ∂u/∂n, or an inflow in
/// proportion to how far u lies below an ambient value.
enum class Condition : std::uint8_t { value, flux, transfer };

namespace detail {

/// A P1 source where `region` is not zero. The control has a value at every node of the mesh, zero
/// at those whose cells lie outside. Its inner product is the lumped mass of the region.
template <int Dim>
struct InRegion {
  Function<Dim> region = 1.0;
};

/// P1 boundary data on the named parts. The control has a value at every node of the mesh, zero
/// off the parts. Its inner product is the lumped mass of their facets.
struct OnBoundary {
  std::vector<std::string> parts;
  Condition acts_as = Condition::value;
};

/// The source Σ z_i exp(-|x - c_i|² / (2 width²)). The control has a value for each well on every
/// level, and the Euclidean inner product.
template <int Dim>
struct AtWells {
  std::vector<Point<Dim>> centres;
  double width = 0;
  /// Whether each source is scaled to have the integral z_i. A width of 0 then makes it a point.
  bool total = false;
  double sign = 1;
  std::vector<double> radii{};  ///< None, or one for each.

  [[nodiscard]] double radius(Index well) const { return radii.empty() ? 0 : radii[well]; }
};

/// How a control enters a PDE: all that a solver needs to know of it, beside the mesh.
template <int Dim>
using ControlAction = std::variant<InRegion<Dim>, OnBoundary, AtWells<Dim>>;

}  // namespace detail

}  // namespace mlsgd
