#pragma once

#include <cmath>
#include <mlsgd/mesh/function.hpp>
#include <mlsgd/mesh/hierarchy.hpp>

// Continuous piecewise linear (P1) functions on any mesh hierarchy, as vectors of nodal values.

namespace mlsgd {

namespace detail {

/// The mean of the corners of a cell or facet.
template <MeshHierarchy M, std::size_t Corners>
Point<M::dimension> centroid_of(const M& mesh, int level, const std::array<Index, Corners>& nodes) {
  Point<M::dimension> sum{};
  for (const Index node : nodes) {
    const auto x = mesh.point(level, node);
    for (int axis = 0; axis < M::dimension; ++axis) sum[axis] += x[axis];
  }
  for (double& coordinate : sum) coordinate /= Corners;
  return sum;
}

/// The length, area or volume of a cell or facet; 1 for a point.
template <MeshHierarchy M, std::size_t Corners>
double measure_of(const M& mesh, int level, const std::array<Index, Corners>& nodes) {
  std::array<Point<3>, 3> edges{};
  const auto origin = mesh.point(level, nodes[0]);
  for (std::size_t corner = 1; corner < Corners; ++corner) {
    const auto x = mesh.point(level, nodes[corner]);
    for (int axis = 0; axis < M::dimension; ++axis)
      edges[corner - 1][axis] = x[axis] - origin[axis];
  }
  const auto& [a, b, c] = edges;
  const auto dot = [](const Point<3>& u, const Point<3>& v) {
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2];
  };
  const Point<3> normal = {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2],
                           a[0] * b[1] - a[1] * b[0]};
  if (Corners == 1) return 1;
  if (Corners == 2) return std::sqrt(dot(a, a));
  if (Corners == 3) return std::sqrt(dot(normal, normal)) / 2;
  return std::abs(dot(normal, c)) / 6;
}

}  // namespace detail

/// The values of a function at the nodes. Throws InvalidInput where one is not finite.
template <MeshHierarchy M>
Vector nodal_values(const M& mesh, int level, const Function<M::dimension>& function,
                    std::string_view name = "the function") {
  Vector values(mesh.nodes(level));
  for (Index i = 0; i < values.size(); ++i) {
    values[i] = function.finite_at(mesh.point(level, i), name);
  }
  return values;
}

namespace detail {

template <MeshHierarchy M>
std::string list_parts(const M& mesh) {
  std::string list;
  for (const std::string& name : mesh.boundary_names()) list += (list.empty() ? "" : ", ") + name;
  return list.empty() ? "the mesh names no boundary parts" : "the mesh has " + list;
}

/// Throws InvalidInput, naming the `asker` and the known names, unless the boundary has this part.
template <MeshHierarchy M>
void require_part(const M& mesh, const std::string& name, std::string_view asker) {
  const std::vector<std::string> known = mesh.boundary_names();
  if (std::find(known.begin(), known.end(), name) == known.end()) {
    if constexpr (requires { mesh.why_no_part(name); }) {
      const std::string why = mesh.why_no_part(name);
      require(why.empty(), "{}: \"{}\" {}; {}", asker, name, why, detail::list_parts(mesh));
    }
    fail("{}: unknown boundary name \"{}\"; {}", asker, name, detail::list_parts(mesh));
  }
}

}  // namespace detail

/// fine = P coarse: the function of level - 1 on the nodes of `level`. With several `components`,
/// those of a node lie side by side.
template <MeshHierarchy M>
void prolong_nodal(const M& mesh, int level, In coarse, Out fine, Index components = 1) {
  detail::require(level > 0, "no level lies below level {}", level);
  detail::require_entries(coarse.size(), components * mesh.nodes(level - 1), level - 1);
  detail::require_entries(fine.size(), components * mesh.nodes(level), level);
  for (Index node = 0; node < mesh.nodes(level); ++node) {
    const auto [a, b] = mesh.parents(level, node);
    for (Index c = 0; c < components; ++c) {
      fine[node * components + c] = (coarse[a * components + c] + coarse[b * components + c]) / 2;
    }
  }
}

/// The function that has `values` on level `from`, at the nodes of a level that is no coarser.
template <MeshHierarchy M>
Vector refined_nodal(const M& mesh, Vector values, int from, int to, Index components = 1) {
  detail::require(0 <= from && from <= to && to <= max_level,
                  "level {} is no refinement of level {}", to, from);
  detail::require_entries(values.size(), components * mesh.nodes(from), from);
  for (int level = from + 1; level <= to; ++level) {
    Vector fine(components * mesh.nodes(level));
    prolong_nodal(mesh, level, values, fine, components);
    values = std::move(fine);
  }
  return values;
}

/// coarse = Pᵀ fine, which carries a load or a residual from `level` to level - 1. A control
/// space's `coarsen` needs the mass matrices around it: M_coarse⁻¹ Pᵀ M_fine.
template <MeshHierarchy M>
void restrict_nodal(const M& mesh, int level, In fine, Out coarse, Index components = 1) {
  detail::require(level > 0, "no level lies below level {}", level);
  detail::require_entries(coarse.size(), components * mesh.nodes(level - 1), level - 1);
  detail::require_entries(fine.size(), components * mesh.nodes(level), level);
  coarse.setZero();
  for (Index node = 0; node < mesh.nodes(level); ++node) {
    for (const Index parent : mesh.parents(level, node)) {
      for (Index c = 0; c < components; ++c) {
        coarse[parent * components + c] += fine[node * components + c] / 2;
      }
    }
  }
}

}  // namespace mlsgd
