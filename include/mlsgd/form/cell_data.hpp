#pragma once

#include <mlsgd/fem/laminate.hpp>
#include <mlsgd/fem/quadrature.hpp>
#include <mlsgd/form/geometry.hpp>
#include <mlsgd/form/quadrature.hpp>

namespace mlsgd::detail::forms {

/// A function of position, integrated over a cell or facet into the few numbers that kernels read.
template <int Dim>
class CellData {
 public:
  /// `parts` are surveyed, and have all its detail. It refers to the domain.
  CellData(const Domain<Dim>& domain, Function<Dim> function, std::vector<Function<Dim>> parts)
      : domain_(domain), function_(std::move(function)), parts_(std::move(parts)) {}

  [[nodiscard]] bool cuts(const Entity& entity) const {
    return rule(entity).is_cut(element_of(entity));
  }

  /// Its L² projection on linear functions, at the points of the rule of degree 2. That rule then
  /// gives the right integral against any linear function. `limited` flattens the projection until
  /// it stays within the function's range, so that a positive coefficient stays so.
  [[nodiscard]] CellValues projection(const Entity& entity, bool limited) const {
    const Element<Dim> element = element_of(entity);
    const detail::Quadrature<Dim> adaptive = rule(entity);
    const int corners = element.corners;
    const double pull = Quadrature::pull(corners);
    CellValues values{};
    if (!adaptive.is_cut(element)) {
      for (int k = 0; k < corners; ++k) values[k] = function_(element.at(element.towards(k, pull)));
      return values;
    }
    double mean = 0;
    Extent<1> range;
    adaptive.over(
        element,
        [&](const QuadraturePoint<Dim>& point) {
          const double value = function_(point.x);
          range.include({value});
          mean += point.measure * value;
          // The points' Lagrange polynomials are orthogonal, since the rule is exact for their
          // products.
          for (int k = 0; k < corners; ++k)
            values[k] += point.measure * value * (corners * point.hats[k] - 1 + pull) / pull;
        },
        laminate_halvings<Dim>);
    double slope = 1;
    for (int k = 0; limited && k < corners; ++k) {
      const double allowed = std::clamp(values[k], range.lower[0], range.upper[0]);
      if (allowed != values[k])
        slope = std::min(slope, std::max((allowed - mean) / (values[k] - mean), 0.0));
    }
    for (int k = 0; limited && k < corners; ++k)
      values[k] = std::clamp(mean + slope * (values[k] - mean), range.lower[0], range.upper[0]);
    return values;
  }

  /// As a conductivity: the tensor that gives a cell the stiffness of its `laminate`. It is the
  /// plain mean where the function is smooth, or does not keep one sign.
  [[nodiscard]] CellValues tensor(const Entity& entity) const {
    const Element<Dim> cell = element_of(entity);
    const detail::Quadrature<Dim> adaptive = rule(entity);
    Extent<1> range;
    Contrast<Dim> contrast;
    const auto means_over = [&](const Element<Dim>& part) {
      LineMeans means{};
      adaptive.over(
          part,
          [&](const QuadraturePoint<Dim>& point) {
            const double value = function_(point.x);
            range.include({value});
            contrast.include(point.x, std::log(std::abs(value)));
            means = {means.value + point.measure * value, means.inverse + point.measure / value};
          },
          laminate_halvings<Dim>);
      return means;
    };
    const double mean = means_over(cell).value;
    CellValues plain{}, weights{}, entries{};
    for (int i = 0; i < Dim; ++i) plain[symmetric_entry(i, i)] = mean;
    if (!adaptive.is_cut(cell)) return plain;
    for (int a = 1, edge = 0; a <= Dim; ++a) {
      for (int b = 0; b < a; ++b)
        weights[edge++] = -scalar_product(entity.slopes[a], entity.slopes[b]);
    }
    const double sign = std::copysign(1.0, mean);
    const auto along = [&](const Element<Dim>& line) {
      const LineMeans means = means_over(line);
      return LineMeans{sign * means.value, sign * means.inverse};
    };
    const auto classify = [&] {
      return FeatureFinder<Dim>(
                 cell, domain_.extent, contrast,
                 [&](const Point<Dim>& x) { return std::log(std::abs(function_(x))); })
          .find();
    };
    laminate(cell, sign * mean, along, classify, weights);
    if (!(range.lower[0] > 0 || range.upper[0] < 0)) return plain;
    for (int a = 1, edge = 0; a <= Dim; ++a) {
      for (int b = 0; b < a; ++b, ++edge) {
        const Point<Dim> side = difference(cell.points[a], cell.points[b]);
        for (int i = 0; i < Dim; ++i) {
          for (int j = 0; j <= i; ++j)
            entries[symmetric_entry(i, j)] += sign * weights[edge] * side[i] * side[j];
        }
      }
    }
    return entries;
  }

  static int symmetric_entry(int i, int j) {
    return std::max(i, j) * (std::max(i, j) + 1) / 2 + std::min(i, j);
  }

 private:
  /// With a measure of 1, so that integrals are means.
  static Element<Dim> element_of(const Entity& entity) {
    Element<Dim> element{.corners = 0, .measure = 1};
    for (int k = 0; k <= Dim; ++k) {
      if (entity.centre[k] > 0) element.points[element.corners++] = narrowed<Dim>(entity.points[k]);
    }
    return element;
  }

  [[nodiscard]] detail::Quadrature<Dim> rule(const Entity& entity) const {
    detail::Quadrature<Dim> adaptive(Patch<Dim>{&domain_, entity.level});
    for (const Function<Dim>& part : parts_) adaptive.resolve(part);
    return adaptive;
  }

  const Domain<Dim>& domain_;
  Function<Dim> function_;
  std::vector<Function<Dim>> parts_;
};

}  // namespace mlsgd::detail::forms
