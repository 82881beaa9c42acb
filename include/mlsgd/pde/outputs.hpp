#pragma once

#include <mlsgd/pde/terms/tables.hpp>
#include <mlsgd/stepping/stages.hpp>

namespace mlsgd::detail::diffusion {

using stepping::Driven;
using stepping::Instant;

/// The outputs of some samples at one time. Each is a constant, plus terms that are linear in
/// the state, its history and the control. Vectors are whole, and have the lanes interleaved.
template <std::floating_point Real>
class SampleOutputs {
 public:
  /// Gets a derivative by an entry of a vector: `weight` times a number for each lane.
  using Add = Callback<Index, double, const PerLane&>;

  /// It refers to the moments, and in time to the storage.
  SampleOutputs(std::shared_ptr<const OutputTables> tables, const Moments& moments,
                const Evaluated* storage = nullptr)
      : tables_(std::move(tables)),
        moments_(moments),
        storage_(storage),
        lanes_(moments.lanes()),
        entries_(std::ssize(tables_->entries)),
        mean_changes_(tables_->mean_changes, lanes_) {
    for (const auto& balance : tables_->balances) {
      balances_.emplace_back();
      if (balance)
        balances_.back().reset(new Balance{
            {balance->load, lanes_}, {balance->shift, lanes_}, {balance->storage, lanes_}});
    }
  }

  /// It refers to the input, whose fields lack the offset.
  void take_input(const Real* input, double offset) {
    input_ = input, offset_ = offset, resistances_.clear();
  }

  /// The state is `units` times u. A null control stands for 0. Those of earlier periods lie before
  /// it, and have entries below 0. Values and weights may go on with the candidates.
  void read(const Instant& at, const Real* history, const Real* u, const PerLane& units,
            const double* z, std::span<double> values) {
    update();
    history_.move_to(tables_->starts, at.period, at.time, {0, z != nullptr ? at.period + 1 : 0});
    const bool is_steady = tables_->starts.empty();
    if (is_steady) sum_wells(z);
    const bool shows = std::ssize(values) > entries_ * lanes_;
    double *next = values.data(), *candidate = next + entries_ * lanes_;
    PerLane of_states{}, of_control{};
    const auto reading = [&](const Real* from) {
      return [&, from](Index node, double weight, const PerLane& factors) {
        for_lanes([&](int lane, int lanes) {
          of_states[lane] += weight * factors[lane] * from[node * lanes + lane];
        });
      };
    };
    const auto rates = [&](Index control, double weight, const PerLane& factors) {
      const double own = z != nullptr ? weight * z[control] : 0;
      for_lanes([&](int lane, int) { of_control[lane] += own * factors[lane]; });
    };
    const auto terms_of = [&](const OutputEntry::Spot& spot, const PerLane& weights) {
      if (!is_steady) return for_each_term(spot, weights, reading(u), rates);
      for (const auto& [node, weight] : spot.nodes) reading(u)(node, weight, weights);
      if (spot.wells.empty()) return;
      for_lanes([&](int lane, int) { of_control[lane] += of_wells_[spot.number][lane]; });
    };
    const auto take_sums = [&] {
      PerLane sums = std::exchange(of_control, {});
      for (int lane = 0; lane < lanes_; ++lane)
        sums[lane] += units[lane] * std::exchange(of_states[lane], 0);
      return sums;
    };
    const auto at_spot = [&](const OutputEntry::Spot& spot) {
      terms_of(spot, ones());
      return take_sums();
    };
    for (Index e = 0; e < entries_; ++e) {
      const OutputEntry& entry = tables_->entries[e];
      PerLane constants{};
      for (int lane = 0; lane < lanes_ && at.driven != Driven::by_control; ++lane)
        constants[lane] = constant(e, lane);
      const auto write = [&](const PerLane& found, double*& to) {
        for (int lane = 0; lane < lanes_; ++lane) *to++ = found[lane] + constants[lane];
      };
      PerLane found{};
      if (entry.extreme != 0 && at.driven != Driven::by_control) {
        found = read_extreme(at, e, u, units, at_spot);
      } else {
        for_each_term(at, e, ones(), reading(u), reading(history), rates, terms_of);
        found = take_sums();
      }
      write(found, next);
      if (shows && entry.candidates == 1) write(found, candidate);
      if (!shows || entry.candidates <= 1) continue;
      for (const NodalTerm& term : entry.nodes) {
        reading(u)(term.node, 1, ones());
        write(take_sums(), candidate);
      }
      for (const OutputEntry::Spot& spot : entry.spots) write(at_spot(spot), candidate);
    }
  }

