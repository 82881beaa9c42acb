#pragma once

#include <cstring>
#include <mlsgd/linalg/grid_solver.hpp>
#include <mlsgd/pde/box_units.hpp>
#include <mlsgd/pde/terms/tabulated.hpp>

namespace mlsgd::detail::boxes {

/// Where rows of results go.
struct Destination {
  ScaledLanes& out;

  void write(Index first, const float* row, Index nodes) const {
    simd::copy_row(row, &out.values(first, 0), nodes * out.values.lanes());
  }

  void write(Index node, Floats values) const {
    simd::store_node(&out.values(node, 0), values, out.values.lanes());
  }
};

/// How a control, the source and the boundary data make the state's right-hand side, and how the
/// adjoint makes the control's gradient. All methods but the accessors are collective.
template <int Dim>
class BoxControl {
 public:
  BoxControl(const Equation<Dim>& equation, const BoxTables<Dim>& tables, Window<Dim>& window,
             const GridSolver<Dim>& solver)
      : tables_(tables),
        grid_(tables.grid),
        window_(window),
        solver_(solver),
        lattice_(solver.lattice()),
        lanes_(lattice_.shape.lanes),
        distributed_(std::holds_alternative<InRegion<Dim>>(equation.action)),
        as_value_(equation.controls(Condition::value)),
        values_(equation.is_lifted() ? tables.boundary.nodes.size() : 0),
        slopes_(as_value_ ? std::ssize(values_) * width : 0),
        well_load_(tables.wells ? grid_.own_nodes() + width : 0),
        well_sums_(tables.wells ? tables.wells->count() * width : 0) {}

  /// The entries of the control on this rank.
  [[nodiscard]] Index size() const {
    return tables_.wells ? tables_.wells->count() : grid_.own_nodes();
  }

  /// Each lane's own load at this rank's nodes, in place of the tables' source.
  std::optional<diffusion::LaneView> own_loads;

  /// Returns the sizes of the lanes' shared load and of the values on the fixed sides, for Units.
  std::array<double, 2> take(const double* z, bool with_data) {
    with_data_ = with_data;
    const double source = has_source() ? tables_.source.unit : 0;
    const double largest = tables_.wells ? take_rates(z) : Extremes(z, size(), 1).magnitude();
    if (!tables_.wells) z_.point_at(z, 1, grid_, lattice_.team);
    double highest = 0;
    for (std::size_t i = 0; i < values_.size(); ++i) {
      const auto& node = tables_.boundary.nodes[i];
      values_[i] =
          (with_data ? node.value : 0) + (as_value_ && node.mass > 0 ? control_at(node) : 0);
      highest = std::max(highest, std::abs(values_[i]));
    }
    if (as_value_) return {source, std::isfinite(largest) ? highest : largest};
    const double unit = tables_.wells ? 1 : distributed_ ? grid_.cell_volume() : facet_unit();
    return {std::max(largest * unit, source), highest};
  }

