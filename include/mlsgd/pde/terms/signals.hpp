#pragma once

#include <mlsgd/fem/domain.hpp>
#include <mlsgd/stepping/time_grid.hpp>

// What varying data do in time.

namespace mlsgd::detail::diffusion {

template <int Dim>
std::vector<Point<Dim>> probed_points(const Domain<Dim>& domain) {
  std::vector<Point<Dim>> places;
  for (const Index cell : stepping::probed_places(domain.cells(0)))
    places.push_back(domain.cell(0, cell).centroid());
  return places;
}

template <int Dim>
void add_signals(const Function<Dim>& data, const std::vector<double>& parameters,
                 const std::type_identity_t<std::vector<Point<Dim>>>& places,
                 std::vector<Signal>& all) {
  if (!data.traits().variation) return;
  const std::size_t before = all.size();
  std::vector<Point<3>> wide(places.size());
  std::transform(places.begin(), places.end(), wide.begin(), widened<Dim>);
  for (const VaryingTerm<Dim>& term : data.traits().variation->terms) {
    if (!overlap(term.varies, Varies::in_time)) continue;
    if (term.signals) {
      for (Signal& signal : term.signals(parameters, wide)) all.push_back(std::move(signal));
      continue;
    }
    for (const Point<Dim>& x : std::span(places).first(term.whole ? places.size() : 1)) {
      all.push_back({[=](double time) {
        const Moment at{parameters, time};
        return (term.factor ? term.factor(at) : 1) * (term.whole ? term.whole(at)(x) : 1);
      }});
    }
  }
  for (Signal& signal : std::span(all).subspan(before)) signal.name = data.traits().name;
}

/// Of data without parameters, between two times. Their detail is looked for at the `places`.
template <int Dim>
Function<Dim> mean_in_time(const Function<Dim>& data, double from, double to,
                           const std::type_identity_t<std::vector<Point<Dim>>>& places) {
  if (!data.traits().variation) return data;
  std::vector<Signal> signals;
  add_signals(data, {}, places, signals);
  // The Gauss rule of three points.
  std::vector<std::array<double, 2>> rule;
  for (const stepping::Interval& step :
       stepping::StepChooser(std::move(signals), std::array{from, to}).steps) {
    for (const int side : {-1, 0, 1})
      rule.push_back({step.start + step.length * (1 + side * std::sqrt(0.6)) / 2,
                      step.length / (to - from) * (side == 0 ? 8 : 5) / 18});
  }
  std::vector<VaryingTerm<Dim>> terms;
  const auto add = [&](double factor, const Function<Dim>& shape) {
    terms.push_back({[factor](const Moment&) { return factor; }, shape});
  };
  for (const VaryingTerm<Dim>& term : data.traits().variation->terms) {
    const auto factor = [&](double time) { return term.factor ? term.factor({{}, time}) : 1; };
    // From its first value, so that a constant stays exact.
    const double first = factor(rule[0][0]), base = std::isfinite(first) ? first : 0;
    double rest = 0;
    for (const auto& [time, weight] : rule) {
      rest += weight * (factor(time) - base);
      if (term.whole) add(weight * factor(time), term.whole({{}, time}));
    }
    if (!term.whole) add(base + rest, term.shape);
  }
  FunctionTraits<Dim> traits = data.traits();
  traits.variation = std::make_shared<const Variation<Dim>>(Variation<Dim>{std::move(terms)});
  return frozen(data.with(std::move(traits)), {});
}

}  // namespace mlsgd::detail::diffusion
