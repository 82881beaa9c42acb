#pragma once

#include <mlsgd/pde/fast_sample.hpp>
#include <mlsgd/pde/mesh_tables.hpp>
#include <mlsgd/pde/tolerance.hpp>
#include <mlsgd/simd/extremes.hpp>
#include <mlsgd/simd/rows.hpp>

namespace mlsgd::detail::unstructured {

/// The FastSample of a Mesh, for one sample or one vector of them. Operator, state and misfit
/// each have a unit for each lane, held in double, so that what is in float is of order 1.
template <LaneValue V>
class MeshSample final : public FastSample {
 public:
  /// It refers to the tables.
  template <int Dim>
  MeshSample(const MeshTables<Dim>& tables, std::unique_ptr<GraphPasses<V>> passes,
             const SolverOptions& options, const Team& team)
      : solver_(std::move(passes), options.max_iterations),
        slabs_(team),
        tables_(tables),
        assemble_([&tables](const V* factors, V* weights, Range nodes) {
          tables.stiffness.assemble(factors, weights, nodes, tables.stage->band);
        }),
        corners_(Dim + 1),
        nodes_(tables.stage->graph->nodes()),
        tolerance_(options.tolerance),
        factors_(tables.fields > 1 ? Index{tables.fields} * nodes_ : 0),
        state_(nodes_),
        adjoint_(nodes_),
        load_(nodes_),
        well_sums_(tables.control == Control::wells ? tables.control_size : 0) {}

  /// The next solve and its gradient start from those of the level below, if it has both.
  void start_from(const FastSample& coarse) override {
    offered_ = static_cast<const MeshSample*>(&coarse);
  }

  void take_field(const Lanes& y, double y_offset) override {
    phase_ = Phase::none;
    given_up_.reset();
    V* const factors = tables_.fields > 1 ? factors_.data() : solver_.spare();
    const V shift_scale = scale_coefficient(y.data(), y_offset, factors);
    slabs_.on_own(nodes_, [&](Range part) { assemble_(factors, solver_.weights(), part); });
    if (slabs_.team().size() > 1) {
      const std::vector<Id>& start = tables_.stage->graph->start;
      Partition edges = slabs_.parts(nodes_);
      for (Range& part : edges) part = {start[part.begin], start[part.end]};
      slabs_.team().all_gather(solver_.weights(), edges);
    }
    solver_.set_up(shift_scale);
  }

  LaneSet solve(In z, std::span<double> losses) override {
    phase_ = Phase::none;
    guide_ = std::exchange(offered_, nullptr);
    const double total_load = gather_load(z);
    const Start start = start_state(z, total_load);
    const PerLane<V> usual = usual_tolerances();
    PerLane<V> found = find_loss(total_load, start, usual);
    // Where the state is close to the target, its error must be small beside their difference.
    PerLane<V> tighter{};
    for (int lane = 0; lane < lanes; ++lane) {
      const double wanted =
          std::max(2 * usual[lane] * std::sqrt(found[lane] / tables_.misfit->at_rest()), 2e-7);
      tighter[lane] = 4 * wanted < usual[lane] ? wanted : HUGE_VAL;
    }
    if (*std::min_element(tighter.begin(), tighter.end()) < HUGE_VAL && !tables_.stage->envelope) {
      found = find_loss(total_load, Start::given, tighter);
    }
    for (int lane = 0; lane < lanes; ++lane) {
      if (!std::isfinite(found[lane])) given_up_.set(lane);
      losses[lane] = found[lane];
    }
    phase_ = Phase::state;
    return given_up_;
  }

  void state(ScaledLanes& u) override {
    std::copy(state_unit_.begin(), state_unit_.end(), u.unit.begin());
    std::copy_n(state_.data(), nodes_, reinterpret_cast<V*>(u.values.data()));
  }
  [[nodiscard]] bool keeps_state() const override { return true; }

  LaneSet gradient(ScaledLanes& g) override {
    if (std::exchange(phase_, Phase::none) == Phase::state) solve_adjoint();
    phase_ = Phase::adjoint;
    write_gradient(g);
    return given_up_;
  }