  void write_rhs(const Units& units) {
    const double size = units.load > 0 ? units.load : 1;
    const Floats scale = each_lane(lanes_, [&](int lane) {
      return units.load > 0 ? size / units.matrix[lane] / units.state[lane] : 0;
    });
    PerLane factors{};
    for (int lane = 0; lane < lanes_; ++lane)
      factors[lane] = 1 / units.matrix[lane] / units.state[lane];
    const auto fill = [&](auto row, float* values) {
      if (!distributed_) return;
      narrow_row(z_.sheet(row.sheet) + row.number * grid_.row_nodes, 0, grid_.cell_volume() / size,
                 values, grid_.row_nodes, lanes_);
    };
    window_.slide(fill, [&](auto row, const Neighbourhood<Dim>& z, float* loads) {
      if (distributed_) {
        tables_.control_mass().multiply(
            row.sheet, row.number, z,
            [=](Index i, Floats load_of, auto) { store(loads + i, scale * load_of); });
      } else {
        std::fill_n(loads, round_up(grid_.row_nodes * lanes_, width), 0.F);
        if (tables_.wells) {
          add_row(well_load_.data() + grid_.row_offset(row.sheet, row.number),
                  scale * static_cast<float>(well_unit_ / size), grid_.row_nodes, loads);
        }
      }
      if (with_data_ && own_loads)
        add_own_loads(grid_.row_offset(row.sheet, row.number), factors, loads);
      if (has_source()) {
        add_row(tables_.source.values.data() + grid_.row_offset(row.sheet, row.number),
                scale * static_cast<float>(tables_.source.unit / size), grid_.row_nodes, loads);
      }
      lattice_.write_row(loads, row.start(), solver_.rhs());
    });
    for (const auto& entry : tables_.boundary.couplings) {
      const double flux = entry.mass * control_at(tables_.boundary.nodes[entry.column]) / size;
      add_to_rhs(tables_.boundary.nodes[entry.row].at, scale * static_cast<float>(flux));
    }
    if (units.boundary == 0) return;
    const Floats lift =
        each_lane(lanes_, [&](int lane) { return units.boundary / units.state[lane]; });
    for (std::size_t i = 0; i < values_.size(); ++i) {
      const auto& node = tables_.boundary.nodes[i];
      if (node.axis < 0 || !grid_.own.contains(node.inward[Dim - 1])) continue;
      add_to_rhs(node.inward,
                 lift * inward_weight(node) * static_cast<float>(values_[i] / units.boundary));
    }
  }

  /// Adds `scale` times the values on the fixed sides, relative to `largest`, to a row.
  void add_fixed_values(Index sheet, Index row, double largest, Floats scale, float* to) const {
    if (largest == 0) return;
    for_fixed_nodes(sheet, row, [&](Index i, Index x) {
      const Floats value = scale * static_cast<float>(values_[i] / largest);
      simd::store_node(to + x * lanes_, simd::load_node(to + x * lanes_, lanes_) + value, lanes_);
    });
  }

  /// Keeps the loss's derivative at the nodes that the control sets.
  void note_slopes(Index sheet, Index row, const float* slopes) {
    if (!as_value_) return;
    for_fixed_nodes(sheet, row, [&](Index i, Index x) {
      store(&slopes_[i * width], simd::load_node(slopes + x * lanes_, lanes_));
    });
  }

  /// From the solver's solution, which is the adjoint for a right-hand side in `slope_unit`.
  void write_gradient(const Units& units, const PerLane& slope_unit, ScaledLanes& out) {
    PerLane typical = solver_.typical();
    for (int lane = 0; lane < lanes_; ++lane) {
      if (typical[lane] < 1e-30) typical[lane] = 1;
      out.unit[lane] =
          slope_unit[lane] * (as_value_ ? 1 / facet_unit() : typical[lane] / units.matrix[lane]);
    }
    const Floats scale = each_lane(lanes_, [&](int lane) { return 1 / typical[lane]; });
    if (distributed_) return gradient_in_region(scale, {out});
    if (tables_.wells) return gradient_at_wells(scale, out);
    std::fill_n(out.values.data(), size() * lanes_, 0.F);
    if (as_value_) return gradient_of_values({out});
    gradient_of_fluxes(scale, {out});
  }

 private:
  using Node = typename BoxBoundary<Dim>::Node;

  [[nodiscard]] bool has_source() const {
    return with_data_ && !own_loads && !tables_.source.empty();
  }

  void add_own_loads(Index first, const PerLane factors, float* to) const {
    const diffusion::LaneView from = *own_loads;
    if (from.stride == 0) return;
    for (Index i = 0, end = lanes_ > 1 ? grid_.row_nodes : 0; i < end; ++i)
      store(to + i * width, load(to + i * width) + from.at<Floats>(first + i, factors));
    for (Index i = 0, end = lanes_ > 1 ? 0 : grid_.row_nodes; i < end; ++i)
      to[i] += static_cast<float>(factors[0] * from.values[first + i]);
  }

