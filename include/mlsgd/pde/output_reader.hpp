#pragma once

#include <mlsgd/core/lanes.hpp>
#include <mlsgd/pde/equation/output_table.hpp>

namespace mlsgd::detail {

/// Applies an OutputTable to whole samples. Values and weights have the lanes interleaved.
class OutputReader {
 public:
  /// It refers to the table and, until the next sample, to the field `y + y_offset`.
  void take_field(const OutputTable& table, const Lanes& y, double y_offset) {
    table_ = &table;
    y_ = &y;
    y_offset_ = y_offset;
    extreme_nodes_.resize(table.size() * y.lanes());
  }

  [[nodiscard]] bool has_changes() const {
    return std::any_of(table_->begin(), table_->end(),
                       [](const OutputEntry& e) { return e.change; });
  }

  /// `response` is the part of the state that the control causes. Only changes need it.
  void read(const ScaledLanes& state, const ScaledLanes& response, const Vector& z,
            std::span<double> values) {
    for_each([&](const OutputEntry& entry, int lane, std::size_t at) {
      if (entry.extreme == 0) {
        values[at] = entry.change ? sum(entry, response, z, lane)
                                  : entry.constant + sum(entry, state, z, lane);
        return;
      }
      const auto idle = [&](Index node) { return state(node, lane) - response(node, lane); };
      extreme_nodes_[at] = extreme(entry, [&](Index node) { return state.values(node, lane); });
      values[at] = state(extreme_nodes_[at], lane) +
                   (entry.change ? -idle(extreme(entry, idle)) : entry.constant);
    });
  }

  /// After `read`, for the response to a direction of the control.
  void read_slopes(const ScaledLanes& response, const Vector& direction,
                   std::span<double> values) const {
    for_each([&](const OutputEntry& entry, int lane, std::size_t at) {
      values[at] = entry.extreme == 0 ? sum(entry, response, direction, lane)
                                      : response(extreme_nodes_[at], lane);
    });
  }

  /// Calls `add(node, lane, term)` for the derivative of weights · outputs by the state.
  void by_state(std::span<const double> weights, Callback<Index, int, double> add) const {
    for_each([&](const OutputEntry& entry, int lane, std::size_t at) {
      if (weights[at] == 0) return;
      if (entry.extreme != 0) return add(extreme_nodes_[at], lane, weights[at]);
      for (const NodalTerm& term : entry.nodes) add(term.node, lane, weights[at] * term.weight);
      for (const OutputEntry::CellTerm& cell : entry.cells) {
        const double weight = weights[at] * factor(cell.factor, lane);
        for (const NodalTerm& term : cell.terms) add(term.node, lane, weight * term.weight);
      }
    });
  }

  /// The same for the gradient that does not pass through the state.
  void by_control(std::span<const double> weights, Callback<Index, int, double> add) const {
    for_each([&](const OutputEntry& entry, int lane, std::size_t at) {
      for (const OutputEntry::ControlTerm& term : entry.controls)
        add(term.entry, lane, weights[at] * term.weight * factor(term.factor, lane) / term.metric);
    });
  }

 private:
  template <std::invocable<const OutputEntry&, int, std::size_t> Visit>
  void for_each(const Visit& visit) const {
    std::size_t at = 0;
    for (const OutputEntry& entry : *table_) {
      for (int lane = 0; lane < y_->lanes(); ++lane) visit(entry, lane, at++);
    }
  }

  [[nodiscard]] double factor(const OutputEntry::Factor& shares, int lane) const {
    double exponent = 0;
    for (const NodalTerm& share : shares)
      exponent += share.weight * ((*y_)(share.node, lane) + y_offset_);
    return std::exp(exponent);
  }

  [[nodiscard]] double sum(const OutputEntry& entry, const ScaledLanes& u, const Vector& z,
                           int lane) const {
    const auto over = [&](std::span<const NodalTerm> terms) {
      double part = 0;
      for (const NodalTerm& term : terms) part += term.weight * u.values(term.node, lane);
      return part * u.unit[lane];
    };
    double total = over(entry.nodes);
    for (const OutputEntry::CellTerm& cell : entry.cells)
      total += factor(cell.factor, lane) * over(cell.terms);
    for (const OutputEntry::ControlTerm& term : entry.controls)
      total += term.weight * factor(term.factor, lane) * z[term.entry];
    return total;
  }

  template <std::invocable<Index> Value>
  static Index extreme(const OutputEntry& entry, const Value& value) {
    return std::max_element(entry.nodes.begin(), entry.nodes.end(),
                            [&](NodalTerm a, NodalTerm b) {
                              return entry.extreme * value(a.node) < entry.extreme * value(b.node);
                            })
        ->node;
  }

  const OutputTable* table_ = nullptr;
  const Lanes* y_ = nullptr;
  double y_offset_ = 0;
  std::vector<Index> extreme_nodes_;
};

/// Adds terms of any size to lanes whose entries are `part` of a whole vector. `terms(add)` must
/// call `add(entry, lane, term)` alike each time. A lane whose unit is 0 must hold zeros.
inline void add_terms(Callback<Callback<Index, int, double>> terms, Range part, ScaledLanes& sum) {
  const int lanes = sum.values.lanes();
  std::array<double, max_lanes> largest{};
  terms([&](Index, int lane, double term) {
    largest[lane] = std::max(largest[lane], std::abs(term));
  });
  for (int lane = 0; lane < lanes; ++lane) {
    if (largest[lane] <= sum.unit[lane]) continue;
    const double before = std::exchange(sum.unit[lane], largest[lane]);
    for (Index i = 0; before > 0 && i < part.size(); ++i)
      sum.values(i, lane) *= static_cast<float>(before / largest[lane]);
  }
  terms([&](Index entry, int lane, double term) {
    if (term != 0 && part.contains(entry))
      sum.values(entry - part.begin, lane) += static_cast<float>(term / sum.unit[lane]);
  });
}

}  // namespace mlsgd::detail
