// Must not compile. Each mistake gives one error, with the words after "Expected".

#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/form/weak_form.hpp>

double target(mlsgd::Point<2> x) { return x[0]; }

void mistakes() {
  const mlsgd::Distributed z(mlsgd::Box<2>{});
  // Expected: returns one number that is linear in the test function
  weak_form(z, [](auto, auto u, auto v, auto) { return u * grad(v); });
  // Expected: a function that has no derivative here
  weak_form(z, [](auto, auto u, auto v, auto) { return std::floor(u) * v; });
  // Expected: cannot branch on its values
  weak_form(z, [](auto, auto u, auto v, auto) { return u > 0 ? v : 2 * v; });
  // Expected: each term of a form's sum needs the test function
  weak_form(z, [](auto, auto u, auto v, auto f) { return u * v - f; });
  // Expected: must be linear in the test function
  weak_form(z, [](auto, auto, auto v, auto) { return v * v; });
  // Expected: with dot, inner or outer
  weak_form(z, [](auto, auto u, auto v, auto) { return grad(u) * grad(v); });
  // Expected: of different shapes
  weak_form(z, [](auto, auto u, auto v, auto) { return dot(u, grad(v)); });
  // Expected: enters a form as at
  weak_form(z, [](auto at, auto u, auto v, auto) { return (u - target(at.x)) * v; });
  // Expected: a term of an equation takes
  weak_form(z, [](auto u, auto v) { return u * v; });
  const auto form = weak_form(z, [](auto, auto u, auto v, auto f) { return (u - f) * v; });
  // Expected: a loss or an output returns one number
  const auto with_loss = form.loss([](auto, auto u) { return grad(u); });
}
