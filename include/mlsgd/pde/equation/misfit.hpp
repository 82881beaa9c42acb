#pragma once

#include <mlsgd/fem/mass.hpp>
#include <mlsgd/pde/equation/medium.hpp>

namespace mlsgd::detail {

/// The loss ½ ∫ w (u - d)² on a Patch, expanded about a P1 function t that is close to d:
///
///     ½ e · M e + e · correction + offset,    e = u - t.
///
/// All three terms are small where the loss is, so float suffices. Both u and d are measured from
/// the datum. The target is only asked for its value where the weight is not zero.
struct Misfit {
  /// Empty on a box with a constant weight, whose matrix needs no table.
  NodalMatrix mass;
  double even_weight = 0;
  std::vector<double> near;        ///< t
  std::vector<double> correction;  ///< Empty if it is zero.
  double offset = 0;               ///< This rank's share, as is the next.
  double total_weight = 0;         ///< ∫ w

  template <int Dim>
  Misfit(const Patch<Dim>& patch, const Medium<Dim>& medium, const Function<Dim>& target,
         double datum) {
    const std::optional<double> even = medium.weight.constant();
    if (even) even_weight = medium.value(medium.weight, {}, {patch.domain->extent.lower, {}, 1});
    if (!even || patch.graph != nullptr) mass = NodalMatrix(patch);
    if (mass.empty() && target.constant()) {
      near.assign(patch.near.size(),
                  target.finite_at(patch.domain->extent.lower, "the target") - datum);
      total_weight = patch.own.contains(0) ? even_weight * patch.domain->measure : 0;
      return;
    }
    Moments moments = integrate(patch, medium, target, datum);
    choose_near(patch, moments, target, datum);
    expand(patch, moments);
  }

 private:
  /// Of w, w d and w d² against each hat function.
  using Moments = std::array<std::vector<double>, 3>;

  template <int Dim>
  Moments integrate(const Patch<Dim>& patch, const Medium<Dim>& medium, const Function<Dim>& target,
                    double datum) {
    struct Integrals {
      std::array<PerCorner, 3> moments{};
      ElementMass mass{};
    };
    Quadrature<Dim> quadrature = medium.quadrature(patch, medium.weight);
    quadrature.resolve(target);
    const bool even = medium.weight.constant().has_value();
    const auto evaluate = [&](const Element<Dim>& cell) {
      Integrals sums;
      quadrature.over(cell, [&](const QuadraturePoint<Dim>& point) {
        const double weight = even ? even_weight : medium.value(medium.weight, cell, point);
        if (weight == 0) return;
        const double d = target.finite_at(point.x, "the target") - datum;
        double term = point.measure * weight;
        if (!even) sums.mass.add(point.hats, term);
        for (PerCorner& moment : sums.moments)
          add_hats(moment, std::exchange(term, term * d), point.hats);
      });
      if (even && !mass.empty()) sums.mass = ElementMass::even(Dim + 1, even_weight * cell.measure);
      return sums;
    };
    Moments moments;
    moments.fill(std::vector<double>(patch.near.size()));
    patch.for_each_cell(evaluate, [&](const Element<Dim>& cell, const Integrals& sums) {
      for (int power = 0; power < 3; ++power)
        add_to_nodes(patch, cell, sums.moments[power], moments[power]);
      if (!mass.empty()) mass.add(patch, cell, sums.mass);
    });
    return moments;
  }

  /// The target's own value, unless that is far from all that the weight sees around the node.
  template <int Dim>
  void choose_near(const Patch<Dim>& patch, const Moments& moments, const Function<Dim>& target,
                   double datum) {
    constexpr double deviations = 4;
    constexpr Index task_size = 1024;
    near.resize(patch.near.size());
    parallel_for(divide_up(patch.near.size(), task_size), [&](Index task) {
      for (Index i = task * task_size; i < std::min((task + 1) * task_size, patch.near.size());
           ++i) {
        if (moments[0][i] == 0) continue;
        const double mean = moments[1][i] / moments[0][i];
        const double own = target(patch.domain->point(patch.level, patch.near.begin + i)) - datum;
        const double variance = moments[2][i] / moments[0][i] - mean * mean;
        near[i] = (own - mean) * (own - mean) <= deviations * deviations * variance ? own : mean;
      }
    });
  }

  template <int Dim>
  void expand(const Patch<Dim>& patch, const Moments& moments) {
    correction.resize(near.size());
    if (mass.empty()) {
      const auto times_mass = [&](const Element<Dim>& cell) {
        PerCorner terms{};
        for (int k = 0; k <= Dim; ++k)
          terms[k] =
              patch.near.contains(cell.nodes[k]) ? near[cell.nodes[k] - patch.near.begin] : 0;
        const double sum = std::accumulate(terms.begin(), terms.end(), 0.0);
        for (double& term : terms)
          term = even_weight * cell.measure * (term + sum) / ((Dim + 1) * (Dim + 2));
        return terms;
      };
      patch.for_each_cell(times_mass, [&](const Element<Dim>& cell, const PerCorner& terms) {
        add_to_nodes(patch, cell, terms, correction);
      });
    } else {
      for (std::size_t i = 0; i < near.size(); ++i) correction[i] = mass.diagonal[i] * near[i];
      mass.for_each_edge(patch, [&](double entry, Index a, Index b) {
        correction[a] += entry * near[b];
        correction[b] += entry * near[a];
      });
    }
    for (Index i = 0; i < patch.near.size(); ++i) {
      const bool own = patch.own.contains(patch.near.begin + i);
      correction[i] = own ? correction[i] - moments[1][i] : 0;
      if (!own) continue;
      offset += (moments[2][i] + near[i] * (correction[i] - moments[1][i])) / 2;
      total_weight += moments[0][i];
    }
    require(std::isfinite(offset), "the integral of weight × target² overflows");
  }
};

}  // namespace mlsgd::detail
