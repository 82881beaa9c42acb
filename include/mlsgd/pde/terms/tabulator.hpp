#pragma once

#include <mlsgd/pde/terms/tables.hpp>

namespace mlsgd::detail::diffusion {

/// Makes a level's tables of an equation as it is at one moment.
template <int Dim>
class Tabulator {
 public:
  /// It refers to the equation. `wells` is empty for other controls.
  Tabulator(const Equation<Dim>& equation, int level, WellEntries wells)
      : equation_(equation),
        domain_(*equation.domain),
        level_(level),
        nodes_(domain_.nodes(level)),
        wells_(std::move(wells)) {}

  /// A loss that varies needs only the pattern.
  [[gnu::cold]] LevelTables tables(bool has_loss, bool loss_varies) {
    constexpr Index most_nodes = Index{1} << 27;  // Their edges are still numbered by an Id.
    require<MemoryExceeded>(nodes_ * equation_.medium.fields <= most_nodes,
                            "level {} exceeds the limit of {} nodes{}", level_, most_nodes,
                            domain_.is_box ? " for time, parameters or double precision" : "");
    out_.nodes = nodes_;
    out_.fields = equation_.medium.fields;
    out_.inputs = out_.fields * nodes_;
    out_.across = std::pow(static_cast<double>(nodes_), 1.0 / Dim);
    out_.is_lifted = equation_.is_lifted();
    out_.is_grounded = equation_.boundary.has(Condition::value) && !out_.is_lifted;
    out_.has_uneven_shift = equation_.has_uneven_shift();
    if (!wells_ || has_loss) {
      out_.pattern.graph = domain_.graph(level_, false);
      out_.pattern.band = out_.pattern.graph->band();
    }
    add_stiffness();
    add_loads();
    add_control();
    if (has_loss && !loss_varies) add_misfit();
    return std::move(out_);
  }

  [[gnu::cold]] OutputTables output_tables(double earliest = HUGE_VAL) {
    OutputTabulator<Dim> tabulator(equation_, level_, wells_);
    OutputTables found{tabulator.table(earliest)};
    std::optional<Loads> loads;
    for (const StateOutput<Dim>& output : equation_.options.outputs) {
      found.balances.resize(found.balances.size() + std::max<std::size_t>(output.points.size(), 1));
      if (output.kind != OutputKind::flow) continue;
      if (!loads) loads = equation_.loads(patch());
      found.balances.back() = balance(tabulator.outlet(output), *loads);
    }
    return found;
  }

 private:
  [[nodiscard]] Patch<Dim> patch() const {
    return {.domain = &domain_, .level = level_, .graph = out_.pattern.graph.get()};
  }

  void add_stiffness() {
    out_.shape.graph = domain_.graph(level_, true);
    out_.log_unit = equation_.log_unit;
    out_.geometry_unit =
        std::pow(domain_.measure, (Dim - 2.0) / Dim) *
        *std::max_element(equation_.anisotropy.begin(), equation_.anisotropy.end());
    StiffnessTable& table = out_.stiffness;
    table.corners = Dim + 1;
    table.couplings = domain_.is_box ? Dim : Dim * (Dim + 1) / 2;
    const Index cells = domain_.cells(level_);
    table.nodes.reserve(cells * table.corners);
    table.edges.reserve(cells * table.couplings);
    table.weights.reserve(cells * table.couplings);
    out_.facts =
        equation_.stiffness(patch(), [&](const Element<Dim>& cell, const CellStiffness& found) {
          for (int a = 0, edge = 0; a <= Dim; ++a) {
            table.nodes.push_back(static_cast<Id>(cell.nodes[a]));
            for (int b = 0; b < a; ++b, ++edge) {
              table.band = std::max(table.band, std::abs(cell.nodes[a] - cell.nodes[b]));
              if (domain_.is_box && b + 1 != a) continue;
              table.edges.push_back(out_.shape.graph->edge(static_cast<Id>(cell.nodes[a]),
                                                           static_cast<Id>(cell.nodes[b])));
              table.weights.push_back(found.weights[edge] / out_.geometry_unit);
            }
          }
          if (out_.fields > 1) table.fields.push_back(static_cast<std::uint8_t>(found.field));
        });
    out_.shape.obtuseness = out_.facts.obtuseness;
  }