  /// The derivatives of weights · outputs. That by the control may be `in_metric`, as a gradient
  /// is.
  void pull(const Instant& at, std::span<const double> weights, Add by_state, Add by_history,
            Add by_control, bool in_metric = false) {
    update();
    history_.move_to(tables_->starts, at.period, at.time);
    PerLane own{};
    const auto next_counts = [&] {
      std::copy_n(weights.begin(), lanes_, own.begin());
      weights = weights.subspan(lanes_);
      return own != PerLane{};
    };
    const auto pull_spot = [&](const OutputEntry::Spot& spot, const PerLane& factors) {
      for_each_term(spot, factors, by_state, by_control);
    };
    const auto pull_entry = [&](Index e) {
      if (next_counts())
        for_each_term(at, e, own, by_state, by_history, by_control, pull_spot, in_metric);
    };
    for (Index e = 0; e < entries_; ++e) pull_entry(e);
    for (Index e = 0; !weights.empty(); ++e) {
      const OutputEntry& entry = tables_->entries[e];
      if (entry.candidates == 1) pull_entry(e);
      if (entry.candidates <= 1) continue;
      for (const NodalTerm& term : entry.nodes) {
        if (next_counts()) by_state(term.node, 1, own);
      }
      for (const OutputEntry::Spot& spot : entry.spots) {
        if (next_counts()) pull_spot(spot, own);
      }
    }
  }

  // The rest serves InvariantDiffusion, whose outputs have no extremes.

  [[nodiscard]] Index entries() const { return entries_; }

  /// For the present moments. The next two need it.
  void update() {
    if (mean_changes_.update(moments_) || resistances_.empty()) {
      resistances_.clear();
      for (const WellScale& well : tables_->wells)
        resistances_.push_back(times(well.resistance, ones()));
    }
    log_paces_.resize(resistances_.size());
    for (std::size_t w = 0; !tables_->starts.empty() && w < resistances_.size(); ++w) {
      const WellScale& well = tables_->wells[w];
      PerLane& own = log_paces_[w];
      for (int lane = 0; lane < lanes_ && well.usual_storage > 0; ++lane)
        own[lane] =
            std::log(well.usual_storage / (*storage_)(well.node, lane) / resistances_[w][lane]);
    }
    for (const std::unique_ptr<Balance>& balance : balances_) {
      if (!balance) continue;
      for (Evaluated* table : {&balance->load, &balance->shift, &balance->storage})
        table->update(moments_);
    }
  }

  void for_state_terms(Index e, Add by_state) {
    const auto nothing = [](Index, double, const PerLane&) {};
    for_each_term({}, e, ones(), by_state, nothing, nothing,
                  [&](const OutputEntry::Spot& spot, const PerLane& weights) {
                    for (const auto& [node, weight] : spot.nodes) by_state(node, weight, weights);
                  });
  }

  /// Adds what a well's rates give the entries without passing through the state.
  void add_direct(const Instant& at, Index well, Range acting, const double* z, double* values) {
    history_.move_to(tables_->starts, at.period, at.time, acting);
    const auto add = [&](Index control, double weight, const PerLane& factors) {
      for_lanes([&](int lane, int) { values[lane] += weight * z[control] * factors[lane]; });
    };
    for (const OutputEntry& entry : tables_->entries) {
      for (const OutputEntry::ControlTerm& term : entry.controls) {
        if (term.entry == well) add(well, term.weight, ones());
      }
      for (const OutputEntry::Spot& spot : entry.spots) {
        for (const WellTerm& term : spot.wells) {
          if (term.well == well) for_each_rate(term, ones(), add);
        }
      }
      values += lanes_;
    }
  }

