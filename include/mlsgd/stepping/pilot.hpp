#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/stepping/equation.hpp>

namespace mlsgd::detail::stepping {

/// Halves the steps of an equation that may carry waves or fronts, for which no pattern of steps is
/// known to serve, until that hardly changes one sample on level 0.
class Pilot {
 public:
  /// It refers to the equation.
  Pilot(const SteppedEquation& equation, Vector input)
      : equation_(equation), outline_(equation.outline(0)), input_(std::move(input)) {}

  /// See TimeGrid.
  [[nodiscard]] Index parts_for(TimeGrid grid) const {
    constexpr Index most_parts = 64, last_try = 4;
    constexpr double tolerance = 0.01;
    std::vector<Vector> before;
    double control = 0;
    for (grid.parts = 1; grid.parts <= most_parts; grid.parts *= 2) {
      std::vector<Vector> found = figures(grid, control);
      // Where the data do nothing, the control must.
      if (!found.empty() && dense::largest_magnitude(found[0]) == 0 && control == 0)
        found = figures(grid, control = 1);
      if (found.empty() && grid.parts >= last_try) return 1;
      bool agree = !found.empty() && !before.empty();
      for (std::size_t k = 0; agree && k < found.size(); ++k) {
        const Vector change = dense::plus(found[k], -1, before[k]);
        agree =
            dense::dot(change, change) <= tolerance * tolerance * dense::dot(found[k], found[k]);
      }
      if (agree) return grid.parts / 2;
      before = std::move(found);
    }
    return most_parts;
  }

 private:
  /// Each component's states less their mean, and the loss. None if the sample fails.
  [[nodiscard]] std::vector<Vector> figures(const TimeGrid& grid, double control) const {
    const auto sample = equation_.in_double({}, grid, Resort::last, {});
    const Vector z = dense::filled(grid.time.count() * outline_.controls, control);
    const Index count = std::ssize(grid.time.shown(outline_.nodes)) * outline_.nodes;
    Vector states(count * outline_.shown_components), loss(1);
    sample->take_input(input_.data(), 0);
    if ((sample->solve(z.data(), loss.data()) | sample->states(states)).any()) return {};
    std::vector<Vector> all(outline_.shown_components, Vector(count));
    for (int c = 0; c < outline_.shown_components; ++c) {
      double mean = 0;
      for (Index i = 0; i < count; ++i)
        mean += all[c][i] = states[i * outline_.shown_components + c];
      mean /= static_cast<double>(count);
      // What is even in space counts by its size.
      constexpr double kept = 0.01;
      for (Index i = 0; i < count; ++i) all[c][i] -= (1 - kept) * mean;
    }
    all.push_back(loss);
    return all;
  }

  const SteppedEquation& equation_;
  Outline outline_;
  Vector input_;
};

}  // namespace mlsgd::detail::stepping
