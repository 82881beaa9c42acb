#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/pde/equation/medium.hpp>

namespace mlsgd::detail {

/// The conductivity's logarithm at some places, for pictures, files and measurements.
struct NodalMedium {
  Vector mean;
  std::vector<std::uint8_t> field;

  /// For a whole sample, where the places are a level's nodes.
  [[nodiscard]] Vector operator()(In y) const {
    Vector sum(mean.size());
    for (Index i = 0; i < sum.size(); ++i) sum[i] = mean[i] + y[field[i] * sum.size() + i];
    return sum;
  }
};

/// A node between materials shows one of them.
template <int Dim>
NodalMedium at_nodes(const Medium<Dim>& medium, const Domain<Dim>& domain, int level) {
  constexpr double just_inside = 1 - 1e-9;
  const Index nodes = domain.nodes(level);
  NodalMedium shown{dense::filled(nodes, NAN), std::vector<std::uint8_t>(nodes)};
  for (Index node = 0; medium.kinds.size() == 1 && node < nodes; ++node) {
    const Point<Dim> x = domain.point(level, node);
    shown.mean[node] = medium.mean.functions[0](x) + medium.added_mean(x);
  }
  const bool complete = dense::all_finite(shown.mean);
  for (Index number = 0; !complete && number < domain.cells(level); ++number) {
    const Element<Dim> cell = domain.cell(level, number);
    for (int k = 0; k <= Dim; ++k) {
      if (std::isfinite(shown.mean[cell.nodes[k]])) continue;
      const Point<Dim> x = cell.at(cell.towards(k, just_inside));
      const int material = medium.material_at(cell, x, false);
      shown.mean[cell.nodes[k]] = medium.mean_at(material, x);
      shown.field[cell.nodes[k]] = static_cast<std::uint8_t>(medium.kinds[material].field);
    }
  }
  return shown;
}

/// The mean and the field that an equation's materials have at a level's nodes.
template <MeshHierarchy M>
NodalMedium medium_at(const M& mesh, const DiffusionOptions<M::dimension>& equation, int level) {
  const detail::DomainOf<M> domain(mesh);
  return detail::at_nodes(detail::Medium<M::dimension>(domain, equation, 0.0), domain, level);
}

/// The same at any points.
template <MeshHierarchy M>
NodalMedium medium_at(const M& mesh, const DiffusionOptions<M::dimension>& equation,
                      const std::vector<Point<M::dimension>>& points) {
  const detail::DomainOf<M> domain(mesh);
  const detail::Medium<M::dimension> medium(domain, equation, 0.0);
  NodalMedium found{Vector(std::ssize(points)), {}};
  for (const auto& at : domain.locate(0, points)) {
    const auto k = static_cast<Index>(found.field.size());
    const int material = medium.material_at({.origin = at.cell}, points[k], false);
    found.mean[k] = medium.mean_at(material, points[k]);
    found.field.push_back(static_cast<std::uint8_t>(medium.kinds[material].field));
  }
  return found;
}

}  // namespace mlsgd::detail
