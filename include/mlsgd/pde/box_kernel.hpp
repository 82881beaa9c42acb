#pragma once

#include <mlsgd/pde/box_control.hpp>
#include <mlsgd/pde/tolerance.hpp>
#include <mlsgd/simd/math.hpp>

namespace mlsgd::detail::boxes {

/// Solves a batch of steady samples on a box without assembling a matrix. Its methods are
/// collective, and return the lanes that it has given up on since the last solve.
template <int Dim>
class BoxKernel {
 public:
  static constexpr double least_tolerance = 1e-7;

  [[gnu::cold]] BoxKernel(const Equation<Dim>& equation, const BoxTables<Dim>& tables,
                          const SolverOptions& options, int lanes, const Team& team)
      : tables_(tables),
        grid_(tables.grid),
        lanes_(lanes),
        fields_(equation.medium.fields),
        tolerance_(tolerance_on(grid_, options)),
        by_energy_(options.criterion == Criterion::energy),
        lifted_(equation.is_lifted() || equation.boundary.has(Condition::transfer, 0)),
        floating_(!equation.boundary.has(Condition::value)),
        uneven_shift_(equation.has_uneven_shift() ? team.sum(tables.total_shift) : 0),
        solver_(Lattice::over_sheets(grid_.shape(fixed_sides(equation), lanes), team, grid_.slabs),
                equation.has_shift(), options),
        window_(grid_, lanes),
        control_(equation, tables, window_, solver_),
        loss_sums_(grid_.own.size()) {}

  [[nodiscard]] int iterations(int lane) const { return solver_.iterations(lane); }

  /// It refers to y, which lacks the offsets.
  void take_field(const float* y, const PerLane& offsets) {
    new_field_ = y;
    y_ends_ = Extremes(y, fields_ * grid_.own_nodes(), lanes_);
    y_offsets_ = offsets;
  }

  /// It refers to the loads, which are of all ranks' nodes.
  void take_loads(diffusion::LaneView loads, Range own) {
    loads.values += own.begin * loads.stride;
    control_.own_loads = loads;
    load_sizes_ = {};
    if (loads.stride == 1) load_sizes_.fill(Extremes(loads.values, own.size(), 1).magnitude());
    for (Index i = 0; loads.stride > 1 && i < own.size(); ++i) {
      for (int lane = 0; lane < width; ++lane)
        load_sizes_[lane] = std::max(load_sizes_[lane], std::abs(loads.values[i * width + lane]));
    }
    lattice().team.max(std::span(load_sizes_.data(), lanes_));
  }

  /// Without `losses` it finds only the state.
  LaneSet solve(const double* z, bool with_data, double* losses) {
    const auto [load, values] = control_.take(z, with_data);
    units_ = Units(tables_, y_ends_, y_offsets_, load, with_data ? load_sizes_ : PerLane{}, values,
                   lanes_, lattice().team);
    given_up_ = units_.beyond_float | too_stretched() | too_uneven();
    if (given_up_.count() == static_cast<std::size_t>(lanes_)) return given_up_;
    if (const float* y = std::exchange(new_field_, nullptr)) {
      for (int field = 0; field < fields_; ++field)
        assemble(field, y + field * grid_.own_nodes() * lanes_);
      solver_.set_up();
    }
    control_.write_rhs(units_);
    const PerLane usual = usual_tolerances(lifted_);
    solver_.solve(usual, tolerance_);
    PerLane tolerances = usual;
    while (true) {
      share_state();
      if (losses == nullptr) return given_up_;
      const PerLane found = find_loss();
      std::copy_n(found.begin(), lanes_, losses);
      if (!tighten_to_misfit(found, usual, tolerances)) return given_up_;
      control_.write_rhs(units_);
      solver_.tighten(tolerances);
    }
  }

  /// Less the datum, and before any gradient.
  void state(ScaledLanes& u) {
    PerLane unit{};
    for (int lane = 0; lane < lanes_; ++lane)
      u.unit[lane] = unit[lane] = state_size_[lane] > 0 ? state_size_[lane] : 1;
    const StateScales scales = state_in(unit);
    window_.slide(
        [&](auto row, float* values) {
          read_state(row.sheet, row.number, scales, Floats{}, values);
        },
        [&](auto row, const Neighbourhood<Dim>& values, float*) {
          Destination{u}.write(grid_.row_offset(row.sheet, row.number), values.moved(0),
                               grid_.row_nodes);
        });
  }