  [[nodiscard]] double facet_unit() const {
    return grid_.cell_volume() / tables_.geometry.shortest;
  }

  [[nodiscard]] double control_at(const Node& node) const {
    return z_.sheet(node.at[Dim - 1])[node.number % grid_.sheet_nodes()];
  }

  [[nodiscard]] Index own_number(const Node& node) const {
    return node.number - grid_.own.begin * grid_.sheet_nodes();
  }

  [[nodiscard]] Floats inward_weight(const Node& node) const {
    const Pair& weights = solver_.op().weights[node.axis];
    return simd::load_node(lattice_.find(weights, std::min(node.at, node.inward)), lanes_);
  }

  [[nodiscard]] Floats solution_at(const Position& at) const {
    if (!lattice_.shape.is_free(at)) return Floats{};
    return simd::load_node(lattice_.find(solver_.solution(), at), lanes_);
  }

  void add_to_rhs(const Position& at, Floats amount) const {
    if (!lattice_.shape.is_free(at)) return;
    float* entry = lattice_.find(solver_.rhs(), at);
    simd::store_node(entry, simd::load_node(entry, lanes_) + amount, lanes_);
  }

  /// Calls `visit(index among the boundary's nodes, place in the row)`.
  template <class Visit>
  void for_fixed_nodes(Index sheet, Index row, const Visit& visit) const {
    const auto& nodes = tables_.boundary.nodes;
    const Index first = (sheet * grid_.rows + row) * grid_.row_nodes;
    for (Index i = tables_.boundary.index_of(first);
         i < std::ssize(nodes) && nodes[i].number < first + grid_.row_nodes; ++i) {
      visit(i, nodes[i].number - first);
    }
  }

  void add_row(const float* table, Floats factor, Index nodes, float* to) const {
    for_row(nodes, lanes_,
            [=](Index i, auto at) { store(to + i, load(to + i) + factor * at(table)); });
  }

  /// The wells' load is the same for every sample of a control, so it is kept. Returns its unit.
  double take_rates(const double* z) {
    const WellLoads<Dim>& wells = *tables_.wells;
    if (!rates_.empty() && std::memcmp(z, rates_.data(), sizeof(double) * rates_.size()) == 0)
      return well_unit_;
    rates_.assign(z, z + wells.count());
    const double largest = Extremes(z, size(), 1).magnitude();
    well_unit_ = std::isfinite(largest) ? 0 : largest;
    for (Index well = 0; well < wells.count(); ++well)
      well_unit_ = std::max(well_unit_, std::abs(z[well]) * wells.unit(well));
    std::fill_n(well_load_.data(), well_load_.size(), 0.F);
    for (Index sheet = grid_.own.begin; sheet < grid_.own.end && well_unit_ > 0; ++sheet) {
      for (Index row = 0; row < grid_.rows; ++row) {
        float* loads = well_load_.data() + grid_.row_offset(sheet, row);
        wells.for_wells_on_row(
            typename Window<Dim>::Row{sheet, row}.start(), [&](const auto& part) {
              const auto rate =
                  static_cast<float>(z[part.well] * wells.unit(part.well) / well_unit_);
              for (Index i = 0; i < part.nodes.size(); ++i)
                loads[part.nodes.begin + i] += rate * part.factor * part.profile[i];
            });
      }
    }
    return well_unit_;
  }

  void gradient_in_region(Floats scale, const Destination& out) {
    const BoxMass<Dim>& mass = tables_.control_mass();
    window_.slide(
        [&](auto row, float* p) { lattice_.read_row(solver_.solution(), row.start(), p); },
        [&](auto row, const Neighbourhood<Dim>& p, float* gradient) {
          const float* inverse = mass.inverse_lumped(row.sheet, row.number);
          mass.multiply(row.sheet, row.number, p, [=](Index i, Floats product, auto at) {
            store(gradient + i, scale * product * at(inverse));
          });
          out.write(grid_.row_offset(row.sheet, row.number), gradient, grid_.row_nodes);
        });
  }

