#pragma once

#include <mlsgd/fem/domain.hpp>
#include <mlsgd/pde/varying_options.hpp>
#include <mlsgd/stepping/probe.hpp>

namespace mlsgd::detail::diffusion {

/// Adds a warning for each of the equation's data that the level's time steps cannot follow.
template <int Dim>
requires Dimension<Dim>
void add_time_warnings(DiffusionOptions<Dim> equation, const Domain<Dim>& domain,
                       const Timeline& time, std::span<const double> parameters, int level,
                       std::vector<std::string>& warnings) {
  if (time.is_steady()) return;
  std::vector<Point<Dim>> places;
  for (const Index cell : stepping::probed_places(domain.cells(level)))
    places.push_back(domain.cell(level, cell).centroid());

  for_each_function(equation, [&](const Function<Dim>& data) {
    if (!data.traits().variation) return;
    double missed = 0;
    for (const VaryingTerm<Dim>& term : data.traits().variation->terms) {
      if (!overlap(term.varies, Varies::in_time)) continue;
      const auto signal = [&](double t, std::span<double> values) {
        std::fill(values.begin(), values.end(), term.factor ? term.factor({parameters, t}) : 1);
        if (!term.whole) return;
        const Function<Dim> shape = term.whole({parameters, t});
        for (std::size_t k = 0; k < values.size(); ++k) values[k] *= shape(places[k]);
      };
      missed = std::max(
          missed, stepping::missed_share(time, level, term.whole ? std::ssize(places) : 1, signal));
    }
    stepping::warn_of_missed(missed, data.traits().name, level, warnings);
  });
}

}  // namespace mlsgd::detail::diffusion