  LaneSet gradient(ScaledLanes& g) {
    solver_.solve(usual_tolerances(false), tolerance_);
    share_solution();
    control_.write_gradient(units_, slope_unit_, g);
    return given_up_;
  }

  LaneSet gradient_of(const double* weights, ScaledLanes& g) {
    const double size =
        std::max(lattice().team.max(Extremes(weights, grid_.own_nodes(), 1).magnitude()), 1e-300);
    slope_unit_.fill(size);
    return gradient_for(
        [&](Index first, float* slopes) {
          narrow_row(weights + first, 0, 1 / size, slopes, grid_.row_nodes, lanes_);
        },
        g);
  }

  LaneSet gradient_of_each(const ScaledLanes& weights, ScaledLanes& g) {
    std::copy_n(weights.unit.begin(), lanes_, slope_unit_.begin());
    return gradient_for(
        [&](Index first, float* slopes) {
          std::copy_n(weights.values.data() + first * lanes_, grid_.row_nodes * lanes_, slopes);
        },
        g);
  }

 private:
  /// Of the log-conductivity. Up to it, the error follows the energy.
  static constexpr double harmless_range = 8;

  struct StateScales {
    Floats free;
    Floats fixed;
  };

  [[nodiscard]] const Lattice& lattice() const { return solver_.lattice(); }

  /// `fill_row(first node, slopes)` gives the adjoint's load.
  LaneSet gradient_for(Callback<Index, float*> fill_row, ScaledLanes& g) {
    window_.slide([](auto, float*) {},
                  [&](auto row, const Neighbourhood<Dim>&, float* slopes) {
                    fill_row(grid_.row_offset(row.sheet, row.number), slopes);
                    lattice().write_row(slopes, row.start(), solver_.rhs());
                    control_.note_slopes(row.sheet, row.number, slopes);
                  });
    return gradient(g);
  }

  static double tolerance_on(const BoxGrid<Dim>& grid, const SolverOptions& options) {
    if (!options.follow_level || options.criterion != Criterion::energy) return options.tolerance;
    const Position cells = grid.shape({}, 1).cells;
    const auto longest = static_cast<double>(*std::max_element(cells.begin(), cells.end()));
    return std::min(options.tolerance * std::min(512 / longest, 10.0), 0.5);
  }

  /// The energy that a tolerance refers to can be mostly that of the drop to zero beside a fixed
  /// side, or that of a constant if no side is fixed. The more so, the higher the contrast.
  [[nodiscard]] PerLane usual_tolerances(bool with_fixed_values) const {
    constexpr double least = 1e-10;
    PerLane tolerances{};
    tolerances.fill(tolerance_);
    if (!by_energy_) return tolerances;
    const auto cells = static_cast<double>(grid_.box.cells(grid_.level));
    const double layer = with_fixed_values ? std::pow(cells, -0.5 / Dim) : 1;
    // What conducts across the whole box, in units of an edge.
    const double across = uneven_shift_ > 0 ? std::pow(cells, (Dim - 2.0) / Dim) : 1;
    for (int lane = 0; lane < lanes_; ++lane) {
      const Imbalance imbalance{harmful_range(lane, with_fixed_values),
                                uneven_shift_ / units_.matrix[lane] / across};
      tolerances[lane] =
          std::min(tolerance_, std::max(tolerance_ * layer * imbalance.factor(), least));
    }
    return tolerances;
  }

  [[nodiscard]] double harmful_range(int lane, bool with_fixed_values) const {
    const double range = with_fixed_values || floating_ ? units_.range[lane] : units_.mean_range;
    return range - harmless_range;
  }

  /// The contrast asks for a tolerance that float cannot confirm.
  [[nodiscard]] LaneSet too_uneven() const {
    constexpr double least_factor = 1e-6;
    LaneSet found;
    for (int lane = 0; lane < lanes_ && by_energy_ && !solver_.is_direct(); ++lane)
      found[lane] = Imbalance{harmful_range(lane, lifted_)}.factor() < least_factor;
    return found;
  }