 private:
  struct Balance {
    Evaluated load, shift, storage;
  };

  /// With a constant count, so that the loop becomes a vector.
  template <std::invocable<int, int> Body>
  MLSGD_INLINE void for_lanes(const Body& body) const {
    if (std::same_as<Real, double> || lanes_ == 1) return body(0, 1);
    for (int lane = 0; lane < simd::width; ++lane) body(lane, simd::width);
  }

  [[nodiscard]] Index* extremes(const Instant& at, Index e) {
    extremes_.resize(std::max<Index>(std::ssize(extremes_), (at.reading + 1) * entries_ * lanes_));
    return &extremes_[(at.reading * entries_ + e) * lanes_];
  }

  template <std::invocable<const OutputEntry::Spot&> AtSpot>
  PerLane read_extreme(const Instant& at, Index e, const Real* u, const PerLane& units,
                       const AtSpot& at_spot) {
    const OutputEntry& entry = tables_->entries[e];
    std::array<Index, simd::width> chosen = find_extremes(entry, u);
    PerLane found{};
    for (int lane = 0; lane < lanes_; ++lane)
      found[lane] = entry.nodes.empty() ? -entry.extreme * HUGE_VAL
                                        : units[lane] * u[chosen[lane] * lanes_ + lane];
    for (Index k = 0; k < std::ssize(entry.spots); ++k) {
      const PerLane own = at_spot(entry.spots[k]);
      for (int lane = 0; lane < lanes_; ++lane) {
        if (!(entry.extreme * (own[lane] - found[lane]) <= 0))
          found[lane] = own[lane], chosen[lane] = ~k;
      }
    }
    if (at.driven == Driven::by_all) std::copy_n(chosen.begin(), lanes_, extremes(at, e));
    return found;
  }

  [[nodiscard]] std::array<Index, simd::width> find_extremes(const OutputEntry& entry,
                                                             const Real* u) const {
    const auto sign = static_cast<Real>(entry.extreme);
    std::array<Real, simd::width> best{};
    std::array<Id, simd::width> at{};
    best.fill(-std::numeric_limits<Real>::infinity());
    for (const NodalTerm& term : entry.nodes) {
      for_lanes([&](int lane, int lanes) {
        const Real value = sign * u[term.node * lanes + lane];
        at[lane] = value > best[lane] ? static_cast<Id>(&term - entry.nodes.data()) : at[lane];
        best[lane] = value > best[lane] ? value : best[lane];
      });
    }
    std::array<Index, simd::width> nodes{};
    for (int lane = 0; lane < lanes_ && !entry.nodes.empty(); ++lane)
      nodes[lane] = entry.nodes[at[lane]].node;
    return nodes;
  }

  [[nodiscard]] double constant(Index e, int lane) const {
    double sum = tables_->entries[e].constant;
    for (Index k = 0; balances_[e] && k < tables_->balances[e]->load.size; ++k)
      sum += balances_[e]->load(k, lane);
    return sum;
  }

  [[nodiscard]] PerLane times(const OutputEntry::Factor& factor, PerLane values) const {
    for (int lane = 0; factor.power != 0 && lane < lanes_; ++lane) {
      double sum = offset_ + mean_changes_(factor.site, lane);
      for (const auto& [input, share] : factor.inputs) sum += share * input_[input * lanes_ + lane];
      values[lane] *= std::exp(factor.power * sum);
    }
    return values;
  }

  template <std::invocable<Index, double, const PerLane&> ByState,
            std::invocable<Index, double, const PerLane&> ByControl>
  void for_each_term(const OutputEntry::Spot& spot, const PerLane& weights, const ByState& by_state,
                     const ByControl& by_control) {
    for (const auto& [node, weight] : spot.nodes) by_state(node, weight, weights);
    for (const WellTerm& term : spot.wells) for_each_rate(term, weights, by_control);
  }

