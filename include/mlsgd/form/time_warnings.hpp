#pragma once

#include <mlsgd/expression/tape.hpp>
#include <mlsgd/form/solver.hpp>
#include <mlsgd/stepping/probe.hpp>

namespace mlsgd::detail::forms {

/// An integrand as a function of place and time. Its other leaves have arbitrary values.
inline double probed_value(const Tape& integrand, const Point<3>& x, double time) {
  return integrand.value([&, count = 0](const Leaf& leaf) mutable {
    if (leaf.source == Source::coordinate) return x[leaf.index];
    return leaf.is_time() ? time : 0.25 + std::fmod(std::numbers::phi * ++count, 1) / 2;
  });
}

inline std::vector<Point<3>> probed_centres(const Entities& entities) {
  std::vector<Point<3>> centres;
  for (const Index number : stepping::probed_places(entities.count)) {
    const Entity entity = entities.at(number);
    Point<3>& centre = centres.emplace_back();
    for (std::size_t corner = 0; corner < entity.points.size(); ++corner) {
      for (int axis = 0; axis < 3; ++axis)
        centre[axis] += entity.centre[corner] * entity.points[corner][axis];
    }
  }
  return centres;
}

MLSGD_ENTRY std::vector<std::string> time_warnings(const Definition& definition, int level) {
  const Statement& statement = definition.statement;
  const Geometry& geometry = *definition.geometry;
  std::vector<std::string> warnings;
  if (statement.time.is_steady()) return warnings;
  const auto missed_at = [&](const std::vector<Point<3>>& places, auto& data) {
    const auto signal = [&](double time, std::span<double> values) {
      for (std::size_t k = 0; k < places.size(); ++k) values[k] = data(places[k], time);
    };
    return places.empty()
               ? 0
               : stepping::missed_share(statement.time, level, std::ssize(places), signal);
  };
  const auto probe = [&](const std::vector<Integral>& integrals, std::string_view name) {
    double missed = 0;
    for (const auto& [place, integrand] : integrals) {
      const Tape tape(statement.graph, integrand);
      if (std::none_of(tape.leaves().begin(), tape.leaves().end(), std::mem_fn(&Leaf::is_time)))
        continue;
      const auto data = [&](const Point<3>& x, double time) { return probed_value(tape, x, time); };
      missed = std::max(missed, missed_at(probed_centres(geometry.entities(level, place)), data));
    }
    stepping::warn_of_missed(missed, name, level, warnings);
  };
  probe(statement.equation, "The weak form");
  probe(statement.functionals[0].integrals, "The loss");

  for (const Prescribed& fixed : statement.fixed) {
    if (!fixed.in_time) continue;
    const std::vector<Index> nodes = geometry.nodes_on(level, fixed.part);
    std::vector<Point<3>> places;
    for (const Index k : stepping::probed_places(std::ssize(nodes)))
      places.push_back(geometry.point(level, nodes[k]));
    stepping::warn_of_missed(
        missed_at(places, fixed.in_time),
        fmt::format("The value on {}", fixed.part.empty() ? "the boundary" : fixed.part), level,
        warnings);
  }
  return warnings;
}

}  // namespace mlsgd::detail::forms
