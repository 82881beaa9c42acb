#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/fem/mass.hpp>

namespace mlsgd::detail {

/// A function's mean under each node's hat. With the lumped mass these give ∫ function z exactly,
/// also where it jumps or is narrower than a cell.
template <MeshHierarchy M>
Vector nodal_averages(const M& mesh, int level, const Function<M::dimension>& function,
                      std::string_view name = "the function") {
  constexpr int dim = M::dimension;
  const detail::DomainOf<M> domain(mesh);
  const detail::Patch<dim> patch{&domain, level};
  const Function<dim> known = detail::surveyed(function, domain);
  detail::Quadrature<dim> quadrature(patch);
  quadrature.resolve(known);
  Vector sums = detail::dense::filled(mesh.nodes(level), 0), measures = sums;
  const auto integrate = [&](const detail::Element<dim>& cell) {
    detail::PerCorner terms{};
    quadrature.over(cell, [&](const detail::QuadraturePoint<dim>& point) {
      detail::add_hats(terms, point.measure * known.finite_at(point.x, name), point.hats);
    });
    return terms;
  };
  patch.for_each_cell(integrate,
                      [&](const detail::Element<dim>& cell, const detail::PerCorner& terms) {
                        for (int k = 0; k <= dim; ++k) {
                          sums[cell.nodes[k]] += terms[k];
                          measures[cell.nodes[k]] += cell.measure / (dim + 1);
                        }
                      });
  return detail::dense::quotient(sums, measures);
}

}  // namespace mlsgd::detail
