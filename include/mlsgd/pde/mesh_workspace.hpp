#pragma once

#include <mlsgd/core/lanes.hpp>
#include <mlsgd/pde/mesh_tables.hpp>

namespace mlsgd::detail::unstructured {

/// The state and adjoint solves of one sample or one vector of samples. Operator, state and misfit
/// each have a unit for each lane, held in double, so that what is in float is of order 1.
template <LaneValue V>
class DiffusionWorkspace {
 public:
  DiffusionWorkspace(const DiffusionTables& tables, double tolerance, int max_iterations)
      : solver_(*tables.stage, tables.shifts, max_iterations),
        tables_(tables),
        nodes_(tables.stage->graph->nodes()),
        tolerance_(tolerance),
        state_(nodes_),
        adjoint_(nodes_),
        load_(nodes_),
        well_sums_(tables.control == Control::wells ? tables.control_size : 0) {}

  /// The next solve and its gradient start from those of the level below, if it has both.
  void start_from(const DiffusionWorkspace& coarse) { offered_ = &coarse; }

  template <int Dim>
  void solve(const Stiffness<Dim>& stiffness, const Lanes& y, In z, std::span<double> losses) {
    phase_ = Phase::none;
    guide_ = std::exchange(offered_, nullptr);
    V* const factors = solver_.spare();
    const V shift_scale = scale_coefficient(reinterpret_cast<const V*>(y.data()), Dim + 1, factors);
    stiffness.assemble(factors, solver_.weights());
    solver_.set_up(shift_scale);
    const double total_load = gather_load(z);
    const Start start = start_state(z, total_load);
    PerLane<V> found = find_loss(total_load, start, usual_tolerances());
    // Where the state is close to the target, its error must be small beside their difference.
    PerLane<V> tighter{};
    for (int lane = 0; lane < lanes; ++lane) {
      const double wanted =
          std::max(2 * tolerance_ * std::sqrt(found[lane] / tables_.misfit->at_rest()), 2e-7);
      tighter[lane] = 4 * wanted < tolerance_ ? wanted : HUGE_VAL;
    }
    if (*std::min_element(tighter.begin(), tighter.end()) < HUGE_VAL && !tables_.stage->envelope) {
      found = find_loss(total_load, Start::given, tighter);
    }
    for (int lane = 0; lane < lanes; ++lane) {
      if (!std::isfinite(found[lane])) throw SolveFailed("the loss overflows", lane);
      losses[lane] = found[lane];
    }
    phase_ = Phase::state;
  }

  void state(ScaledLanes& u) {
    require(phase_ != Phase::none, "the state needs a solve before it");
    for (int lane = 0; lane < lanes; ++lane)
      u.unit[lane] = std::max(state_unit_[lane], std::abs(tables_.datum));
    const V share = from_lanes<V>([&](int lane) { return state_unit_[lane] / u.unit[lane]; });
    const V datum = from_lanes<V>([&](int lane) { return tables_.datum / u.unit[lane]; });
    V* const out = sized(u, nodes_);
    const V* const x = state_.data();
    for (Id i = 0; i < nodes_; ++i) out[i] = datum + share * x[i];
  }

