#pragma once

#include <mlsgd/core/lanes.hpp>
#include <mlsgd/pde/mesh_tables.hpp>

namespace mlsgd::detail::unstructured {

/// The state and adjoint solves of one sample or one vector of samples. Operator, state and misfit
/// each have a unit for each lane, held in double, so that what is in float is of order 1.
template <LaneValue V>
class DiffusionWorkspace {
 public:
  DiffusionWorkspace(const DiffusionTables& tables, const SolverOptions& options)
      : solver_(*tables.stage, tables.shifts, options),
        tables_(tables),
        nodes_(tables.stage->graph->nodes()),
        load_(nodes_),
        well_sums_(tables.control == Control::wells ? tables.control_size : 0) {}

  template <int Dim>
  void solve(const Stiffness<Dim>& stiffness, const Lanes& y, In z, std::span<double> losses) {
    phase_ = Phase::none;
    const auto [factors, error] = solver_.spare();
    const V shift_scale = scale_coefficient(reinterpret_cast<const V*>(y.data()), Dim + 1, factors);
    stiffness.assemble(factors, solver_.weights());
    solver_.set_up(shift_scale);
    solve_state(z);
    for (int lane = 0; lane < lanes; ++lane) {
      error_unit_[lane] = std::max(state_unit_[lane], tables_.misfit->target_unit());
    }
    const PerLane<V> found = tables_.misfit->evaluate(solver_.solution(), state_unit_, error_unit_,
                                                      error, solver_.load());
    for (int lane = 0; lane < lanes; ++lane) {
      if (!std::isfinite(found[lane])) throw SolveFailed("the loss overflows", lane);
      losses[lane] = found[lane];
    }
    phase_ = Phase::state;
  }

  void state(ScaledLanes& u) {
    require(phase_ == Phase::state, "the state is only there between solve and gradient");
    for (int lane = 0; lane < lanes; ++lane)
      u.unit[lane] = std::max(state_unit_[lane], std::abs(tables_.datum));
    const V share = from_lanes<V>([&](int lane) { return state_unit_[lane] / u.unit[lane]; });
    const V datum = from_lanes<V>([&](int lane) { return tables_.datum / u.unit[lane]; });
    V* const out = sized(u, nodes_);
    const V* const x = solver_.solution();
    for (Id i = 0; i < nodes_; ++i) out[i] = datum + share * x[i];
  }

  void gradient(ScaledLanes& g) {
    require(phase_ != Phase::none, "the gradient needs a solve before it");
    if (std::exchange(phase_, Phase::none) == Phase::state) solver_.solve_from_zero();
    phase_ = Phase::adjoint;
    V* const out = sized(g, tables_.control_size);
    const V* const adjoint = solver_.solution();
    const float* const inverse_weights = tables_.inverse_weights.data();
    if (tables_.control == Control::source) {
      tables_.control_mass.multiply(adjoint, out);
      for (Id i = 0; i < nodes_; ++i) out[i] *= inverse_weights[i];
    } else if (tables_.control == Control::value) {
      std::fill_n(out, nodes_, V{});
      for (const FixedNode& fixed : tables_.fixed)
        out[fixed.node] = inverse_weights[fixed.node] * solver_.residual()[fixed.node];
    } else {
      std::fill(well_sums_.begin(), well_sums_.end(), PerLane<V>{});
      tables_.wells.project(adjoint, well_sums_);
      for (Index w = 0; w < tables_.control_size; ++w) {
        out[w] = from_lanes<V>([&](int lane) { return well_sums_[w][lane] / nodes_; });
      }
    }
    const double well_unit = tables_.control == Control::wells ? tables_.wells.unit() * nodes_ : 1;
    for (int lane = 0; lane < lanes; ++lane) {
      const double divisor =
          tables_.control == Control::value ? tables_.control_mass.unit : operator_unit_[lane];
      g.unit[lane] = tables_.misfit->mass_unit() * error_unit_[lane] * well_unit / divisor;
    }
  }

