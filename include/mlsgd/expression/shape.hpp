#pragma once

#include <mlsgd/expression/bounds.hpp>
#include <mlsgd/mesh/variation.hpp>

// Expressions of coordinates, parameters and the time as a Function.
namespace mlsgd::detail::forms {

inline Varies varies(const Tape& tape) {
  Varies all = Varies::never;
  for (const Leaf& leaf : tape.leaves()) {
    if (leaf.source != Source::coordinate)
      all = all | (leaf.is_time() ? Varies::in_time : Varies::with_parameters);
  }
  return all;
}

inline double value_at(const Moment& moment, const Leaf& leaf) {
  if (leaf.is_time()) return moment.time;
  require(leaf.index < std::ssize(moment.parameters),
          "a formula reads parameter {}, but was given {}", leaf.index + 1,
          moment.parameters.size());
  return moment.parameters[leaf.index];
}

/// An expression at one moment, as a function of position that tells where its detail is.
template <int Dim>
Function<Dim> shape_of(const std::shared_ptr<const Bounds>& expression, const Moment& moment = {}) {
  const auto known =
      [time = moment.time,
       kept = std::vector(moment.parameters.begin(), moment.parameters.end())](const Leaf& leaf) {
        return value_at({kept, time}, leaf);
      };
  const auto value = [=](const Point<Dim>& x) {
    return expression->tape.value([&](const Leaf& leaf) {
      return leaf.source == Source::coordinate ? x[leaf.index] : known(leaf);
    });
  };
  if (expression->tape.leaves().empty()) return value({});
  return Function<Dim>(value).with(
      {.smooth_in = [=](const Extent<Dim>& box) { return !expression->over(box, known).rough; },
       .features_in = [=](const Extent<Dim>& box) { return expression->over(box, known).features; },
       .is_fleeting = varies(expression->tape) != Varies::never,
       .vanishes_in =
           [=](const Extent<Dim>& box) { return expression->over(box, known).is_zero(); }});
}

inline std::shared_ptr<const Bounds> compiled(const Graph& graph, Ref expression) {
  return std::make_shared<const Bounds>(Tape(graph, expression));
}

}  // namespace mlsgd::detail::forms