  /// Where stretched cells are not held across their thickness, or the energy flatters, rounding
  /// does harm that no check shows once their weights and the contrast span more than float holds.
  [[nodiscard]] LaneSet too_stretched() const {
    constexpr double widest_span = 1e9;
    const auto& share = tables_.geometry.share;
    const auto [weakest, strongest] = std::minmax_element(share.begin(), share.end());
    const auto* sides = &lattice().shape.fixed[2 * (strongest - share.begin())];
    LaneSet found;
    if (*weakest * mild_stretch * mild_stretch > 1 || (!lifted_ && (sides[0] || sides[1])))
      return found;
    for (int lane = 0; lane < lanes_; ++lane)
      found[lane] =
          std::exp(std::max(units_.range[lane] - harmless_range, 0.0)) > widest_span * *weakest;
    return found;
  }

  /// Where the state is close to the target, its error must be small beside their difference.
  /// Returns whether that asks any lane for a good deal more than it has.
  bool tighten_to_misfit(const PerLane& losses, const PerLane& usual, PerLane& tolerances) const {
    bool tighter = false;
    for (int lane = 0; lane < lanes_ && by_energy_ && !solver_.is_direct(); ++lane) {
      const double misfit = std::sqrt(2 * losses[lane] / total_weight_) / state_size_[lane];
      const double wanted = std::max(usual[lane] * misfit, least_tolerance);
      if (given_up_[lane] || !(5 * wanted < tolerances[lane])) continue;
      tolerances[lane] = wanted;
      tighter = true;
    }
    return tighter;
  }

  void share_solution() {
    for (int lane = 0; lane < lanes_; ++lane)
      given_up_[lane] = given_up_[lane] || solver_.gave_up(lane);
    for (float* field : solver_.solution()) lattice().exchange_halos(field);
  }

  void share_state() {
    share_solution();
    for (int lane = 0; lane < lanes_; ++lane)
      state_size_[lane] = std::max(units_.state[lane] * solver_.typical()[lane], units_.boundary);
  }

  void assemble(int field, const float* y) {
    input_.point_at(y, lanes_, grid_, lattice().team);
    const Floats middle = to_vector(units_.middle, lanes_);
    const Index floats = grid_.row_nodes * lanes_;
    const auto fill = [&, middle, floats](auto row, float* t) {
      const float* from = input_.sheet(row.sheet) + row.number * floats;
      for (Index i = 0; i < floats; i += width) {
        const Floats root = simd::exp((load(from + i) - middle) * (1.F / (Dim + 1)));
        simd::store_within(t + i, root, floats - i);
      }
    };
    const ScaledFloats& reaction = tables_.shift;
    const Floats scale =
        each_lane(lanes_, [&](int lane) { return reaction.unit / units_.matrix[lane]; });
    window_.slide(fill, [&](auto row, const Neighbourhood<Dim>& t, float* scratch) {
      if (tables_.uneven) {
        const Index number = (row.sheet - grid_.own.begin) * grid_.rows + row.number;
        tables_.uneven->write(field, t, number, row.start(), solver_.op(), scratch);
      } else {
        write_stiffness(tables_.geometry, t, row.start(), solver_.op(), scratch);
      }
      if (reaction.empty() || field > 0) return;
      const float* lumped = reaction.values.data() + grid_.row_offset(row.sheet, row.number);
      for_row(grid_.row_nodes, lanes_,
              [=](Index i, auto at) { store(scratch + i, scale * at(lumped)); });
      lattice().write_row(scratch, row.start(), solver_.op().reaction);
    });
  }

  [[nodiscard]] StateScales state_in(const PerLane& unit) const {
    return {each_lane(lanes_,
                      [&](int lane) {
                        return solver_.typical()[lane] > 0 ? units_.state[lane] / unit[lane] : 0;
                      }),
            each_lane(lanes_, [&](int lane) { return units_.boundary / unit[lane]; })};
  }

