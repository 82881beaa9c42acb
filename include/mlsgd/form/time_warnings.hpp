#pragma once

#include <mlsgd/form/solver.hpp>
#include <mlsgd/stepping/probe.hpp>

namespace mlsgd::detail::forms {

/// An integrand as a function of time and place. Its other leaves have arbitrary values.
class IntegrandInTime {
 public:
  IntegrandInTime(const Graph& graph, Ref integrand) : values_(integrand + 1) {
    for (const Ref ref : graph.reached_from({integrand})) {
      const Node node = graph[ref];
      const double arbitrary = 0.25 + std::fmod(std::numbers::phi * ref, 1) / 2;
      values_[ref] = node.op == Op::leaf ? arbitrary : node.value;
      nodes_.emplace_back(ref, node);
    }
  }

  [[nodiscard]] bool changes() const {
    return std::any_of(nodes_.begin(), nodes_.end(),
                       [](const auto& each) { return is_time(each.second); });
  }

  double operator()(const Point<3>& x, double time) {
    for (const auto& [ref, node] : nodes_) {
      const auto argument = [&, &all = node.arguments](int k) {
        return &values_[std::max(all[k], 0)];
      };
      if (node.op >= Op::add) {
        compute<1>(node.op, &values_[ref], argument(0), argument(1), argument(2));
      } else if (node.op > Op::leaf) {
        values_[ref] = *argument(0);
      } else if (is_time(node)) {
        values_[ref] = time;
      } else if (node.op == Op::leaf && node.leaf.source == Source::coordinate) {
        values_[ref] = x[node.leaf.index];
      }
    }
    return values_.back();
  }

 private:
  static bool is_time(const Node& node) {
    return node.op == Op::leaf && node.leaf.source == Source::clock &&
           node.leaf.index == clock::time;
  }

  std::vector<std::pair<Ref, Node>> nodes_;
  std::vector<double> values_;
};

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
      if (IntegrandInTime data(statement.graph, integrand); data.changes())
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