  void gradient(ScaledLanes& g) {
    require(phase_ != Phase::none, "the gradient needs a solve before it");
    if (std::exchange(phase_, Phase::none) == Phase::state) solve_adjoint();
    phase_ = Phase::adjoint;
    V* const out = sized(g, tables_.control_size);
    const V* const adjoint = adjoint_.data();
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

  [[nodiscard]] int iterations(int lane) const { return solver_.iterations(lane); }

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
    NodeSum<V> sampled;
    const Index stride = nodes_ / 500 + 1;
    const Index count = divide_up(nodes_, stride);
    for (Index k = 0; k < count; ++k) sampled.add(k, y[k * stride]);
    const PerLane<V> sum = sampled.total();
    const V offset = from_lanes<V>([&](int lane) {
      const double mean = sum[lane] / static_cast<double>(count);
      if (!(std::abs(mean) < 600)) {
        throw SolveFailed(fmt::format("the log-coefficient is near {:g}, not within ±600", mean),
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
    if (!z.allFinite()) throw SolveFailed("the control is not finite");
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

  /// Picks the units of state and misfit, and fills in the boundary values and the first guess.
  Start start_state(In z, double total_load) {
    const auto value_at = [&](const FixedNode& fixed) {
      return fixed.value + (fixed.controlled ? z[fixed.node] : 0);
    };
    double largest = 0;
    for (const FixedNode& fixed : tables_.fixed)
      largest = std::max(largest, std::abs(value_at(fixed)));
    for (int lane = 0; lane < lanes; ++lane) {
      state_unit_[lane] = std::max({total_load / operator_unit_[lane], largest, 1e-300});
      error_unit_[lane] = std::max(state_unit_[lane], tables_.misfit->target_unit());
    }
    if (largest == 0 && !guided()) return Start::zero;
    if (guided()) {
      guess(guide_->state_.data(), guide_->state_unit_, guide_->tables_.datum - tables_.datum,
            state_unit_, state_.data());
    } else {
      std::fill_n(state_.data(), nodes_, V{});
    }
    const V lift = from_lanes<V>([&](int lane) { return largest / state_unit_[lane]; });
    for (const FixedNode& fixed : tables_.fixed) {
      state_[fixed.node] = static_cast<float>(largest > 0 ? value_at(fixed) / largest : 0) * lift;
    }
    return Start::given;
  }

  /// Solves for the state, and leaves the adjoint's load in the solver.
  PerLane<V> find_loss(double total_load, Start start, const PerLane<V>& tolerances) {
    const V share = from_lanes<V>(
        [&](int lane) { return total_load / operator_unit_[lane] / state_unit_[lane]; });
    const double inverse_total = total_load > 0 ? 1 / total_load : 0;
    V* const b = solver_.load();
    for (Id i = 0; i < nodes_; ++i) b[i] = static_cast<float>(load_[i] * inverse_total) * share;
    solver_.solve(state_.data(), start, tolerances);
    return tables_.misfit->evaluate(state_.data(), state_unit_, error_unit_, solver_.spare(), b);
  }

  [[nodiscard]] PerLane<V> usual_tolerances() const {
    PerLane<V> tolerances{};
    tolerances.fill(tolerance_);
    return tolerances;
  }

  void solve_adjoint() {
    for (int lane = 0; lane < lanes; ++lane) {
      adjoint_unit_[lane] = tables_.misfit->mass_unit() * error_unit_[lane] / operator_unit_[lane];
    }
    if (guided())
      guess(guide_->adjoint_.data(), guide_->adjoint_unit_, 0, adjoint_unit_, adjoint_.data());
    solver_.solve(adjoint_.data(), guided() ? Start::given : Start::zero, usual_tolerances());
  }

  /// A direct solve has no use for a first guess.
  [[nodiscard]] bool guided() const {
    return guide_ != nullptr && guide_->phase_ == Phase::adjoint && !tables_.stage->envelope;
  }

  /// unit x = P (coarse_unit coarse) + offset, but zero where the units show that the levels
  /// differ.
  void guess(const V* coarse, const PerLane<V>& coarse_unit, double offset, const PerLane<V>& unit,
             V* x) const {
    const auto if_alike = [&](int lane, double value) {
      return coarse_unit[lane] + std::abs(offset) < 100 * unit[lane] ? value / unit[lane] : 0;
    };
    const V scale = from_lanes<V>([&](int lane) { return if_alike(lane, coarse_unit[lane]); });
    const V shift = from_lanes<V>([&](int lane) { return if_alike(lane, offset); });
    const Prolongation prolongation = tables_.from_below;
    for (Id i = 0; i < nodes_; ++i) x[i] = scale * prolongation.at(i, coarse) + shift;
  }

  GraphSolver<V> solver_;
  const DiffusionTables& tables_;
  Id nodes_;
  double tolerance_;
  Phase phase_ = Phase::none;
  const DiffusionWorkspace* offered_ = nullptr;
  const DiffusionWorkspace* guide_ = nullptr;
  Buffer<V> state_;
  Buffer<V> adjoint_;
  Vector load_;
  std::vector<PerLane<V>> well_sums_;
  PerLane<V> operator_unit_{};
  PerLane<V> state_unit_{};
  PerLane<V> error_unit_{};
  PerLane<V> adjoint_unit_{};
};

}  // namespace mlsgd::detail::unstructured