  void gradient_at_wells(Floats scale, ScaledLanes& out) {
    const WellLoads<Dim>& wells = *tables_.wells;
    const ThreadShare in_order(1);
    std::fill_n(well_sums_.data(), well_sums_.size(), 0.F);
    window_.slide(
        [&](auto row, float* p) { lattice_.read_row(solver_.solution(), row.start(), p); },
        [&](auto row, const Neighbourhood<Dim>& around, float*) {
          const float* adjoint = around.moved(0);
          float* sums = well_sums_.data();
          wells.for_wells_on_row(row.start(), [=, lanes = lanes_](const auto& part) {
            const float* p = adjoint + part.nodes.begin * lanes;
            Floats sum{};
            for_row(part.nodes.size(), lanes,
                    [&](Index i, auto at) { sum += at(part.profile) * load(p + i); });
            float* total = sums + part.well * width;
            store(total, load(total) + sum * scale * part.factor);
          });
        });
    if (lattice_.team.size() > 1) {
      std::vector<double> sums(well_sums_.data(), well_sums_.data() + well_sums_.size());
      lattice_.team.sum(std::span(sums));
      std::transform(sums.begin(), sums.end(), well_sums_.data(),
                     [](double sum) { return static_cast<float>(sum); });
    }
    double largest = std::numeric_limits<double>::min();
    for (Index well = 0; well < wells.count(); ++well)
      largest = std::max(largest, wells.unit(well));
    for (double& unit : out.unit) unit *= largest;
    for (Index well = 0; well < wells.count(); ++well) {
      const Floats sum =
          load(&well_sums_[well * width]) * static_cast<float>(wells.unit(well) * (1 / largest));
      Destination{out}.write(well, lanes_ == 1 ? simd::broadcast(simd::sum(sum)) : sum);
    }
  }

  void gradient_of_values(const Destination& out) const {
    const auto& nodes = tables_.boundary.nodes;
    for (Index i = 0; i < std::ssize(nodes); ++i) {
      const Node& node = nodes[i];
      if (node.mass == 0 || !grid_.own.contains(node.at[Dim - 1])) continue;
      Floats slope = load(slopes_.data() + i * width);
      if (node.axis >= 0) slope += inward_weight(node) * solution_at(node.inward);
      out.write(own_number(node), slope * static_cast<float>(facet_unit() / node.mass));
    }
  }

  void gradient_of_fluxes(Floats scale, const Destination& out) const {
    const auto& couplings = tables_.boundary.couplings;
    Floats sum{};
    for (auto entry = couplings.begin(); entry != couplings.end(); ++entry) {
      const Node& node = tables_.boundary.nodes[entry->row];
      sum += static_cast<float>(entry->mass / node.mass) *
             solution_at(tables_.boundary.nodes[entry->column].at);
      if (entry + 1 != couplings.end() && entry[1].row == entry->row) continue;
      out.write(own_number(node), scale * std::exchange(sum, Floats{}));
    }
  }

  const BoxTables<Dim>& tables_;
  const BoxGrid<Dim>& grid_;
  Window<Dim>& window_;
  const GridSolver<Dim>& solver_;
  const Lattice& lattice_;
  int lanes_;
  bool distributed_;
  bool as_value_;
  bool with_data_ = true;
  NodalInput<double> z_;
  std::vector<double> values_;  ///< For each of the boundary's nodes; 0 where it is free.
  Buffer<float> slopes_;
  std::vector<double> rates_;  ///< Those that `well_load_` is for.
  double well_unit_ = 0;
  Buffer<float> well_load_;
  Buffer<float> well_sums_;  ///< A vector for each well.
};

}  // namespace mlsgd::detail::boxes
