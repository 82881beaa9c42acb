#pragma once

#include <map>
#include <mlsgd/fem/control_action.hpp>
#include <mlsgd/mesh/per_axis.hpp>
#include <string>

namespace mlsgd {

/// For Condition::transfer, `data` is h and the inflow h (ambient - u).
template <int Dim>
struct BoundaryCondition {
  Condition kind = Condition::value;
  Function<Dim> data{};
  Function<Dim> ambient{};
};

/// A part of the domain with data of its own. What it leaves out comes from DiffusionOptions.
template <int Dim>
struct Material {
  /// It lies where this is not zero or, without it, in the mesh's group of the material's name.
  std::optional<Function<Dim>> region{};
  std::optional<Function<Dim>> mean{};
  /// Which of the `independent_fields` is its y.
  int field = 0;
  std::optional<PerAxis<double, Dim>> anisotropy{};
  std::optional<Function<Dim>> source{};
  std::optional<Function<Dim>> reaction{};
  std::optional<Function<Dim>> weight{};
  std::optional<Function<Dim>> storage{};
};

/// See StateOutput.
enum class OutputKind : std::uint8_t { at, average, max, min, flow };

/// A figure of the state: its values at points, its average or an extreme over a region or a part
/// of the boundary, or what flows out through such a part.
template <int Dim>
struct StateOutput {
  std::string name;
  OutputKind kind = OutputKind::at;
  std::vector<Point<Dim>> points{};  ///< One within a well's radius reads the state in the well.
  Function<Dim> region = 1.0;
  std::string part{};
  bool change = false;  ///< Less the same sample's figure for a control of 0.
};

/// The loss ½ ∫ weight (u - target)², where
///
///     -div(exp(mean + y) diag(anisotropy) ∇u) + reaction u = source + control.
template <int Dim>
struct DiffusionOptions {
  Function<Dim> target{};
  Function<Dim> weight = 1.0;
  Function<Dim> source{};
  Function<Dim> reaction{};
  /// By the name of a part. "default" covers the rest, and is value 0 unless given.
  std::map<std::string, BoundaryCondition<Dim>> boundary{};
  Function<Dim> mean{};
  PerAxis<double, Dim> anisotropy = 1.0;
  std::map<std::string, Material<Dim>> materials{};  ///< They may not overlap.
  std::vector<StateOutput<Dim>> outputs{};
  Function<Dim> storage = 1.0;  ///< In time, `varying_diffusion` adds storage ∂u/∂t on the left.
};

}  // namespace mlsgd
