// A form's model of its Hessian.

#include <mlsgd/controls/components.hpp>

#include "solved.hpp"

namespace preconditioner_test {
namespace {

using ml::Index;
using ml::Vector;

const ml::Box<2> mesh({.cells = {6, 6}});
constexpr int level = 1;
constexpr double damping = 1e-3;

/// Of the preconditioned Hessian, which is taken column by column.
template <class Form, class Controls>
double condition_number(const Form& form, const Controls& controls) {
  const Index size = controls.size(level);
  auto solver = form.make({level});
  Eigen::MatrixXd hessian(size, size), inverse(size, size);
  for (Index k = 0; k < size; ++k) {
    solver.solve(Vector(), Vector::Unit(size, k));
    solver.gradient(hessian.col(k));
    form.precondition(level, {}, damping, Vector::Unit(size, k), inverse.col(k));
  }
  const auto times = [&](const Eigen::MatrixXd& matrix, const Vector& v) {
    Vector product = Vector::Zero(size);
    for (Index k = 0; k < size; ++k) ml::detail::dense::add(product, v[k], Vector(matrix.col(k)));
    return product;
  };
  const auto largest = [&](const auto& map) {
    std::mt19937 random(1);
    Vector v = random_vector(random, size);
    for (int step = 0; step < 60; ++step) v = map(Vector(v.normalized()));
    return v.norm();
  };
  const double norm = largest([&](const Vector& v) { return times(hessian, v); });
  const auto product = [&](const Vector& v) {
    return times(inverse, damping * v + times(hessian, v) / norm);
  };
  const double high = largest(product);
  return high / (high - largest([&](const Vector& v) { return Vector(high * v - product(v)); }));
}

}  // namespace

TEST_CASE("a form whose control is a source is preconditioned by its own operator") {
  const ml::Distributed source(mesh);
  // Negated, in other units, and not symmetric.
  const auto wind = weak_form(source,
                              [](auto, auto u, auto v, auto z) {
                                return 1e4 * ((z - 10 * grad(u)[0]) * v - dot(grad(u), grad(v)));
                              })
                        .fix("left")
                        .fix("top");
  const auto misfit = [](auto, auto u) { return u * u; };
  CHECK(condition_number(wind.loss(misfit), source) < 20);
  // That model does not suit a loss on the gradient.
  CHECK(condition_number(wind.loss([](auto, auto u) { return dot(grad(u), grad(u)); }), source) >
        50);

  const auto force = ml::components<2>(ml::Distributed(ml::Box<2>({.cells = {4, 4}})));
  const auto plate =
      ml::weak_form<2>(force, [](auto, auto u, auto v,
                                 auto z) { return inner(sym(grad(u)), sym(grad(v))) - dot(z, v); })
          .fix("left")
          .loss([](auto, auto u) { return dot(u, u); });
  CHECK(condition_number(plate, force) < 20);
}

}  // namespace preconditioner_test