  [[nodiscard]] int iterations() const { return solver_.iterations(); }

 private:
  using Control = DiffusionTables::Control;
  enum class Phase : std::uint8_t { none, state, adjoint };
  static constexpr int lanes = lanes_of<V>;

  static V* sized(ScaledLanes& out, Index size) {
    out.values.resize(size, lanes);
    return reinterpret_cast<V*>(out.values.data());
  }

  /// Picks the operator's unit, and fills in each node's factor of its cells' coefficients. Returns
  /// the total reaction in that unit.
  V scale_coefficient(const V* y, int corners, V* factors) {
    const PerLane<V> sum = sum_blocks<V>(
        nodes_, [y](Id begin, Id end) { return std::accumulate(y + begin, y + end, V{}); });
    const V offset = from_lanes<V>([&](int lane) {
      const double mean = sum[lane] / nodes_;
      if (!(std::abs(mean) < 600)) {
        throw SolveFailed(fmt::format("the log-coefficient's mean is {:g}, not within ±600", mean),
                          lane);
      }
      return std::log(std::exp(mean) + tables_.total_reaction / tables_.stiffness_unit);
    });
    for (int lane = 0; lane < lanes; ++lane) {
      operator_unit_[lane] = tables_.stiffness_unit * std::exp(double{lane_of(offset, lane)});
    }
    const float share = 1.F / static_cast<float>(corners);
    for (Id i = 0; i < nodes_; ++i) factors[i] = exponential((y[i] - offset) * share);
    return from_lanes<V>([&](int lane) { return tables_.total_reaction / operator_unit_[lane]; });
  }

  /// Fills in `load_`, which all lanes share. Returns the sum of its entries' sizes.
  double gather_load(In z) {
    if (tables_.control == Control::source) {
      tables_.control_mass.multiply(z.data(), load_.data());
      load_ = tables_.control_mass.unit * load_ + tables_.load;
    } else {
      load_ = tables_.load;
      tables_.wells.add(z, load_);
    }
    for (const FixedNode& fixed : tables_.fixed) load_[fixed.node] = 0;
    return load_.lpNorm<1>();
  }

  void solve_state(In z) {
    if (!z.allFinite()) throw SolveFailed("the control is not finite");
    const double total = gather_load(z);
    const auto value_at = [&](const FixedNode& fixed) {
      return fixed.value + (fixed.controlled ? z[fixed.node] : 0);
    };
    double largest = 0;
    for (const FixedNode& fixed : tables_.fixed)
      largest = std::max(largest, std::abs(value_at(fixed)));
    for (int lane = 0; lane < lanes; ++lane) {
      state_unit_[lane] = std::max({total / operator_unit_[lane], largest, 1e-300});
    }
    const V share =
        from_lanes<V>([&](int lane) { return total / operator_unit_[lane] / state_unit_[lane]; });
    const double inverse_total = total > 0 ? 1 / total : 0;
    V* const b = solver_.load();
    for (Id i = 0; i < nodes_; ++i) b[i] = static_cast<float>(load_[i] * inverse_total) * share;
    if (largest == 0) return solver_.solve_from_zero();

    V* const x = solver_.solution();
    const V lift = from_lanes<V>([&](int lane) { return largest / state_unit_[lane]; });
    std::fill_n(x, nodes_, V{});
    for (const FixedNode& fixed : tables_.fixed)
      x[fixed.node] = static_cast<float>(value_at(fixed) / largest) * lift;
    solver_.solve();
  }

  GraphSolver<V> solver_;
  const DiffusionTables& tables_;
  Id nodes_;
  Phase phase_ = Phase::none;
  Vector load_;
  std::vector<PerLane<V>> well_sums_;
  PerLane<V> operator_unit_{};
  PerLane<V> state_unit_{};
  PerLane<V> error_unit_{};
};

}  // namespace mlsgd::detail::unstructured