  /// A row of the state, less `target_scale` times the target's floats.
  void read_state(Index sheet, Index row, const StateScales& scales, Floats target_scale,
                  float* values) const {
    lattice().read_row(solver_.solution(), grid_.row_start(sheet, row), values);
    const Index floats = grid_.row_nodes * lanes_;
    const Index start = ((sheet - grid_.near().begin) * grid_.rows + row) * grid_.row_nodes;
    const float* target = tables_.target.empty() ? nullptr : tables_.target.values.data() + start;
    for_row(grid_.row_nodes, lanes_, [=, scale = scales.free](Index i, auto at) {
      const Floats u = scale * load(values + i);
      simd::store_within(values + i, target != nullptr ? u - target_scale * at(target) : u,
                         floats - i);
    });
    control_.add_fixed_values(sheet, row, units_.boundary, scales.fixed, values);
  }

  /// Also leaves the loss's derivative by the nodal values as the solver's right-hand side.
  PerLane find_loss() {
    PerLane unit{};
    for (int lane = 0; lane < lanes_; ++lane) {
      unit[lane] = std::max(state_size_[lane], units_.target);
      if (unit[lane] == 0) unit[lane] = 1;
      slope_unit_[lane] = unit[lane] * units_.mass;
    }
    const auto relative = [&](double size) {
      return each_lane(lanes_, [&](int lane) { return size / unit[lane]; });
    };
    const StateScales scales = state_in(unit);
    const Floats target_scale = relative(tables_.target.unit);
    const ScaledFloats& correction = tables_.correction;
    const Floats correction_scale =
        relative(correction.empty() ? 0 : correction.unit / tables_.mass_unit);
    const auto weight = static_cast<float>(tables_.mass_unit / units_.mass);
    window_.slide(
        [&](auto row, float* e) { read_state(row.sheet, row.number, scales, target_scale, e); },
        [&](auto row, const Neighbourhood<Dim>& e, float* slopes) {
          const Index start = grid_.row_offset(row.sheet, row.number);
          const float* missed = correction.empty() ? nullptr : correction.values.data() + start;
          Floats sum{};
          tables_.loss_mass().multiply(
              row.sheet, row.number, e,
              [=, &sum, own = e.moved(0)](Index i, Floats product, auto at) {
                const Floats extra = missed != nullptr ? correction_scale * at(missed) : Floats{};
                sum += load(own + i) * (0.5F * product + extra);
                store(slopes + i, weight * (product + extra));
              });
          float* total = loss_sums_[0] + (row.sheet - grid_.own.begin) * width;
          store(total, weight * sum + (row.number > 0 ? load(total) : Floats{}));
          lattice().write_row(slopes, row.start(), solver_.rhs());
          control_.note_slopes(row.sheet, row.number, slopes);
        });
    PerLane losses = loss_sums_.totals(1, lanes_, lattice().team)[0];
    std::array<double, 2> constants = {tables_.offset, tables_.total_weight};
    lattice().team.sum(std::span(constants));
    total_weight_ = constants[1];
    for (int lane = 0; lane < lanes_; ++lane) {
      losses[lane] = losses[lane] * slope_unit_[lane] * unit[lane] + constants[0];
      if (!std::isfinite(losses[lane])) given_up_.set(lane);
      losses[lane] = std::max(losses[lane], 0.0);
    }
    return losses;
  }

  const BoxTables<Dim>& tables_;
  const BoxGrid<Dim>& grid_;
  int lanes_;
  int fields_;
  double tolerance_;
  bool by_energy_;
  bool lifted_;
  bool floating_;  ///< Whether only the reaction holds the solution.
  double uneven_shift_;
  GridSolver<Dim> solver_;
  Window<Dim> window_;
  BoxControl<Dim> control_;
  LayerSums loss_sums_;
  NodalInput<float> input_;
  const float* new_field_ = nullptr;  ///< Until the operator has been made from it.
  Extremes y_ends_;
  PerLane y_offsets_{}, load_sizes_{};
  LaneSet given_up_;
  Units units_;
  PerLane state_size_{};  ///< Roughly the mean magnitude of the state.
  PerLane slope_unit_{};
  double total_weight_ = 0;
};

}  // namespace mlsgd::detail::boxes
