#pragma once

#include <concepts>
#include <mlsgd/core/types.hpp>
#include <string>
#include <vector>

namespace mlsgd {

/// The node numbers of a cell, or of a facet with `Dim - 1`.
template <int Dim>
using Simplex = std::array<Index, Dim + 1>;

/// Uniformly refined simplicial meshes, level 0 being the coarsest. Copies are cheap. The counts
/// are quick at any level, and saturate at `too_many`.
template <class M>
concept MeshHierarchy = std::copy_constructible<M> &&
    requires(const M mesh, int level, Index i, const std::string& name) {
  requires Dimension<M::dimension>;
  { mesh.nodes(level) } -> std::same_as<Index>;
  { mesh.simplices(level) } -> std::same_as<Index>;
  { mesh.measure() } -> std::same_as<double>;
  { mesh.point(level, i) } -> std::same_as<Point<M::dimension>>;
  { mesh.simplex(level, i) } -> std::same_as<Simplex<M::dimension>>;
  // The two nodes of level - 1 between which node i lies; twice the same where it is one of them.
  { mesh.parents(level, i) } -> std::same_as<std::array<Index, 2>>;
  { mesh.boundary_names() } -> std::same_as<std::vector<std::string>>;
  // The facets of a named part; of the whole boundary for the empty name.
  { mesh.facets(level, name) } -> std::same_as<std::vector<Simplex<M::dimension - 1>>>;
};

namespace detail {

/// What a mesh calls its coordinates: "xz" for an upright section.
template <MeshHierarchy M>
std::string axes_of(const M& mesh) {
  if constexpr (requires { mesh.axes(); }) return mesh.axes().substr(0, M::dimension);
  return std::string("xyz", M::dimension);
}

/// Where counts of nodes and cells saturate.
inline constexpr Index too_many = Index{1} << 56;

}  // namespace detail

}  // namespace mlsgd