  void add_loads() {
    Loads loads = equation_.loads(patch());
    out_.usual_total_shift = std::accumulate(loads.shift.begin(), loads.shift.end(), 0.0);
    if (equation_.acts_everywhere()) out_.usual_hold = loads.shift;
    out_.load = {nodes_, "a source, a flux or an ambient value"};
    out_.shift = {nodes_, "the reaction or a transfer", true};
    out_.load.add(std::move(loads.load));
    out_.shift.add(std::move(loads.shift));
    out_.shape.shifted = !out_.shift.is_zero();

    out_.fixed = equation_.fixed_nodes(patch());
    out_.shape.free.assign(nodes_, 1);
    std::vector<double> values;
    for (const FixedNode& fixed : out_.fixed) {
      out_.shape.free[fixed.node] = 0;
      values.push_back(fixed.value);
    }
    out_.prescribed = {std::ssize(values), "a boundary value"};
    out_.prescribed.add(std::move(values));
  }

  void add_control() {
    if (wells_) {
      out_.metric.assign(std::get<AtWells<Dim>>(equation_.action).centres.size(), 1);
      wells_([&](Index well, Index node, double load) { out_.wells.append(well, node, load); });
      out_.control_unit = out_.wells.normalise();
      return;
    }
    std::vector<double> mass = equation_.control_mass(patch()).entries();
    out_.metric.resize(nodes_);
    out_.pattern.multiply([&](Index k) { return mass[k]; }, std::vector<double>(nodes_, 1).data(),
                          out_.metric.data(), {0, nodes_});
    out_.controls_value = equation_.controls(Condition::value);
    if (out_.controls_value) return;
    out_.control_unit = *std::max_element(mass.begin(), mass.end());
    for (double& entry : mass) entry /= out_.control_unit;
    out_.control_mass = std::move(mass);
  }

  void add_misfit() {
    Misfit misfit = equation_.misfit(patch());
    out_.mass = {nodes_ + out_.pattern.graph->edges(), "the weight"};
    out_.mass.add(std::move(misfit.mass).entries());
    out_.near = std::move(misfit.near);
    out_.correction = std::move(misfit.correction);
    out_.misfit_offset = misfit.offset;
  }

  /// Where the state is prescribed, what flows out is what the nodes' equations leave over. So the
  /// flows balance the sources on every level. Elsewhere it is what the conditions let in.
  [[nodiscard]] OutputTables::Balance balance(const typename OutputTabulator<Dim>::Outlet& outlet,
                                              const Loads& loads) const {
    std::vector<double> inflow(nodes_), pull(nodes_), load, shift;
    outlet.named.add_inflow(patch(), equation_.datum, inflow, pull);
    OutputTables::Balance found{outlet.nodes};
    for (const Id node : found.nodes) {
      const double share = outlet.shares[node];
      found.shares.push_back(share);
      load.push_back((loads.load.empty() ? 0 : share * loads.load[node]) - inflow[node]);
      shift.push_back((loads.shift.empty() ? 0 : share * loads.shift[node]) - pull[node]);
    }
    found.load = found.shift = found.storage = {std::ssize(found.nodes), "a term of a flow"};
    found.load.add(std::move(load));
    found.shift.add(std::move(shift));
    return found;
  }

  const Equation<Dim>& equation_;
  const Domain<Dim>& domain_;
  int level_;
  Index nodes_;
  WellEntries wells_;
  LevelTables out_;
};

}  // namespace mlsgd::detail::diffusion
