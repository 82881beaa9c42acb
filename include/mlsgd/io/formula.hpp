#pragma once

#include <mlsgd/expression/separation.hpp>
#include <mlsgd/expression/signals.hpp>
#include <mlsgd/io/formula_text.hpp>

namespace mlsgd {
namespace detail::forms {

template <int Dim>
std::vector<VaryingTerm<Dim>> terms_of(Graph& graph, Ref expression) {
  // More products than a text has room for come from multiplying out.
  constexpr std::size_t most_products = max_formula_length / 4, most_others = 64;
  Terms parts = Separation(graph)(expression);
  if (parts.empty() || parts.size() > most_products) parts = {{expression, Graph::one}};
  std::vector<VaryingTerm<Dim>> terms;
  std::vector<Ref> others;
  const auto kept = std::make_shared<Graph>();
  const auto signals = [&](Ref part) {
    return [kept, part](std::span<const double> parameters, const Probes& probes) {
      return signals_of(*kept, part, parameters, probes);
    };
  };
  for (const auto& [own, shared] : parts) {
    if (graph[own].on.place) {
      if (others.size() < most_others) others.push_back(Graph::zero);
      others.back() = graph.add(others.back(), graph.times(own, shared));
      continue;
    }
    const auto tape = std::make_shared<const Tape>(graph, own);
    const auto factor = [tape](const Moment& moment) {
      return tape->value([&](const Leaf& leaf) { return value_at(moment, leaf); });
    };
    terms.push_back(
        {factor, shape_of<Dim>(compiled(graph, shared)), varies(*tape), nullptr, signals(own)});
  }
  for (const Ref other : others) {
    const auto whole = compiled(graph, other);
    terms.push_back(
        {.varies = varies(whole->tape),
         .whole = [whole](const Moment& moment) { return shape_of<Dim>(whole, moment); },
         .signals = signals(other)});
  }
  *kept = graph;
  return terms;
}

}  // namespace detail::forms

/// A function of position from text such as "x < 0.5 ? sin(2*pi*y) : 0". Letter case does not
/// matter, and a power is ^ or **. Text that does not parse throws InvalidInput here, not later.
/// `axes` names the coordinates. One that uses any of the `names` is `varying`, and `name` is what
/// messages then call it.
template <int Dim>
requires Dimension<Dim> Function<Dim> formula(std::string_view text, std::string_view axes = "xyz",
                                              const FormulaNames& names = {},
                                              const std::string& name = "") {
  using namespace detail::forms;
  detail::validate(names);
  Graph graph(Graph::Folding::keeps_nan);
  Ref expression = Graph::zero;
  try {
    expression = detail::parse(graph, text, axes.substr(0, Dim), names);
  } catch (const InvalidInput& error) {
    fail("the formula \"{}\" does not parse: {}", detail::excerpt(text), error.what());
  }
  const Function<Dim> function =
      graph[expression].on.sample
          ? varying(terms_of<Dim>(graph, expression),
                    name.empty() ? fmt::format("the formula \"{}\"", detail::excerpt(text)) : name)
          : shape_of<Dim>(compiled(graph, expression));
  FunctionTraits<Dim> traits = function.traits();
  traits.axes = axes;
  return function.with(std::move(traits));
}

}  // namespace mlsgd
