#pragma once

#include <mlsgd/pde/varying/terms.hpp>
#include <mlsgd/stepping/stages.hpp>

namespace mlsgd::detail::varied {

using stepping::Driven;
using stepping::Instant;

/// The outputs of some samples at a period's end. Each is a constant, plus terms that are linear in
/// the state, its history and the control.
template <Number V>
class SampleOutputs {
  static constexpr int lanes = blocks::lanes_of<V>;
  using Flow = LevelTables::Flow;

 public:
  /// It refers to the terms.
  SampleOutputs(const SampleTerms<V>& terms, Index periods)
      : terms_(terms),
        tables_(terms.tables),
        entries_(std::ssize(tables_.outputs)),
        at_wells_(tables_.log_factors_at_wells),
        open_(entries_),
        extremes_(periods * entries_ * lanes) {
    for (Index e = 0; e < entries_; ++e) {
      if (const auto& flow = tables_.flows[e])
        open_[e] =
            std::make_unique<Open>(Open{Evaluated<V>(flow->load), Evaluated<V>(flow->shift)});
    }
  }

  /// A null control stands for 0.
  void read(const Instant& at, const V* history, const V* u, const double* z, double* values) {
    update();
    for (Index k = 0; k < entries_ * lanes; ++k) {
      const Index e = k / lanes;
      const auto lane = static_cast<int>(k % lanes);
      const auto state = [&](Index node) { return blocks::lane_of(u[node], lane); };
      double sum = at.driven == Driven::by_control ? 0 : constant(e, lane);
      const OutputEntry& entry = tables_.outputs[e];
      if (entry.extreme != 0 && at.driven != Driven::by_control) {
        const auto is_less = [&](NodalTerm a, NodalTerm b) {
          return entry.extreme * state(a.node) < entry.extreme * state(b.node);
        };
        const Index node = std::max_element(entry.nodes.begin(), entry.nodes.end(), is_less)->node;
        if (at.driven == Driven::by_all) extremes_[at.period * entries_ * lanes + k] = node;
        values[k] = sum + state(node);
        continue;
      }
      for_each_term(
          at, e, lane, [&](Index node, double weight) { sum += weight * state(node); },
          [&](Index node, double weight) { sum += weight * blocks::lane_of(history[node], lane); },
          [&](Index control, double weight) { sum += z != nullptr ? weight * z[control] : 0; });
      values[k] = sum;
    }
  }

  /// Adds the derivatives of weights · outputs.
  void pull(const Instant& at, std::span<const double> weights, V* by_state, V* by_history,
            V* by_control) {
    update();
    for (Index k = 0; k < std::ssize(weights); ++k) {
      const auto lane = static_cast<int>(k % lanes);
      const auto into = [&](V* sums) {
        return [sums, lane, factor = weights[k]](Index i, double weight) {
          blocks::set_lane(sums[i], lane, blocks::lane_of(sums[i], lane) + factor * weight);
        };
      };
      if (weights[k] != 0)
        for_each_term(at, k / lanes, lane, into(by_state), into(by_history), into(by_control));
    }
  }

 private:
  using Add = Callback<Index, double>;
  struct Open {
    Evaluated<V> load, shift;
  };

  void update() {
    const Varies changed = stamp_.renew(terms_);
    at_wells_.update(terms_.moments, changed);
    for (const std::unique_ptr<Open>& open : open_) {
      if (open)
        open->load.update(terms_.moments, changed), open->shift.update(terms_.moments, changed);
    }
  }

  [[nodiscard]] double constant(Index e, int lane) const {
    const std::optional<Flow>& flow = tables_.flows[e];
    if (!flow) return tables_.outputs[e].constant;
    double sum = 0;
    for (const auto& [node, share] : flow->shares) sum += share * terms_.load(node, lane);
    for (Index k = 0; k < std::ssize(flow->open); ++k) sum -= open_[e]->load(k, lane);
    return sum;
  }

  template <std::invocable<Index, double> ByState>
  void for_each_term(const Instant& at, Index e, int lane, const ByState& by_state, Add by_history,
                     Add by_control) const {
    const OutputEntry& entry = tables_.outputs[e];
    const std::optional<Flow>& flow = tables_.flows[e];
    for (const OutputEntry::ControlTerm& term : entry.controls) {
      double exponent = flow ? 0 : -at_wells_(term.entry, lane);
      for (const auto& [input, share] : term.factor)
        exponent += share * blocks::lane_of(terms_.input[input], lane);
      by_control(term.entry, term.weight * std::exp(exponent));
    }
    if (entry.extreme != 0)
      return by_state(extremes_[(at.period * entries_ + e) * lanes + lane], 1);
    if (!flow) {
      for (const auto& [node, weight] : entry.nodes) by_state(node, weight);
      return;
    }
    for (const auto& [node, share] : flow->shares) {
      const double stored = share * at.inverse_step * terms_.storage(node, lane);
      by_state(node, -share * terms_.shift(node, lane) - stored);
      if (stored != 0) by_history(node, stored);
    }
    for (const auto& [edge, high, low, rise] : flow->edges) {
      const double weight = rise * blocks::lane_of(terms_.stiffness.below[edge].at[0], lane);
      by_state(high, weight), by_state(low, -weight);
    }
    for (Index k = 0; k < std::ssize(flow->open); ++k)
      by_state(flow->open[k], open_[e]->shift(k, lane));
  }

  const SampleTerms<V>& terms_;
  const LevelTables& tables_;
  Index entries_;
  Evaluated<V> at_wells_;
  std::vector<std::unique_ptr<Open>> open_;
  std::vector<Index> extremes_;  ///< By period, entry and lane.
  typename SampleTerms<V>::Stamp stamp_;
};

}  // namespace mlsgd::detail::varied
