#pragma once

#include <mlsgd/expression/shape.hpp>
#include <set>

namespace mlsgd::detail::forms {

/// An expression at one place. Its leaves but the time and the parameters have arbitrary values.
inline Signal signal_of(const std::shared_ptr<const Bounds>& expression,
                        std::span<const double> parameters, const Point<3>& x) {
  std::vector<double> values;
  for (const Leaf& leaf : expression->tape.leaves()) {
    const double any = std::fmod(std::numbers::phi * static_cast<double>(values.size() + 1), 1);
    values.push_back(leaf.source == Source::coordinate  ? x[leaf.index]
                     : leaf.source == Source::parameter ? value_at({parameters}, leaf)
                                                        : 0.25 + any / 2);
  }
  const auto fixed = [expression, values](const Leaf& leaf) {
    return values[&leaf - expression->tape.leaves().data()];
  };
  return {[=](double time) {
            return expression->tape.value(
                [&](const Leaf& leaf) { return leaf.is_time() ? time : fixed(leaf); });
          },
          [=](double from, double to) {
            const auto range = [&](const Leaf& leaf) {
              return leaf.is_time() ? Bounded{from, to, false} : Bounded::exactly(fixed(leaf));
            };
            return !expression->over(Extent<3>{x, x}, range).rough;
          }};
}

/// What an expression does in time: at some places, and in its parts that hold for all places.
inline std::vector<Signal> signals_of(const Graph& graph, Ref expression,
                                      std::span<const double> parameters,
                                      std::span<const Point<3>> places) {
  std::set<Ref> timed, everywhere;
  for (const Ref ref : graph.reached_from({expression})) {
    const Node node = graph[ref];
    if (node.op == Op::leaf && node.leaf.is_time()) timed.insert(ref);
    for (const Ref argument : node.arguments) {
      if (!timed.contains(argument)) continue;
      timed.insert(ref);
      if (node.on.place && !graph[argument].on.place) everywhere.insert(argument);
    }
  }
  std::vector<Signal> all;
  if (!timed.contains(expression)) return all;
  if (!graph[expression].on.place) everywhere.insert(expression);
  for (const Ref part : everywhere) all.push_back(signal_of(compiled(graph, part), parameters, {}));
  const auto whole = compiled(graph, expression);
  for (const Point<3>& x : places.first(graph[expression].on.place ? places.size() : 0))
    all.push_back(signal_of(whole, parameters, x));
  return all;
}

}  // namespace mlsgd::detail::forms