  LaneSet gradient_of(In weights, ScaledLanes& g) override {
    const double size = std::max(weights.lpNorm<Eigen::Infinity>(), 1e-300);
    slope_unit_.fill(size);
    V* const b = solver_.load();
    for (Index i = 0; i < nodes_; ++i) b[i] = static_cast<float>(weights[i] / size) + V{};
    return gradient_for_load(g);
  }

  LaneSet gradient_of_each(const ScaledLanes& weights, ScaledLanes& g) override {
    std::copy_n(weights.unit.begin(), lanes, slope_unit_.begin());
    std::copy_n(reinterpret_cast<const V*>(weights.values.data()), nodes_, solver_.load());
    return gradient_for_load(g);
  }

  [[nodiscard]] int iterations(int lane) const override { return solver_.iterations(lane); }

 private:
  using Control = DiffusionTables::Control;
  enum class Phase : std::uint8_t { none, state, adjoint };
  static constexpr int lanes = lanes_of<V>;

  LaneSet gradient_for_load(ScaledLanes& g) {
    phase_ = Phase::none;
    solve_for(adjoint_.data(), Start::zero, usual_tolerances());
    write_gradient(g);
    return given_up_;
  }

  void write_gradient(ScaledLanes& g) {
    V* const out = reinterpret_cast<V*>(g.values.data());
    const V* const adjoint = adjoint_.data();
    const float* const inverse_weights = tables_.inverse_weights.data();
    if (tables_.control == Control::source) {
      slabs_.on_own(nodes_, [&](Range part) {
        tables_.control_mass.multiply(adjoint, out, part);
        for (Index i = part.begin; i < part.end; ++i) out[i] *= inverse_weights[i];
      });
      slabs_.complete(out, nodes_);
    } else if (tables_.control == Control::value) {
      std::fill_n(out, nodes_, V{});
      const V* const flux = solver_.residual();
      for (const FixedNode& fixed : tables_.fixed)
        out[fixed.node] = inverse_weights[fixed.node] * flux[fixed.node];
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
      g.unit[lane] = slope_unit_[lane] * well_unit / divisor;
    }
  }

  /// Picks the operator's unit, and fills in each node's factor of its cells' coefficients. Returns
  /// the total shift in that unit.
  V scale_coefficient(const float* y, double y_offset, V* factors) {
    constexpr double widest_range = 80;
    const Index count = Index{tables_.fields} * nodes_;
    const Extremes ends(y, count, lanes);
    const double log_geometry = std::log(tables_.stiffness_unit) + tables_.log_unit + y_offset;
    const double log_shift = std::log(tables_.total_shift) - log_geometry;
    // A shift that dwarfs the diffusion sets the unit itself.
    const V offset = from_lanes<V>([&](int lane) {
      return std::max((ends.lowest[lane] + ends.highest[lane]) / 2, log_shift - 20);
    });
    for (int lane = 0; lane < lanes; ++lane) {
      range_[lane] = ends.highest[lane] - ends.lowest[lane];
      operator_unit_[lane] = std::exp(log_geometry + lane_of(offset, lane));
      if (!(range_[lane] + tables_.facts.log_range <= widest_range &&
            std::isnormal(operator_unit_[lane])))
        given_up_.set(lane);
    }
    const float share = 1.F / static_cast<float>(corners_);
    Slabs::on_threads({0, count * lanes}, [=, out = reinterpret_cast<float*>(factors)](Range part) {
      for (Index i = part.begin; i < part.end; i += simd::width)
        simd::store_within(out + i, simd::exp((simd::load(y + i) - offset) * share), part.end - i);
    });
    return from_lanes<V>([&](int lane) { return tables_.total_shift / operator_unit_[lane]; });
  }

  void solve_for(V* x, Start start, PerLane<V> tolerances) {
    for (int lane = 0; lane < lanes; ++lane)
      tolerances[lane] = given_up_[lane] ? HUGE_VAL : tolerances[lane];
    solver_.solve(x, start, tolerances);
    for (int lane = 0; lane < lanes; ++lane)
      given_up_[lane] = given_up_[lane] || solver_.gave_up(lane);
  }

