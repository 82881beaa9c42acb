#pragma once

#include <mlsgd/mesh/function.hpp>
#include <mlsgd/mesh/mesh_level.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail::unstructured {

/// The rule of degree 2 on a simplex with one inner point near each corner, all of equal weight.
/// It holds an integrand's values there, times their weight.
template <std::size_t Count>
struct Quadrature {
  /// Point k has the barycentric coordinate `base + extra` at corner k, and `base` at the others.
  static constexpr double extra =
      Count == 2 ? 0.57735026918962576 : (Count == 3 ? 0.5 : 0.44721359549995794);
  static constexpr double base = (1 - extra) / Count;

  std::array<double, Count> values{};

  template <std::size_t Dim>
  static std::array<double, Dim> point(const std::array<double, Dim>& centroid,
                                       std::array<double, Dim> corner) {
    for (std::size_t axis = 0; axis < Dim; ++axis) {
      corner[axis] = centroid[axis] + extra * (corner[axis] - centroid[axis]);
    }
    return corner;
  }

  template <int Dim, std::invocable<const Point<Dim>&> Integrand>
  static Quadrature of(const MeshLevel<Dim>& mesh, const Corners<Count>& simplex,
                       const Integrand& integrand) {
    const Point<Dim> centroid = mesh.centroid(simplex);
    const double weight = mesh.measure(simplex) / Count;
    Quadrature rule;
    for (std::size_t k = 0; k < Count; ++k) {
      rule.values[k] = weight * integrand(point(centroid, mesh.points[simplex[k]]));
    }
    return rule;
  }

  static Quadrature of_one(double measure) {
    Quadrature rule;
    rule.values.fill(measure / Count);
    return rule;
  }

  [[nodiscard]] double integral() const {
    return std::accumulate(values.begin(), values.end(), 0.0);
  }

  /// The integral against the basis function of corner a.
  [[nodiscard]] double against(std::size_t a) const {
    return base * integral() + extra * values[a];
  }

  /// The integral against the product of two.
  [[nodiscard]] double against(std::size_t a, std::size_t b) const {
    return base * against(a) + extra * (base + (a == b ? extra : 0)) * values[b];
  }

  void add_load(const Corners<Count>& simplex, Vector& load) const {
    for (std::size_t k = 0; k < Count; ++k) load[simplex[k]] += against(k);
  }
};

/// Calls `gather(cell, evaluate(cell))` for each cell in order. `evaluate` runs on all threads,
/// because users' formulas are what takes the time.
template <int Dim, class Evaluate, class Gather>
void for_each_cell(const MeshLevel<Dim>& mesh, const Evaluate& evaluate, const Gather& gather) {
  constexpr Index task_size = 1024;
  const Index cells = std::ssize(mesh.cells);
  std::vector<decltype(evaluate(mesh.cells[0]))> results(std::min(cells, 64 * task_size));
  for (Index first = 0; first < cells; first += std::ssize(results)) {
    const Index count = std::min(cells - first, std::ssize(results));
    parallel_for(divide_up(count, task_size), [&](Index task) {
      for (Index c = task * task_size; c < std::min((task + 1) * task_size, count); ++c) {
        results[c] = evaluate(mesh.cells[first + c]);
      }
    });
    for (Index c = 0; c < count; ++c) gather(mesh.cells[first + c], results[c]);
  }
}

template <int Dim>
double not_negative(const Function<Dim>& function, const std::type_identity_t<Point<Dim>>& x,
                    std::string_view name) {
  const double value = function.finite_at(x, name);
  if (value < 0)
    fail("{} must not be negative, but is {:g} at {}", name, value, Function<Dim>::describe(x));
  return value;
}

/// The integrals of a function against each basis function.
template <int Dim, std::invocable<const Point<Dim>&> Integrand>
Vector load_of(const MeshLevel<Dim>& mesh, const Integrand& integrand) {
  Vector load = Vector::Zero(mesh.graph.nodes());
  for_each_cell(
      mesh, [&](const auto& cell) { return Quadrature<Dim + 1>::of(mesh, cell, integrand); },
      [&](const auto& cell, const auto& rule) { rule.add_load(cell, load); });
  return load;
}

}  // namespace mlsgd::detail::unstructured
