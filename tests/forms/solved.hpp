#pragma once

#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/controls/euclidean.hpp>
#include <mlsgd/form/weak_form.hpp>

#include "meshes/shapes.hpp"
#include "support/catch.hpp"

namespace ml = mlsgd;

/// A solver in lanes beside one in double.
struct Both {
  ml::SteppedSolver lanes, precise;
  std::array<double, ml::detail::max_lanes> losses{};
  double loss = 0;

  template <class Form>
  Both(const Form& form, int level)
      : lanes(form.make({level, ml::detail::simd::width})),
        precise(form.with_options({.tolerance = 1e-12}).make({level})) {}

  /// With the same input in all lanes.
  Both& solve(const ml::Vector& y, const ml::Vector& z) {
    ml::Lanes input(y.size(), ml::detail::simd::width);
    for (ml::Index k = 0; k < y.size() * ml::detail::simd::width; ++k)
      input.data()[k] = static_cast<float>(y[k / ml::detail::simd::width]);
    lanes.solve_lanes(input, z, losses);
    loss = precise.solve(y, z);
    return *this;
  }
};

/// The loss without an input, at a control of zeros. Lanes must agree to a share of `scale`.
template <class Form>
double loss_of(const Form& form, int level, double scale = 1e-3) {
  Both both(form, level);
  both.solve({}, ml::Vector::Zero(form.nodes(level)));
  CHECK(both.losses[1] == Approx(both.loss).epsilon(0.02).margin(1e-3 * scale));
  return both.loss;
}

/// Of the L² error, where the loss is its square.
template <class Form>
double order_of(const Form& form, int level) {
  return std::log2(loss_of(form, level - 1) / loss_of(form, level)) / 2;
}

inline ml::Vector random_vector(std::mt19937& random, ml::Index size, double reach = 1) {
  ml::Vector values(size);
  for (double& value : values) value = static_cast<float>(reach * shapes::signed_unit(random));
  return values;
}