  /// What steady rates add at each spot. It goes by wells, since a slope has one that pumps.
  void sum_wells(const double* z) {
    of_wells_.assign(tables_->reaches.empty() ? 0 : tables_->spots_near_wells, PerLane{});
    for (Index well = 0; z != nullptr && well < std::ssize(tables_->reaches); ++well) {
      if (z[well] == 0) continue;
      PerLane drop{};
      for_lanes([&](int lane, int) { drop[lane] = z[well] * resistances_[well][lane]; });
      for (const std::pair<Index, double>& reach : tables_->reaches[well]) {
        PerLane sum = of_wells_[reach.first];
        for_lanes([&](int lane, int) { sum[lane] += reach.second * drop[lane]; });
        of_wells_[reach.first] = sum;
      }
    }
  }

  template <std::invocable<Index, double, const PerLane&> ByControl>
  void for_each_rate(const WellTerm& term, const PerLane& weights, const ByControl& by_control) {
    const auto add = [&](Index back, PerLane shares) {
      for_lanes(
          [&](int lane, int) { shares[lane] *= weights[lane] * resistances_[term.well][lane]; });
      by_control(term.well - back * std::ssize(resistances_), 1, shares);
    };
    history_.for_each_period(term, log_paces_[term.well], lanes_, add);
  }

  template <std::invocable<Index, double, const PerLane&> ByState,
            std::invocable<Index, double, const PerLane&> ByControl,
            std::invocable<const OutputEntry::Spot&, const PerLane&> BySpot>
  void for_each_term(const Instant& at, Index e, const PerLane& weights, const ByState& by_state,
                     Add by_history, const ByControl& by_control, const BySpot& by_spot,
                     bool in_metric = false) {
    const OutputEntry& entry = tables_->entries[e];
    for (const OutputEntry::ControlTerm& term : entry.controls)
      by_control(term.entry, in_metric ? term.weight / term.metric : term.weight, weights);
    for (int lane = 0; entry.extreme != 0 && lane < lanes_; ++lane) {
      PerLane alone{};
      alone[lane] = weights[lane];
      const Index chosen = extremes(at, e)[lane];
      chosen >= 0 ? by_state(chosen, 1, alone) : by_spot(entry.spots[~chosen], alone);
    }
    if (entry.extreme != 0) return;
    for (const auto& [node, weight] : entry.nodes) by_state(node, weight, weights);
    for (const OutputEntry::Spot& spot : entry.spots) by_spot(spot, weights);
    for (const OutputEntry::CellTerm& cell : entry.cells) {
      const PerLane factors = times(cell.factor, weights);
      for (const auto& [node, weight] : cell.terms) by_state(node, weight, factors);
    }
    for (Index k = 0; balances_[e] && k < std::ssize(tables_->balances[e]->nodes); ++k) {
      const Id node = tables_->balances[e]->nodes[k];
      PerLane stored{}, held{};
      for (int lane = 0; lane < lanes_; ++lane) {
        stored[lane] = weights[lane] * at.inverse_step * balances_[e]->storage(k, lane);
        held[lane] = weights[lane] * balances_[e]->shift(k, lane) + stored[lane];
      }
      by_state(node, -1, held);
      if (at.inverse_step > 0) by_history(node, 1, stored);
    }
  }

  std::shared_ptr<const OutputTables> tables_;
  const Moments& moments_;
  const Evaluated* storage_;
  int lanes_;
  Index entries_;
  Evaluated mean_changes_;
  std::vector<std::unique_ptr<Balance>> balances_;
  std::vector<Index> extremes_;                   ///< By reading, entry and lane: a node, or ~spot.
  std::vector<PerLane> resistances_, log_paces_;  ///< For each well, over the usual ones.
  WellHistory history_;
  std::vector<PerLane> of_wells_;  ///< For each spot near wells.
  const Real* input_ = nullptr;
  double offset_ = 0;
};

}  // namespace mlsgd::detail::diffusion