  /// Fills in `load_`, which all lanes share. Returns the sum of its entries' sizes.
  double gather_load(In z) {
    if (!dense::all_finite(z)) throw SolveFailed("the control is not finite");
    if (tables_.control == Control::source) {
      slabs_.on_own(nodes_, [&](Range part) {
        tables_.control_mass.multiply(z.data(), load_.data(), part);
        const dense::Write own{&load_[part.begin], part.size()};
        dense::combine(own, tables_.control_mass.unit, {own.data, own.size}, 1,
                       {&tables_.load[part.begin], own.size});
      });
    } else {
      load_ = tables_.load;
      tables_.wells.add(z, load_);
    }
    for (const FixedNode& fixed : tables_.fixed) load_[fixed.node] = 0;
    return slabs_.sum(nodes_, [&](Range part) {
      return std::array{load_.segment(part.begin, part.size()).template lpNorm<1>()};
    })[0];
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
      slope_unit_[lane] = tables_.misfit->mass_unit() * error_unit_[lane];
    }
    if (largest == 0 && !guided()) return Start::zero;
    if (guided()) {
      guess(guide_->state_.data(), guide_->state_unit_, state_unit_, state_.data());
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
    slabs_.on_own(nodes_, [=, load = load_.data()](Range part) {
      for (Index i = part.begin; i < part.end; ++i)
        b[i] = static_cast<float>(load[i] * inverse_total) * share;
    });
    slabs_.complete(b, nodes_);
    solve_for(state_.data(), start, tolerances);
    return tables_.misfit->evaluate(state_.data(), state_unit_, error_unit_, solver_.spare(), b,
                                    slabs_);
  }

  [[nodiscard]] PerLane<V> usual_tolerances() const {
    // The cycle follows a smooth random field this far, but no jump that coarser meshes miss.
    const double harmless_range = tables_.is_grounded ? 14 : 8;
    PerLane<V> tolerances{};
    for (int lane = 0; lane < lanes; ++lane) {
      const Imbalance imbalance{
          tables_.facts.log_range + std::max(range_[lane] - harmless_range, 0.0),
          tables_.has_uneven_shift ? tables_.total_shift / operator_unit_[lane] : 0,
          tables_.facts.obtuseness};
      tolerances[lane] = tolerance_ * imbalance.factor();
    }
    return tolerances;
  }

  void solve_adjoint() {
    for (int lane = 0; lane < lanes; ++lane)
      adjoint_unit_[lane] = slope_unit_[lane] / operator_unit_[lane];
    if (guided())
      guess(guide_->adjoint_.data(), guide_->adjoint_unit_, adjoint_unit_, adjoint_.data());
    solve_for(adjoint_.data(), guided() ? Start::given : Start::zero, usual_tolerances());
  }

  /// A direct solve has no use for a first guess.
  [[nodiscard]] bool guided() const {
    return guide_ != nullptr && guide_->phase_ == Phase::adjoint && !tables_.stage->envelope;
  }

  /// unit x = P (coarse_unit coarse), but zero where the coarse sample was given up, or where the
  /// units show that the levels differ.
  void guess(const V* coarse, const PerLane<V>& coarse_unit, const PerLane<V>& unit, V* x) const {
    const V scale = from_lanes<V>([&](int lane) {
      return !guide_->given_up_[lane] && coarse_unit[lane] < 100 * unit[lane]
                 ? coarse_unit[lane] / unit[lane]
                 : 0;
    });
    Slabs::on_threads({0, nodes_}, [=, prolongation = tables_.from_below](Range part) {
      for (Index i = part.begin; i < part.end; ++i)
        x[i] = scale > 0 ? scale * prolongation.at(i, coarse) : V{};
    });
  }

  GraphSolver<V> solver_;
  Slabs slabs_;
  const DiffusionTables& tables_;
  std::function<void(const V*, V*, Range)> assemble_;
  int corners_;
  Id nodes_;
  double tolerance_;
  Phase phase_ = Phase::none;
  const MeshSample* offered_ = nullptr;
  const MeshSample* guide_ = nullptr;
  LaneSet given_up_;
  Buffer<V> factors_;
  Buffer<V> state_;
  Buffer<V> adjoint_;
  Vector load_;
  std::vector<PerLane<V>> well_sums_;
  PerLane<V> range_{};  ///< Of y.
  PerLane<V> operator_unit_{};
  PerLane<V> state_unit_{};
  PerLane<V> error_unit_{};
  PerLane<V> slope_unit_{};  ///< Of the adjoint's load.
  PerLane<V> adjoint_unit_{};
};

}  // namespace mlsgd::detail::unstructured
